"""A record of the whole run, for its picture, that does not grow with the run."""

from collections.abc import Mapping
from typing import Any

Standing = tuple[float, float, float, int, int]
"""An expert's LCB, mean, UCB, updates and rounds advised."""

_MOST_SAMPLES = 256
_MOST_STANDINGS = 8192


class History:
    """All counts in it are running totals, so a sample that is dropped loses detail alone."""

    def __init__(self, state: Mapping[str, Any] | None = None) -> None:
        self.totals: list[tuple[int, dict[str, float]]] = list(state["totals"]) if state else []
        self.pools: list[tuple[int, dict[str, Standing]]] = list(state["pools"]) if state else []

    def add_totals(self, step: int, totals: dict[str, float]) -> None:
        _append(self.totals, (step, totals), _MOST_SAMPLES)

    def add_pool(self, step: int, standings: dict[str, Standing]) -> None:
        most = min(_MOST_SAMPLES, max(16, _MOST_STANDINGS // max(len(standings), 1)))
        _append(self.pools, (step, standings), most)

    def state_dict(self) -> dict[str, Any]:
        return {"totals": list(self.totals), "pools": list(self.pools)}


def _append(samples: list[tuple[int, Any]], sample: tuple[int, Any], most: int) -> None:
    if samples and samples[-1][0] == sample[0]:
        samples.pop()
    samples.append(sample)
    if len(samples) > most:
        # Keep the first, and the last of each of `most` / 2 equal spans.
        first, spans = samples[0], most // 2
        length = sample[0] - first[0]
        kept = {(each[0] - first[0] - 1) * spans // length: each for each in samples}
        samples[:] = kept.values()
