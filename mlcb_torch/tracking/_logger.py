"""Turns a selector's rounds into points on TensorBoard's curves."""

import atexit
import math
import os
import secrets
import weakref
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, NoReturn, Self

from mlcb_torch._common.checks import number
from mlcb_torch._common.text import encodable
from mlcb_torch._storage.logger_state import EventFiles, LoggerState, Progress
from mlcb_torch.results import RoundResult, Row
from mlcb_torch.selector import Selector
from mlcb_torch.tracking import _history, _summaries
from mlcb_torch.tracking._dashboard import SMALL_POOL, Dashboard, drawable
from mlcb_torch.tracking._events import MAIN_RUN, EventFolder
from mlcb_torch.tracking._folders import write_file
from mlcb_torch.tracking._totals import RunningTotals, is_tried, lowest_forecast


class TensorBoardLogger:
    """Writes a selector's rounds to TensorBoard, from the moment it is made.

    The points thin out as the run grows, to about √(2T) in T rounds, and no round's loss is left
    out of them. Call the methods from the thread that calls `update`.

    Args:
        selector: The selector to watch.
        log_dir: The folder for the event files, or a URL that fsspec knows, such as `s3://…`.
        optimal_loss: The paper's L*, where it is known. Without it, regret is an estimate.
        expert_optima: Each expert's L*_k by name, where they are known. Gives top-M regret.
        state: What `state_dict` returned beside the selector's state, which is loaded already.
            The curves carry on from there, and what was written since is deleted.
    """

    _closed = True

    def __init__(
        self,
        selector: Selector,
        log_dir: str | os.PathLike[str],
        *,
        optimal_loss: float | None = None,
        expert_optima: Mapping[str, float] | None = None,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        if optimal_loss is not None:
            optimal_loss = number("optimal_loss", optimal_loss, -math.inf)
        self._optimal_loss = optimal_loss
        self._optima = {
            name: number(f"expert_optima[{name!r}]", value, -math.inf)
            for name, value in (expert_optima or {}).items()
        }
        if state is None:
            start = LoggerState(Progress(selector.rounds), EventFiles(secrets.token_hex(4)))
        else:
            start = LoggerState.read(state, selector.rounds)
        self._selector = selector
        self._loss = "negative reward" if getattr(selector, "maximize", False) else "loss"
        self._events = EventFolder(log_dir, selector.rounds + 1, start.events)
        self._start(start)
        self._process = os.getpid()
        self._unsubscribe = selector.subscribe(self._observe)
        self._closed = False
        _unclosed.add(self)

    def log_hparams(self, hparams: Mapping[str, Any], metrics: Mapping[str, float | None]) -> None:
        """Give the run its row in the HParams tab. Call it once.

        Nested settings get dotted names, and the tab opens with the first five. The leader's
        `params` are added to them. Each metric that is not None becomes
        `final/NAME`.
        """
        if self._closed:
            raise ValueError("The logger is closed. Call log_hparams before close.")
        tags = {encodable(f"final/{name}"): value for name, value in metrics.items()}
        values = [(tag, drawable(float(value))) for tag, value in tags.items() if value is not None]
        step = self._progress.step
        board = self._selector.leaderboard()
        params = {key: value for row in reversed(board) for key, value in row.params.items()}
        metric_tags = [*tags, "served/loss", *["experts/mean_loss"] * bool(params)]
        columns = {**hparams, **params}
        self._events.write(MAIN_RUN, _summaries.hparams_columns(step, columns, metric_tags))
        self._events.write(MAIN_RUN, _summaries.hparams_row(step, {**board[0].params, **hparams}))
        self._events.write(MAIN_RUN, _summaries.scalars(step, values))
        self._events.flush()

    def save_picture(self, path: str | os.PathLike[str]) -> None:
        """Draw the whole run so far, to a file or a URL. A PNG also goes to the Images tab."""
        from mlcb_torch.tracking._picture import draw_picture  # Matplotlib is slow to import.

        self._finish()
        kind = PurePath(path).suffix[1:].lower() or "png"
        board, budget = self._selector.leaderboard(), self._selector.budget
        picture = draw_picture(kind, self._state.history, board, budget, self._loss)
        write_file(path, picture)
        if not self._closed and kind == "png":
            self._events.write(MAIN_RUN, _summaries.image(self._progress.step, "run", picture))
            self._events.flush()

    def state_dict(self) -> dict[str, Any]:
        """All state, fit for `torch.load(weights_only=True)`. Every event so far is in its file."""
        if not self._closed and self._selector.rounds != self._progress.step:
            self._jump_to(self._selector.rounds)
        self._events.flush()
        return self._state.stored()

    def close(self) -> None:
        """Bring every curve up to the last round and stop watching. Done at exit if not before."""
        if self._closed or self._process != os.getpid():
            return
        try:
            self._finish()
        finally:
            self._closed = True
            self._unsubscribe()
            self._events.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A TensorBoardLogger holds open files, so it cannot be pickled or copied. Save its "
            "state_dict() instead. Its selector can be, and the copy has no logger."
        )

    def _start(self, state: LoggerState) -> None:
        self._state, self._progress = state, state.progress
        self._totals = RunningTotals(state, self._selector.row, self._optimal_loss, self._optima)
        self._dashboard = Dashboard(self._events, state.shown, self._totals, self._loss)
        if self._optima and not state.experts:  # Top-M regret needs the whole pool from the start.
            for row in self._selector.leaderboard():
                self._totals.admit(row.name)

    def _jump_to(self, step: int) -> None:
        """The selector has loaded another state, to which the sums so far do not belong."""
        self._events.restart(step + 1)
        self._start(LoggerState(Progress(step), self._state.events))

    def _observe(self, result: RoundResult) -> None:
        if result.round != self._progress.step + 1:
            self._jump_to(result.round - 1)
        progress = self._progress
        progress.step = result.round
        self._totals.add(result)
        if result.round >= progress.next_point:
            progress.next_point = result.round + _interval(self._totals.run.rounds)
            progress.points_to_census -= 1
            rows = self._rows_in_play(result) if progress.points_to_census > 0 else None
            self._write_point(rows or self._read_pool(final=False), final=False)
            self._dashboard.show_advisor(result.round, result.advisor)
            self._events.flush(can_wait=True)

    def _finish(self) -> None:
        progress = self._progress
        unfinished = self._totals.run.rounds and progress.finished_at != progress.step
        if unfinished and not self._closed and self._selector.rounds == progress.step:
            progress.finished_at = progress.step
            self._write_point(self._read_pool(final=True), final=True)

    def _rows_in_play(self, result: RoundResult) -> list[Row] | None:
        """In a large pool, those who matter until all are read again. None if one has left."""
        names = dict.fromkeys((result.advisor, self._progress.leader, *result.trained[:SMALL_POOL]))
        try:
            rows = [self._selector.row(name) for name in names]
        except KeyError:
            return None
        if any(row.status != "active" for row in rows):
            return None
        for row in rows:
            self._totals.read_width(row)
        return rows

    def _read_pool(self, final: bool) -> list[Row]:
        board, totals, progress = self._selector.leaderboard(), self._totals, self._progress
        standings = {}
        for row in board:
            advised = totals.read_width(row).advised
            if is_tried(row):
                standings[row.name] = row.lcb, row.mean_loss, row.ucb, row.updates, advised
        if len(totals.experts) > len(board):
            totals.keep_only(row.name for row in board)
        _history.add_pool(self._state.history, progress.step, standings)
        progress.points_to_census = math.ceil(len(board) / SMALL_POOL)
        progress.leader = board[0].name
        progress.lowest_lcb = min([row.lcb for row in _contenders(board)], default=math.inf)
        progress.lowest_forecast = lowest_forecast(board)
        self._dashboard.show_pool(progress.step, board, final)
        return board

    def _write_point(self, rows: list[Row], final: bool) -> None:
        progress, run = self._progress, self._totals.run
        values = self._dashboard.show_experts(progress.step, rows, progress.leader, final)
        if examples := run.examples - progress.examples:
            regrets = self._totals.regrets(_contenders(rows), progress)
            values += [(f"regret/{kind}", drawable(value)) for kind, value in regrets.items()]
            recent = (run.example_loss - progress.example_loss) / examples
            values.append(("served/loss", drawable(recent)))
            values.append(("served/mean_loss", drawable(run.example_loss / run.examples)))
            progress.examples, progress.example_loss = run.examples, run.example_loss
            sums = {"rounds": run.rounds, "examples": run.examples, "loss": run.example_loss}
            _history.add_totals(self._state.history, progress.step, sums | regrets)
        if values:
            self._events.write(MAIN_RUN, _summaries.scalars(progress.step, values))


def _interval(rounds: int) -> int:
    """The rounds until the next point: √(2t), and fewer at first for the sake of short runs."""
    return math.isqrt(max(rounds, 2 * rounds - 100))


def _contenders(rows: list[Row]) -> list[Row]:
    return [row for row in rows if is_tried(row) and row.status == "active"]


_unclosed: weakref.WeakSet[TensorBoardLogger] = weakref.WeakSet()


@atexit.register
def _close_all() -> None:
    for logger in list(_unclosed):
        logger.close()
