"""`rounds=auto` on a table file: further passes while rows that are never trained on gain.

The decision must depend on the rounds alone, never on the clock, or a resumed run and each rank
would end elsewhere.
"""

import logging
import math
from collections.abc import Iterator, Mapping
from typing import Any, Protocol, TypedDict, cast

from torch import Tensor

from mlcb_torch import RoundResult, Selector, losses, scores
from mlcb_torch._common.tensors import logits_of
from mlcb_torch.streams.protocol import Batch, Stream

_CHECK_EVERY, _CHECK_GROWTH = 25, 0.05
"""Checks are this many rounds apart, or this share of the rounds so far if that is more."""
_LEAST_GAIN = 0.003
_LEAST_PATIENCE, _PATIENCE = 300, 0.5
"""The run ends this many rounds after its last gain, or this share of the rounds until then.

Overfitting grows with the logarithm of the rounds, so little of it fits into that wait.
"""
_MOST_ROUNDS, _FEWEST_PASSES = 8000, 4
_MOST_ROWS, _INPUTS_THAT_DOUBLE_THE_COST = 1_000_000, 2000
"""So many rows of few inputs take the shipped pool about a minute on one core."""

log = logging.getLogger("mlcb_torch")


class _Repeating(Stream, Protocol):
    batch_size: int
    is_in_order: bool

    def selection(self) -> Iterator[tuple[Any, Tensor]]:
        """The held-out rows that experts are scored on once the data repeats."""


class MorePassesState(TypedDict):
    """These keys are a stored format."""

    best_loss: float
    best_round: int
    """These two are of the last check that showed a gain."""
    next_check: int
    finished: bool


class MorePasses:
    def __init__(self, selector: Selector, stream: Stream) -> None:
        self._selector, self._stream = selector, cast(_Repeating, stream)
        info = stream.info
        per_pass = info.batches_per_pass or 1
        cost = 1 + math.prod(info.input_shape) / _INPUTS_THAT_DOUBLE_THE_COST
        affordable = min(_MOST_ROUNDS, _MOST_ROWS / self._stream.batch_size / cost)
        self._last_round = max(affordable, _FEWEST_PASSES * per_pass)
        # In file order, a model knows the latest rows best, so the run must end on the last ones.
        self._stride = per_pass if self._stream.is_in_order else 1
        # On a few hundred rows, 0-1 error is too coarse to show a slow gain.
        self._measure = (info.loss or losses.squared) if info.task == "regression" else scores.brier
        self._state = MorePassesState(
            best_loss=math.inf, best_round=0, next_check=0, finished=False
        )

    @property
    def finished(self) -> bool:
        return self._state["finished"]

    def observe(self, result: RoundResult, batch: Batch) -> None:
        """Called after every round, on every rank."""
        state, now = self._state, result.round
        if batch.score_on is None or now < state["next_check"] or now % self._stride:
            return
        state["next_check"] = now + max(_CHECK_EVERY, int(_CHECK_GROWTH * now))
        if (loss := self._served_loss()) < (1 - _LEAST_GAIN) * state["best_loss"]:
            state["best_loss"], state["best_round"] = loss, now
        if now - state["best_round"] >= max(_LEAST_PATIENCE, _PATIENCE * state["best_round"]):
            state["finished"] = True
            log.info("Further passes show no gain on the held-out rows, so the run ends.")
        elif now >= self._last_round:
            state["finished"] = True
            log.info("The run ends, though it may still gain. Resume it with a number for rounds.")

    def state_dict(self) -> MorePassesState:
        return self._state.copy()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._state = cast(MorePassesState, dict(state))

    def _served_loss(self) -> float:
        total, rows = 0.0, 0
        for x, y in self._stream.selection():
            outputs = logits_of(self._selector.predict(x)).cpu().float()
            total += len(y) * self._measure(outputs, y).mean().item()
            rows += len(y)
        return total / rows
