"""Learners over a finite set of actions, and the score that they are compared by."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mlcb_torch.experts._vector import RegretBound, VectorExpert, own_slots


def action_loss(outputs: Tensor, y: Tensor) -> Tensor:
    """The score of a distribution over actions, where `y[i, a]` is action a's loss in row i."""
    if outputs.ndim != 2 or outputs.shape != y.shape:
        raise ValueError(
            f"Targets of shape {tuple(y.shape)} do not fit outputs of shape "
            f"{tuple(outputs.shape)}. Give one loss per row and action."
        )
    # Rounding can carry a mixture just past its largest loss, and so past 1.
    return torch.minimum((outputs * y).sum(dim=1), y.amax(dim=1))


class ArmExpert(VectorExpert):
    """Pulls one of its actions per update, as a one-hot vector, and sees that loss alone."""

    _saved: ClassVar[tuple[str, ...]] = ("_arm", "_pulls")

    def __init__(
        self,
        outputs: int,
        actions: Iterable[int] | None,
        regret_bound: RegretBound | None,
        seed: int = 0,
    ) -> None:
        super().__init__(outputs, own_slots("actions", actions, outputs), regret_bound, seed)
        self._advice[self._slots] = 1 / self._size
        self._arm = 0
        self._pulls = np.zeros(self._size)

    @abstractmethod
    def _pick(self) -> int: ...

    @abstractmethod
    def _observe(self, arm: int, loss: float) -> None:
        """`_pulls` counts this pull already."""

    def _choose(self) -> np.ndarray:
        self._arm = int(self._pick())
        one_hot = np.zeros(self._size)
        one_hot[self._arm] = 1
        return one_hot

    def _learn(self, loss: float) -> None:
        self._pulls[self._arm] += 1
        self._observe(self._arm, loss)


def confidence_level(updates: int) -> float:
    """ln(1/δ) for the radii that choose update n. It grows, so one run serves every δ."""
    return 4 * math.log(updates)


def warm_up(events: int, delta: float) -> int:
    """From which update on all radii hold at once, with probability 1 − δ.

    Each of `events` sequences fails at its k-th term with probability max(k, m)⁻⁴ at most, and
    those sum to under 4/(3m³).
    """
    return math.ceil((4 * events / (3 * delta)) ** (1 / 3))
