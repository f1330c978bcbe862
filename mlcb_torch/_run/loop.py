"""The rounds of a run, with its progress bar and the timing of its checkpoints."""

import logging
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from mlcb_torch import RoundResult, Selector
from mlcb_torch._common.tensors import leaves
from mlcb_torch._common.text import printable
from mlcb_torch._run.drift_hint import DriftHint
from mlcb_torch._run.limits import Limits
from mlcb_torch._run.more_passes import MorePasses
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.signals import StopRequest, WaitAbandoned
from mlcb_torch.streams.protocol import Batch, Stream

log = logging.getLogger("mlcb_torch")

Save = Callable[[Mapping[str, Any]], None]
"""Writes a checkpoint, given the stream's state."""


@dataclass(frozen=True)
class LoopOptions:
    limits: Limits
    checkpoint_seconds: float
    checkpoint_rounds: int | None
    show_progress: bool
    watch_for_drift: bool


class TotalsState(TypedDict):
    examples: int
    scored: int
    score_sum: float


@dataclass(slots=True)
class ServedTotals:
    """The rows that were trained on, and the count and sum of the scores of what was served."""

    examples: int = 0
    scored: int = 0
    score_sum: float = 0.0

    @property
    def served_loss(self) -> float | None:
        return self.score_sum / self.scored if self.scored else None

    def add(self, result: RoundResult, batch: Batch) -> None:
        same_rows = batch.score_on is None
        self.examples += result.examples if same_rows else len(leaves(batch.y)[0])
        self.scored += result.examples
        self.score_sum += result.loss * result.examples

    def state_dict(self) -> TotalsState:
        return {"examples": self.examples, "scored": self.scored, "score_sum": self.score_sum}

    def load_state_dict(self, state: TotalsState) -> None:
        self.examples, self.scored = state["examples"], state["scored"]
        self.score_sum = state["score_sum"]


class Loop:
    """`totals`, `more_passes` and `drift_hint` follow the rounds, and belong in a checkpoint."""

    def __init__(self, selector: Selector, stream: Stream, options: LoopOptions, ranks: Ranks):
        self._selector, self._stream, self._options, self._ranks = selector, stream, options, ranks
        self.totals = ServedTotals()
        self.more_passes = MorePasses(selector, stream) if options.limits.while_gaining else None
        self.drift_hint = DriftHint() if options.watch_for_drift else None
        info = stream.info
        self._may_stall = not info.endless and info.batches_per_pass is None and ranks.count == 1
        self._position: Mapping[str, Any] | None = None
        """The stream's state before a read that has not returned."""

    def run(self, save: Save, stop: StopRequest) -> None:
        """Play to the end or until asked to stop, then save."""
        bar = tqdm(
            total=self._options.limits.length,
            initial=self._selector.rounds,
            unit=" rounds",
            disable=not (self._options.show_progress and self._ranks.leads),
            dynamic_ncols=True,
            miniters=0,
        )
        with logging_redirect_tqdm(), bar:
            self._play(save, stop, bar)
        self._checkpoint(save)

    def _play(self, save: Save, stop: StopRequest, bar: tqdm) -> None:
        interval, every = self._options.checkpoint_seconds, self._options.checkpoint_rounds
        redraw_seconds = 0.2 if sys.stderr.isatty() else 10.0
        redraw_at, save_at = 0.0, time.monotonic() + interval
        result, at_multiple = None, False
        while not self._is_over():
            now = time.monotonic()
            wish_to_save = now >= save_at or bool(stop.postponed)
            stop_signal, must_save = self._ranks.agree(stop.signal or 0, wish_to_save)
            if stop_signal:
                stop.signal = stop_signal
                break
            if must_save or at_multiple:
                self._try_checkpoint(save)
                stop.pass_on_postponed()
                save_at, at_multiple = time.monotonic() + interval, False
                continue
            if (batch := self._next_batch(save, stop)) is None:
                break
            result = self._round(batch)
            at_multiple = every is not None and result.round % every == 0
            if now >= redraw_at:
                self._draw(bar, result.advisor)
                redraw_at = now + redraw_seconds
        if result is not None:
            self._draw(bar, result.advisor)

    def _is_over(self) -> bool:
        if self.more_passes is not None:
            return self.more_passes.finished
        return self._selector.rounds == self._options.limits.rounds

    def _round(self, batch: Batch) -> RoundResult:
        try:
            result = self._selector.update(batch.x, batch.y, score_on=batch.score_on)
        except ValueError as error:
            raise ValueError(f"Round {self._selector.rounds + 1}: {error}") from error
        self.totals.add(result, batch)
        if self.more_passes is not None:
            self.more_passes.observe(result, batch)
        if self.drift_hint is not None and batch.score_on is None:
            self.drift_hint.observe(result)
        return result

    def _next_batch(self, save: Save, stop: StopRequest) -> Batch | None:
        try:
            if self._may_stall:
                self._position, stop.waiting = self._stream.state_dict(), True
                if stop.signal is not None:
                    stop.waiting = False
                    return None
            batch = self._stream.next_batch(self._options.limits.passes)
            stop.waiting = False
        except WaitAbandoned:
            stop.waiting = False
            return None
        except Exception:
            stop.waiting = False
            if self._ranks.count == 1:  # Other ranks may have gone on to the next round.
                self._try_checkpoint(save)  # The rounds so far are sound.
            raise
        self._position = None
        return batch

    def _checkpoint(self, save: Save) -> None:
        save(self._stream.state_dict() if self._position is None else self._position)

    def _try_checkpoint(self, save: Save) -> None:
        try:
            self._checkpoint(save)
        except OSError as error:
            log.warning("%s The last checkpoint stays, and the next will be tried.", error)

    def _draw(self, bar: tqdm, advisor: str) -> None:
        served = f"served loss {self.totals.served_loss:.4f}, advisor {printable(advisor)}"
        bar.set_postfix_str(served, refresh=False)
        bar.update(self._selector.rounds - bar.n)
