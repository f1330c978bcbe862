"""Decides which of the experts' values are worth an event, and writes them."""

import math
from collections.abc import Sequence

from mlcb_torch._common.text import encodable, markdown_text
from mlcb_torch.results import Row
from mlcb_torch.tracking import _summaries
from mlcb_torch.tracking._events import MAIN_RUN, EventFolder
from mlcb_torch.tracking._state import LastPoint, Shown
from mlcb_torch.tracking._tags import BOUNDS, FORECAST, band_tags, custom_charts, overlay_run
from mlcb_torch.tracking._totals import RunningTotals

SMALL_POOL = 32
"""Up to this size, every expert is looked at for every point and is in the overlay."""
_OVERLAID_LEADERS = 8
_MOST_OVERLAID = 64  # Each holds a file open.
_TABLE_ROWS = 50
_STALE = 1.1
"""What has not changed is written again once the run is this many times as long. With fewer
points, TensorBoard's smoothing would bend the curves."""
_NEVER = LastPoint()


class Dashboard:
    """TensorBoard colours a line by its run, so the overlay gives each expert a run of its own."""

    def __init__(self, events: EventFolder, shown: Shown, totals: RunningTotals) -> None:
        self._events, self._shown, self._totals = events, shown, totals
        self._runs: dict[str, str] = {}
        for name in shown.overlaid:
            self._runs[name] = overlay_run(name, self._runs.values())

    def show_advisor(self, step: int, name: str) -> None:
        if name != self._shown.advisor:
            self._shown.advisor = name
            self._events.write(MAIN_RUN, _summaries.text(step, "advisor", markdown_text(name)))

    def show_pool(self, step: int, board: Sequence[Row], final: bool) -> None:
        """Bring the overlay's members, the band charts and the leaderboard up to date."""
        shown, rounds, estimated = self._shown, self._totals.run.rounds, self._totals.estimates
        for row in board if len(board) <= SMALL_POOL else board[:_OVERLAID_LEADERS]:
            if row.updates and row.name not in self._runs and len(self._runs) < _MOST_OVERLAID:
                self._runs[row.name] = overlay_run(row.name, self._runs.values())
                shown.overlaid.append(row.name)
        names = [row.name for row in board]
        failures = sum([row.status != "active" for row in board])
        ranked = names[0], sorted(names), failures, estimated
        age = rounds - shown.ranked_at
        stale = age >= min(shown.ranked_at, 12 * math.isqrt(rounds))
        if age and (final or stale or ranked != shown.ranked):
            shown.ranked, shown.ranked_at = ranked, rounds
            shown.written = {name: shown.written[name] for name in names if name in shown.written}
            forecasts = any(not math.isnan(row.forecast) for row in board)
            charts, table = custom_charts(names, estimated, forecasts), _table(board, forecasts)
            self._events.write(MAIN_RUN, _summaries.layout(step, charts))
            self._events.write(MAIN_RUN, _summaries.text(step, "leaderboard", table))

    def show_experts(self, step: int, rows: Sequence[Row], final: bool) -> list[tuple[str, float]]:
        """Write the overlay's values, and return those for the main run."""
        values: list[tuple[str, float]] = []
        totals, written = self._totals, self._shown.written
        rounds = totals.run.rounds
        for row in rows:
            name, updates, advised = row.name, row.updates, totals.experts[row.name].advised
            if not updates:
                continue
            last = written.get(name, _NEVER)
            same = updates == last.updates and advised == last.advised and row.ucb == last.ucb
            due = last.advising or final or rounds >= _STALE * last.rounds
            if last.rounds == rounds or (same and not due):
                continue
            written[name] = LastPoint(rounds, updates, advised, row.ucb, advised > last.advised)
            # A band needs its three curves at the same steps, so NaN stands in for infinity.
            band = lcb, mean, ucb = drawable(row.lcb), drawable(row.mean_loss), drawable(row.ucb)
            values += zip(band_tags(name, BOUNDS), band * 2, strict=False)
            values.append((f"updates/{encodable(name)}", updates))
            if has_forecast := not math.isnan(row.forecast):
                ahead = [*map(drawable, (row.forecast_low, row.forecast, row.forecast_high))]
                values += zip(band_tags(name, FORECAST), ahead * 2, strict=False)
            if run := self._runs.get(name):
                overlay = [
                    ("experts/advisor", max(advised - last.advised, 0) / (rounds - last.rounds)),
                    ("experts/budget_share", updates / totals.run.updates),
                    ("experts/lcb", lcb),
                    ("experts/mean_loss", mean),
                    ("experts/ucb", ucb),
                ]
                if has_forecast:
                    overlay.append(("experts/forecast", drawable(row.forecast)))
                self._events.write(run, _summaries.scalars(step, overlay))
        return values


def drawable(value: float) -> float:
    """`value` if an event's float32 holds it, else NaN."""
    return value if -3e38 < value < 3e38 else math.nan


def _table(board: Sequence[Row], forecasts: bool) -> str:
    failed = [row for row in board[_TABLE_ROWS:] if row.status != "active"]
    shown = [*board[:_TABLE_ROWS], *failed[:_TABLE_ROWS]]
    lines = [
        f"Expert|Updates|Mean loss|LCB|UCB{'|Forecast (80% band)' * forecasts}|Status",
        f":--|--:|--:|--:|--:{'|--:' * forecasts}|:--",
    ]
    for row in shown:
        numbers = f"{row.mean_loss:.4f}|{row.lcb:.4f}|{row.ucb:.4f}" if row.updates else "–|–|–"
        if forecasts:
            ahead = f"{row.forecast:.4f} ({row.forecast_low:.4f} to {row.forecast_high:.4f})"
            numbers += "|–" if math.isnan(row.forecast) else f"|{ahead}"
        reason = f": {markdown_text(row.reason[:200])}" if row.reason else ""
        lines.append(f"{markdown_text(row.name)}|{row.updates}|{numbers}|{row.status}{reason}")
    if len(board) > len(shown):
        lines.append(f"\n… and {len(board) - len(shown)} more.")
    return "\n".join(lines)
