"""Keeps a parked expert in training for some rounds once it has been fetched."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mlcb_torch.schedulers.state import RuleState

_SHORTEST, _LONGEST = 4, 32
"""Rounds. A fetch takes about three rounds' time, so the longest stay makes it a tenth."""
_GROWTH = 3


@dataclass
class Holding(RuleState):
    """An expert's first stay is short, so that all are soon seen, and each later one is longer."""

    in_memory: list[int] = field(default_factory=list)
    """The experts that trained most recently, the latest last."""
    rounds_left: int = 0

    def goes_on(self, trained: Sequence[int], updates: np.ndarray, kept: int) -> bool:
        """Take note of a round, and say whether the same experts must train in the next."""
        for index in trained:
            if index in self.in_memory:
                self.in_memory.remove(index)
            else:
                stay = min(max(_GROWTH * (updates.item(index) - 1), _SHORTEST), _LONGEST)
                self.rounds_left = max(self.rounds_left, stay)
        self.in_memory = [*self.in_memory, *trained][-max(kept, len(trained)) :]
        self.rounds_left = max(self.rounds_left - 1, 0)
        return self.rounds_left > 0

    def forget(self, index: int) -> None:
        self.in_memory = [other for other in self.in_memory if other != index]
