"""`rounds=auto` on a table file: further passes while rows that are never trained on gain.

From the second pass on, what is served is scored on such rows, so a round's loss is a fair test.
The decision must depend on the rounds alone, never on the clock, or a resumed run and each rank
would end elsewhere.
"""

import logging
from typing import TypedDict

from mlcb_torch import RoundResult, Selector
from mlcb_torch.streams.protocol import Batch, Stream

_SHORTEST_STRETCH = 100
"""In rounds. The loss is averaged over stretches of one pass, or of this many if that is more."""
_PATIENCE, _LEAST_GAIN = 3, 0.01
"""The run ends once this many stretches have not taken this share off the best loss before them."""
_MOST_ROUNDS = 20_000

log = logging.getLogger("mlcb_torch")


class MorePassesState(TypedDict):
    """These keys are a stored format."""

    stretches: list[float]
    """The mean loss of each whole stretch."""
    rounds: int
    loss_sum: float
    """These two are of the stretch under way."""
    finished: bool


class MorePasses:
    def __init__(self, selector: Selector, stream: Stream) -> None:
        self._stretch = max(stream.info.batches_per_pass or 0, _SHORTEST_STRETCH)
        self._state = MorePassesState(stretches=[], rounds=0, loss_sum=0.0, finished=False)

    @property
    def finished(self) -> bool:
        return self._state["finished"]

    def observe(self, result: RoundResult, batch: Batch) -> None:
        """Called after every round, on every rank."""
        if batch.score_on is None:
            return
        state = self._state
        state["rounds"] += 1
        state["loss_sum"] += result.loss
        if state["rounds"] < self._stretch:
            return
        stretches = state["stretches"] = [*state["stretches"], state["loss_sum"] / state["rounds"]]
        state["rounds"], state["loss_sum"] = 0, 0.0
        before, lately = stretches[:-_PATIENCE], stretches[-_PATIENCE:]
        if before and min(lately) >= (1 - _LEAST_GAIN) * min(before):
            state["finished"] = True
            log.info("Further passes show no gain on the held-out rows, so the run ends.")
        elif result.round >= _MOST_ROUNDS:
            state["finished"] = True
            log.info("The run ends, though it may still gain. Resume it with a number for rounds.")

    def state_dict(self) -> MorePassesState:
        return self._state.copy()

    def load_state_dict(self, state: MorePassesState) -> None:
        self._state = state.copy()
