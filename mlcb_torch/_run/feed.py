"""A stream as the loop's source, with all that the command keeps count of along the way."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from mlcb_torch._run.batches import Pair, rows_in
from mlcb_torch._run.drift_hint import DriftHint
from mlcb_torch._run.loop import Loop
from mlcb_torch._run.patience import Patience
from mlcb_torch._run.signals import StopRequest
from mlcb_torch.results import RoundResult
from mlcb_torch.streams.protocol import Batch, Stream

_PICTURE_SECONDS = 1.5
"""Drawing `run.png` and writing the export, most of which is importing Matplotlib."""
_GENERATED_ROWS = 4096


@dataclass(slots=True)
class ServedTotals:
    """The rows that were trained on, and the count and sum of the scores of what was served."""

    examples: int = 0
    scored: int = 0
    score_sum: float = 0.0

    @property
    def served_loss(self) -> float | None:
        return self.score_sum / self.scored if self.scored else None

    def add(self, result: RoundResult, rows: int | None = None) -> None:
        self.examples += result.examples if rows is None else rows
        if result.examples:
            self.scored += result.examples
            self.score_sum += result.loss * result.examples


@dataclass
class Selection:
    """The rows of a stream that choose the winner. Its `holdout` has the others."""

    stream: Any

    def __iter__(self) -> Iterator[Pair]:
        return self.stream.selection()


class Feed:
    def __init__(
        self, stream: Stream, loop: Loop, patience: Patience | None, drift_hint: DriftHint | None
    ) -> None:
        self._stream, self._loop, self._info = stream, loop, stream.info
        self.totals = ServedTotals()
        self._parts = {"patience": patience, "drift_hint": drift_hint}
        self._patience, self._drift_hint = patience, drift_hint
        self._position: Mapping[str, Any] | None = None
        """The stream's state before a read that has not returned."""
        self.saving_seconds = 0.0

    def next_batch(self, stop: StopRequest) -> Batch | None:
        info, passes = self._info, self._loop.course.limits.passes
        if info.endless or info.batches_per_pass is not None or self._loop.ranks.count > 1:
            return self._stream.next_batch(passes)
        self._position = self._stream.state_dict()
        batch = stop.unless_stopped(lambda: self._stream.next_batch(passes))
        if batch is not None or stop.signal is None:
            self._position = None
        return batch

    def observe(self, result: RoundResult, batch: Batch) -> None:
        course, validator, is_new = self._loop.course, self._loop.validator, batch.score_on is None
        self.totals.add(result, None if is_new else rows_in(batch.x, batch.y))
        validator.sample = batch[:2]
        # A first pass cannot overfit, and all its held-out rows are kept for the final figure.
        if self._info.endless or not is_new:
            validator.begin(batch[:2])
        if self._patience is not None:
            self._patience.observe(result.round, validator)
            course.is_cut_short = self._patience.is_spent
        if course.limits.seconds is not None:
            course.closing_seconds = min(self._closing_seconds(), course.limits.seconds / 2)
        if self._drift_hint is not None and is_new and result.examples:
            self._drift_hint.observe(result)

    def state_dict(self) -> dict[str, Any]:
        position = self._stream.state_dict() if self._position is None else self._position
        parts = {key: part and part.state_dict() for key, part in self._parts.items()}
        return {"stream": position, "tally": asdict(self.totals), **parts}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._stream.load_state_dict(state["stream"])
        self.totals = ServedTotals(**state["tally"])
        for key, part in self._parts.items():
            if part is not None and state[key] is not None:
                part.load_state_dict(state[key])
        self._loop.course.is_cut_short = self._patience is not None and self._patience.is_spent

    def _closing_seconds(self) -> float:
        """A held-out row takes about a third of what a trained one does."""
        course, held_out = (
            self._loop.course,
            getattr(self._stream, "held_out_count", _GENERATED_ROWS),
        )
        per_row = course.pace() * course.rounds / max(self.totals.examples, 1)
        return _PICTURE_SECONDS + 2 * self.saving_seconds + per_row * held_out / 3
