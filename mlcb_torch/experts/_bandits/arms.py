"""Learners over a finite set of actions."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlcb_torch._common.actions import own_slots
from mlcb_torch.experts._bandits.vector import RegretBound, VectorExpert


@dataclass
class _Arms:
    arm: int
    """The one that is pulled next."""
    pulls: np.ndarray


@dataclass
class Losses:
    totals: np.ndarray
    """Summed for each action."""


class ArmExpert(VectorExpert):
    """Pulls one of its actions per update, as a one-hot vector, and sees that loss alone."""

    def __init__(
        self,
        outputs: int,
        actions: Iterable[int] | None,
        regret_bound: RegretBound | None,
        seed: int = 0,
    ) -> None:
        super().__init__(outputs, own_slots("actions", actions, outputs), regret_bound, seed)
        self._plays.advice[self._slots] = 1 / self._size
        self._arms = self._saved(_Arms(0, np.zeros(self._size)))

    @abstractmethod
    def _pick(self) -> int: ...

    @abstractmethod
    def _observe(self, arm: int, loss: float) -> None:
        """`_arms.pulls` counts this pull already."""

    def _choose(self) -> np.ndarray:
        self._arms.arm = int(self._pick())
        one_hot = np.zeros(self._size)
        one_hot[self._arms.arm] = 1
        return one_hot

    def _learn(self, loss: float) -> None:
        self._arms.pulls[self._arms.arm] += 1
        self._observe(self._arms.arm, loss)


def confidence_level(updates: int) -> float:
    """ln(1/δ) for the radii that choose update n. It grows, so one run serves every δ."""
    return 4 * math.log(updates)


def warm_up(events: int, delta: float) -> int:
    """From which update on all radii hold at once, with probability 1 − δ.

    Each of `events` sequences fails at its k-th term with probability max(k, m)⁻⁴ at most, and
    those sum to under 4/(3m³).
    """
    return math.ceil((4 * events / (3 * delta)) ** (1 / 3))
