"""Samples the run for its picture, in a record that does not grow with the run.

All counts in it are running totals, so a sample that is dropped loses detail alone.
"""

from typing import Any

from mlcb_torch._storage.logger_state import History, Standing

_MOST_SAMPLES = 256
_MOST_STANDINGS = 8192


def add_totals(history: History, step: int, totals: dict[str, float]) -> None:
    _append(history.totals, (step, totals), _MOST_SAMPLES)


def add_pool(history: History, step: int, standings: dict[str, Standing]) -> None:
    most = min(_MOST_SAMPLES, max(16, _MOST_STANDINGS // max(len(standings), 1)))
    _append(history.pools, (step, standings), most)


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
