"""Exponential weights, with full information."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor

from mlcb_torch._common.actions import own_slots
from mlcb_torch.experts._bandits.arms import Losses
from mlcb_torch.experts._bandits.vector import RegretBound, VectorExpert


class Hedge(VectorExpert):
    """Plays p ∝ exp(−η·L), with L its actions' summed losses and η = 2√(ln N / n).

    It reads all its actions' losses from `y`, so the pool's score must be `action_loss`.
    U = √(n·ln N) holds on every sequence.

    Args:
        outputs: How many actions the stream has.
        actions: The N of them that this expert mixes. All unless given.
        regret_bound: Replaces U(n, δ).
    """

    def __init__(
        self,
        outputs: int,
        actions: Iterable[int] | None = None,
        *,
        regret_bound: RegretBound | None = None,
    ) -> None:
        super().__init__(outputs, own_slots("actions", actions, outputs), regret_bound)
        self._plays.advice[self._slots] = 1 / self._size
        self._losses = self._saved(Losses(np.zeros(self._size)))
        self._batch_losses = np.zeros(self._size)
        self._prepare()

    def play(self, x: Any, y: Any) -> Tensor:
        if not isinstance(y, Tensor) or y.shape[1:] != self._plays.next.shape:
            raise ValueError(f"y must be a tensor with {len(self._plays.next)} losses in each row.")
        losses = y.cpu().double().numpy(force=True)[:, self._slots]
        if not 0 <= losses.min() <= losses.max() <= 1:
            raise ValueError("Hedge needs losses in [0, 1]. Rescale y.")
        self._batch_losses = losses.mean(axis=0)
        return super().play(x, y)

    def _check_loss(self, loss: float) -> None:
        """The score is not used, and `play` has checked what is."""

    def _choose(self) -> np.ndarray:
        rate = 2 * math.sqrt(math.log(self._size) / (self._updates + 1))
        weights = np.exp(rate * (self._losses.totals.min() - self._losses.totals))
        return weights / weights.sum()

    def _learn(self, loss: float) -> None:
        self._losses.totals += self._batch_losses

    def _own_bound(self, updates: int, delta: float) -> float:
        return math.sqrt(updates * math.log(self._size))
