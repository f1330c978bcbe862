"""Decides which of the experts' values are worth an event, and writes them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mlcb_torch._common.text import markdown_text
from mlcb_torch.results import Row
from mlcb_torch.tracking import _summaries
from mlcb_torch.tracking._events import MAIN_RUN, EventFolder
from mlcb_torch.tracking._tags import custom_charts, expert_tags, overlay_run
from mlcb_torch.tracking._tally import Tally

SMALL_POOL = 32
"""Up to this size, every expert is looked at for every point and is in the overlay."""
_OVERLAID_LEADERS = 8
_MOST_OVERLAID = 64  # Each holds a file open.
_TABLE_ROWS = 50
_STALE = 1.1
"""What has not changed is written again once the run is this many times as long. With fewer
points, TensorBoard's smoothing would bend the curves."""
_NEVER = (0, 0, 0, 0.0, False)


class Dashboard:
    """TensorBoard colours a line by its run, so the overlay gives each expert a run of its own."""

    def __init__(self, events: EventFolder, state: Mapping[str, Any] | None = None) -> None:
        self._events = events
        state = state or {}
        self._runs: dict[str, str] = {}
        for name in state.get("overlaid", ()):
            self._overlay(name)
        self._written: dict[str, tuple[int, int, int, float, bool]] = dict(state.get("written", {}))
        """As last written: the tally's rounds, updates, rounds advised, UCB, and if it advised."""
        self._advisor: str = state.get("advisor", "")
        self._ranked_at: int = state.get("ranked_at", 0)
        self._ranked: tuple[str, list[str], int, bool] | None = state.get("ranked")
        """What the last leaderboard was of: a change in it calls for a new one."""

    def show_advisor(self, step: int, name: str) -> None:
        if name != self._advisor:
            self._advisor = name
            self._events.write(MAIN_RUN, _summaries.text(step, "advisor", markdown_text(name)))

    def show_pool(
        self, step: int, board: Sequence[Row], rounds: int, estimated: bool, final: bool
    ) -> None:
        """Bring the overlay's members, the band charts and the leaderboard up to date."""
        for row in board if len(board) <= SMALL_POOL else board[:_OVERLAID_LEADERS]:
            if row.updates and row.name not in self._runs and len(self._runs) < _MOST_OVERLAID:
                self._overlay(row.name)
        names = [row.name for row in board]
        failures = sum([row.status != "active" for row in board])
        ranked = names[0], sorted(names), failures, estimated
        age = rounds - self._ranked_at
        stale = age >= min(self._ranked_at, 12 * math.isqrt(rounds))
        if age and (final or stale or ranked != self._ranked):
            self._ranked, self._ranked_at = ranked, rounds
            self._written = {name: self._written[name] for name in names if name in self._written}
            self._events.write(MAIN_RUN, _summaries.layout(step, custom_charts(names, estimated)))
            self._events.write(MAIN_RUN, _summaries.text(step, "leaderboard", _table(board)))

    def show_experts(
        self, step: int, rows: Sequence[Row], tally: Tally, final: bool
    ) -> list[tuple[str, float]]:
        """Write the overlay's values, and return those for the main run."""
        values: list[tuple[str, float]] = []
        rounds = tally.sums.rounds
        for row in rows:
            name, updates, advised = row.name, row.updates, tally.accounts[row.name].advised
            if not updates:
                continue
            then, old_updates, old_advised, old_ucb, advising = self._written.get(name, _NEVER)
            same = updates == old_updates and advised == old_advised and row.ucb == old_ucb
            if then == rounds or (same and not (advising or final or rounds >= _STALE * then)):
                continue
            self._written[name] = rounds, updates, advised, row.ucb, advised > old_advised
            # A band needs its three curves at the same steps, so NaN stands in for infinity.
            band = lcb, mean, ucb = drawable(row.lcb), drawable(row.mean_loss), drawable(row.ucb)
            values += zip(expert_tags(name), (*band, updates, *band), strict=False)
            if run := self._runs.get(name):
                overlay = (
                    ("experts/advisor", max(advised - old_advised, 0) / (rounds - then)),
                    ("experts/budget_share", updates / tally.sums.updates),
                    ("experts/lcb", lcb),
                    ("experts/mean_loss", mean),
                    ("experts/ucb", ucb),
                )
                self._events.write(run, _summaries.scalars(step, overlay))
        return values

    def state_dict(self) -> dict[str, Any]:
        return {
            "overlaid": list(self._runs),
            "written": dict(self._written),
            "advisor": self._advisor,
            "ranked_at": self._ranked_at,
            "ranked": self._ranked,
        }

    def _overlay(self, name: str) -> None:
        self._runs[name] = overlay_run(name, self._runs.values())


def drawable(value: float) -> float:
    """`value` if an event's float32 holds it, else NaN."""
    return value if -3e38 < value < 3e38 else math.nan


def _table(board: Sequence[Row]) -> str:
    failed = [row for row in board[_TABLE_ROWS:] if row.status != "active"]
    shown = [*board[:_TABLE_ROWS], *failed[:_TABLE_ROWS]]
    lines = ["Expert|Updates|Mean loss|LCB|UCB|Status", ":--|--:|--:|--:|--:|:--"]
    for row in shown:
        numbers = f"{row.mean_loss:.4f}|{row.lcb:.4f}|{row.ucb:.4f}" if row.updates else "–|–|–"
        reason = f": {markdown_text(row.reason[:200])}" if row.reason else ""
        lines.append(f"{markdown_text(row.name)}|{row.updates}|{numbers}|{row.status}{reason}")
    if len(board) > len(shown):
        lines.append(f"\n… and {len(board) - len(shown)} more.")
    return "\n".join(lines)
