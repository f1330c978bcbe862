"""Decides which of the experts' values are worth an event, and writes them."""

import math
from collections.abc import Sequence

from mlcb_torch._common.text import encodable, markdown_text
from mlcb_torch._storage.logger_state import LastPoint, Shown
from mlcb_torch.results import Row
from mlcb_torch.tracking import _summaries
from mlcb_torch.tracking._events import MAIN_RUN, EventFolder
from mlcb_torch.tracking._tags import (
    BOUNDS,
    FORECAST,
    LEADER,
    band_tags,
    custom_charts,
    overlay_run,
)
from mlcb_torch.tracking._totals import RunningTotals, is_tried

SMALL_POOL = 32
"""Up to this size, every expert is looked at for every point and is in the overlay."""
_CHARTED_FREELY = 16
"""Once this many experts have had curves, a newcomer must lead to get its own."""
_OVERLAID_LEADERS = 8
_MOST_OVERLAID = 64  # Each holds a file open.
_TABLE_ROWS = 50
_STALE = 1.1
"""What has not changed is written again once the run is this many times as long. With fewer
points, TensorBoard's smoothing would bend the curves."""
_NEVER = LastPoint()


class Dashboard:
    """TensorBoard colours a line by its run, so the overlay gives each expert a run of its own."""

    def __init__(self, events: EventFolder, shown: Shown, totals: RunningTotals, loss: str) -> None:
        self._events, self._shown, self._totals, self._loss = events, shown, totals, loss
        self._runs = shown.overlaid
        for name, run in self._runs.items():
            self._runs[name] = run or overlay_run(name, self._runs.values())

    def show_advisor(self, step: int, name: str) -> None:
        if name != self._shown.advisor:
            self._shown.advisor = name
            self._events.write(MAIN_RUN, _summaries.text(step, "advisor", markdown_text(name)))

    def show_pool(self, step: int, board: Sequence[Row], final: bool) -> None:
        """Bring the overlay's members, the band charts and the leaderboard up to date."""
        shown, rounds, estimated = self._shown, self._totals.run.rounds, self._totals.estimates
        self._choose_charted(board)
        self._choose_overlaid(step, board)
        names = [row.name for row in board]
        failures = sum([row.status != "active" for row in board])
        ranked = names[0], sorted(names), failures, estimated
        age = rounds - shown.ranked_at
        stale = age >= min(shown.ranked_at, 12 * math.isqrt(rounds))
        if age and (final or stale or ranked != shown.ranked):
            shown.ranked, shown.ranked_at = ranked, rounds
            shown.written = {name: shown.written[name] for name in names if name in shown.written}
            forecasts = any(not math.isnan(row.forecast) for row in board)
            charted = [name for name in names if name in shown.charted]
            charts = custom_charts(charted, estimated, forecasts, self._loss)
            table = _table(board, forecasts, self._loss)
            self._events.write(MAIN_RUN, _summaries.layout(step, charts))
            self._events.write(MAIN_RUN, _summaries.text(step, "leaderboard", table))

    def show_experts(
        self, step: int, rows: Sequence[Row], leader: str, final: bool
    ) -> list[tuple[str, float]]:
        """Write the overlay's values, and return those for the main run."""
        values: list[tuple[str, float]] = []
        totals, written = self._totals, self._shown.written
        rounds = totals.run.rounds
        for row in rows:
            name, updates, advised = row.name, row.updates, totals.experts[row.name].advised
            if not is_tried(row):
                continue
            # A band needs its three curves at the same steps, so NaN stands in for infinity.
            band = lcb, mean, ucb = drawable(row.lcb), drawable(row.mean_loss), drawable(row.ucb)
            if name == leader and rounds != self._shown.leader_at:
                self._shown.leader_at = rounds
                values += zip(LEADER, band, strict=True)
            if name not in self._shown.charted:
                continue
            last = written.get(name, _NEVER)
            same = updates == last.updates and advised == last.advised and row.ucb == last.ucb
            due = last.advising or final or rounds >= _STALE * last.rounds
            if last.rounds == rounds or (same and not due):
                continue
            written[name] = LastPoint(rounds, updates, advised, row.ucb, advised > last.advised)
            values += zip(band_tags(name, BOUNDS), band * 2, strict=False)
            values.append((f"updates/{encodable(name)}", updates))
            if has_forecast := not math.isnan(row.forecast):
                ahead = [*map(drawable, (row.forecast_low, row.forecast, row.forecast_high))]
                values += zip(band_tags(name, FORECAST), ahead * 2, strict=False)
            if run := self._runs.get(name):
                overlay = [
                    ("experts/advisor", max(advised - last.advised, 0) / (rounds - last.rounds)),
                    ("experts/budget_share", updates / max(totals.run.updates, 1)),
                    ("experts/lcb", lcb),
                    ("experts/mean_loss", mean),
                    ("experts/ucb", ucb),
                ]
                if has_forecast:
                    overlay.append(("experts/forecast", drawable(row.forecast)))
                self._events.write(run, _summaries.scalars(step, overlay))
        return values

    def _choose_charted(self, board: Sequence[Row]) -> None:
        """The first pool, the first few newcomers, and whoever leads. A search has hundreds."""
        shown = self._shown
        charted: dict[str, None] = {}
        is_first_pool = not shown.ever_charted
        for row in board:
            if row.name in shown.charted:
                charted[row.name] = None
            elif is_first_pool or row is board[0] or shown.ever_charted < _CHARTED_FREELY:
                charted[row.name] = None
                shown.ever_charted += 1
        shown.charted = charted

    def _choose_overlaid(self, step: int, board: Sequence[Row]) -> None:
        """The leaders join. Those that have left the pool go, and the last if there is no room."""
        wanted = board if len(board) <= SMALL_POOL else board[:_OVERLAID_LEADERS]
        for row in wanted:
            if is_tried(row) and row.name in self._shown.charted and row.name not in self._runs:
                run = self._runs[row.name] = overlay_run(row.name, self._runs.values())
                if row.params:
                    self._events.write(run, _summaries.hparams_row(step, row.params))
        staying = [row.name for row in board if row.name in self._runs][:_MOST_OVERLAID]
        for name in self._runs.keys() - staying:
            self._events.end(self._runs.pop(name))


