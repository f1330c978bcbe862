"""The rounds of a run, with its progress bar and the timing of its checkpoints."""

import logging
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from mlcb_torch import Selector
from mlcb_torch._common.tensors import leaves
from mlcb_torch._common.text import printable
from mlcb_torch._run.limits import Limits
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.signals import StopRequest, WaitAbandoned
from mlcb_torch.streams.protocol import Batch, Stream

log = logging.getLogger("mlcb_torch")


@dataclass(frozen=True)
class LoopOptions:
    limits: Limits
    checkpoint_seconds: float
    checkpoint_rounds: int | None
    show_progress: bool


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

    def state_dict(self) -> TotalsState:
        return {"examples": self.examples, "scored": self.scored, "score_sum": self.score_sum}

    def load_state_dict(self, state: TotalsState) -> None:
        self.examples, self.scored = state["examples"], state["scored"]
        self.score_sum = state["score_sum"]


class Loop:
    """`save(position)` writes a checkpoint, given the stream's state."""

    def __init__(
        self,
        selector: Selector,
        stream: Stream,
        options: LoopOptions,
        totals: ServedTotals,
        save: Callable[[Mapping[str, Any]], None],
        ranks: Ranks,
    ) -> None:
        self._selector, self._stream, self._options = selector, stream, options
        self._totals, self._save, self._ranks = totals, save, ranks
        info = stream.info
        self._rounds, self._passes = options.limits.rounds, options.limits.passes
        self._may_stall = not info.endless and info.batches_per_pass is None and ranks.count == 1
        self._position: Mapping[str, Any] | None = None
        """The stream's state before a read that has not returned."""

    def run(self, stop: StopRequest) -> None:
        """Play to the end or until asked to stop, then save."""
        on_screen = sys.stderr.isatty()
        bar = tqdm(
            total=self._options.limits.length,
            initial=self._selector.rounds,
            unit=" rounds",
            disable=not (self._options.show_progress and self._ranks.leads),
            dynamic_ncols=True,
            miniters=0,
        )
        with logging_redirect_tqdm(), bar:
            self._play(stop, bar, redraw_seconds=0.2 if on_screen else 10.0)
        self._checkpoint()

    def _play(self, stop: StopRequest, bar: tqdm, redraw_seconds: float) -> None:
        selector, totals, every = self._selector, self._totals, self._options.checkpoint_rounds
        interval, result = self._options.checkpoint_seconds, None
        redraw_at, save_at = 0.0, time.monotonic() + interval
        due = False
        while selector.rounds != self._rounds:
            stop_signal, save_now = self._ranks.highest(stop.signal or 0, due)
            if stop_signal:
                stop.signal = stop_signal
                break
            if save_now:
                self._try_checkpoint()
                save_at = time.monotonic() + interval
            if (batch := self._next_batch(stop)) is None:
                break
            try:
                result = selector.update(batch.x, batch.y, score_on=batch.score_on)
            except ValueError as error:
                raise ValueError(f"Round {selector.rounds + 1}: {error}") from error
            totals.examples += (
                result.examples if batch.score_on is None else len(leaves(batch.y)[0])
            )
            totals.scored += result.examples
            totals.score_sum += result.loss * result.examples
            now = time.monotonic()
            due = now >= save_at or (every is not None and result.round % every == 0)
            if now >= redraw_at:
                self._draw(bar, result.advisor)
                redraw_at = now + redraw_seconds
        if result is not None:
            self._draw(bar, result.advisor)

    def _next_batch(self, stop: StopRequest) -> Batch | None:
        try:
            if self._may_stall:
                self._position, stop.waiting = self._stream.state_dict(), True
                if stop.signal is not None:
                    stop.waiting = False
                    return None
            batch = self._stream.next_batch(self._passes)
            stop.waiting = False
        except WaitAbandoned:
            return None
        except Exception:
            stop.waiting = False
            if self._ranks.count == 1:  # Other ranks may have gone on to the next round.
                self._try_checkpoint()  # The rounds so far are sound.
            raise
        self._position = None
        return batch

    def _checkpoint(self) -> None:
        self._save(self._stream.state_dict() if self._position is None else self._position)

    def _try_checkpoint(self) -> None:
        try:
            self._checkpoint()
        except OSError as error:
            log.warning("%s The last checkpoint stays, and the next will be tried.", error)

    def _draw(self, bar: tqdm, advisor: str) -> None:
        served = f"served loss {self._totals.served_loss:.4f}, advisor {printable(advisor)}"
        bar.set_postfix_str(served, refresh=False)
        bar.update(self._selector.rounds - bar.n)
