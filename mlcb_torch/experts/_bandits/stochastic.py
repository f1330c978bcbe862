"""Bandit algorithms for losses in [0, 1]."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.experts._bandits.arms import ArmExpert, Losses, confidence_level, warm_up
from mlcb_torch.experts._bandits.vector import RegretBound


class UCB(ArmExpert):
    """UCB1 of Auer, Cesa-Bianchi and Fischer (2002): the lowest mean − √(2 ln n / pulls).

    U = min(n, N + (8N/3δ)^⅓ + √(32·N·n·ln n)) bounds its summed expected gaps with probability
    1 − δ.

    Args:
        outputs: How many actions the stream has.
        actions: The N of them that this expert may take. All unless given.
        scale: Multiplies the radius and U's last term. Below 1, U is heuristic.
        regret_bound: Replaces U(n, δ).
    """

    def __init__(
        self,
        outputs: int,
        actions: Iterable[int] | None = None,
        *,
        scale: float = 1.0,
        regret_bound: RegretBound | None = None,
    ) -> None:
        super().__init__(outputs, actions, regret_bound)
        self._scale = number("scale", scale)
        self._losses = self._saved(Losses(np.zeros(self._size)))
        self._prepare()

    def _pick(self) -> int:
        if self._updates < self._size:
            return self._updates
        width = self._scale * math.sqrt(confidence_level(self._updates + 1) / 2)
        pulls = self._arms.pulls
        return int(((self._losses.totals - width * np.sqrt(pulls)) / pulls).argmin())

    def _observe(self, arm: int, loss: float) -> None:
        self._losses.totals[arm] += loss

    def _own_bound(self, updates: int, delta: float) -> float:
        # Once the radii hold, a pull costs at most twice its radius.
        radii = self._scale * math.sqrt(8 * self._size * updates * confidence_level(updates))
        return min(updates, self._size + warm_up(2 * self._size, delta) + radii)


@dataclass
class _Draws:
    failures: np.ndarray
    """For each action, how many losses were rounded, at random, to 1."""


class ThompsonSampling(ArmExpert):
    """Beta-Bernoulli Thompson sampling (Agrawal and Goyal, 2013).

    U = min(n, N + √(N·n·ln(n/δ)/2)) is heuristic. The proven rate, √(N·n·ln n), holds only in
    expectation and comes without a constant.

    Args:
        outputs: How many actions the stream has.
        actions: The N of them that this expert may take. All unless given.
        regret_bound: Replaces U(n, δ).
        seed: For its draws.
    """

    def __init__(
        self,
        outputs: int,
        actions: Iterable[int] | None = None,
        *,
        regret_bound: RegretBound | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(outputs, actions, regret_bound, seed)
        self._draws = self._saved(_Draws(np.zeros(self._size)))
        self._prepare()

    def _pick(self) -> int:
        pulls, failures = self._arms.pulls, self._draws.failures
        return int(self._rng.beta(failures + 1, pulls - failures + 1).argmin())

    def _observe(self, arm: int, loss: float) -> None:
        self._draws.failures[arm] += self._rng.random() < loss

    def _own_bound(self, updates: int, delta: float) -> float:
        rate = math.sqrt(self._size * updates * math.log(updates / delta) / 2)
        return min(updates, self._size + rate)