def drawable(value: float) -> float:
    """`value` if an event's float32 holds it, else NaN."""
    return value if -3e38 < value < 3e38 else math.nan


def _table(board: Sequence[Row], forecasts: bool, loss: str) -> str:
    failed = [row for row in board[_TABLE_ROWS:] if row.status != "active"]
    shown = [*board[:_TABLE_ROWS], *failed[:_TABLE_ROWS]]
    params = any(row.params for row in shown)
    lines = [
        f"Expert|Updates|Mean {loss}|LCB|UCB{'|Forecast (80% band)' * forecasts}|Status"
        + "|Settings" * params,
        f":--|--:|--:|--:|--:{'|--:' * forecasts}|:--{'|:--' * params}",
    ]
    for row in shown:
        cells = [markdown_text(row.name), str(row.updates)]
        cells += [f"{x:.5g}" if is_tried(row) else "–" for x in (row.mean_loss, row.lcb, row.ucb)]
        if forecasts:
            ahead = f"{row.forecast:.5g} ({row.forecast_low:.5g} to {row.forecast_high:.5g})"
            cells.append("–" if math.isnan(row.forecast) else ahead)
        cells.append(row.status + (f": {markdown_text(row.reason[:200])}" if row.reason else ""))
        if params:
            settings = ", ".join(f"{key}={value}" for key, value in row.params.items())
            cells.append(markdown_text(settings[:500]))
        lines.append("|".join(cells))
    if len(board) > len(shown):
        lines.append(f"\n… and {len(board) - len(shown)} more.")
    return "\n".join(lines)
