"""Bandit convex optimisation: gradient descent from one loss value per update."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlcb_torch._common.actions import own_slots
from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.experts._bandits.vector import RegretBound, VectorExpert


class _Tuning(NamedTuple):
    probe: float
    """ρ: how far from the centre the played point lies."""
    margin: float
    """a: the share of the radius that the centre keeps clear of."""
    expected_regret: float


@dataclass
class _Descent:
    centre: np.ndarray
    direction: np.ndarray
    epoch_length: int
    epoch_end: int


class BanditGradientDescent(VectorExpert):
    """Flaxman, Kalai and McMahan (2005), on a ball, for convex losses in [0, 1].

    It plays a point near its centre and steps against that direction, by the loss. After `horizon`
    updates it restarts with twice as many. U is O(n^(5/6)), or O(n^(3/4)) given `lipschitz`, and
    bounds its summed expected gaps with probability 1 − δ. Its constants are so large that it
    equals the trivial bound n for millions of updates, unless `scale` is lowered.

    Args:
        outputs: The dimension of the stream's points.
        coordinates: The d of them that this expert moves; the others stay 0. All unless given.
        radius: R, of the ball about the origin.
        lipschitz: L, a bound on the loss's slope. It selects the n^(3/4) tuning.
        horizon: How many updates the first epoch has.
        scale: Multiplies U before it is capped at n. Below 1, U is heuristic.
        regret_bound: Replaces U(n, δ).
        seed: For its directions.
    """

    def __init__(
        self,
        outputs: int,
        coordinates: Iterable[int] | None = None,
        *,
        radius: float = 1.0,
        lipschitz: float | None = None,
        horizon: int = 1000,
        scale: float = 1.0,
        regret_bound: RegretBound | None = None,
        seed: int = 0,
    ) -> None:
        slots = own_slots("coordinates", coordinates, outputs)
        super().__init__(outputs, slots, regret_bound, seed)
        self._radius = number("radius", radius)
        self._lipschitz = None if lipschitz is None else number("lipschitz", lipschitz)
        self._horizon = whole_number("horizon", horizon)
        self._scale = number("scale", scale)
        if (margin := self._tuning(self._horizon).margin) >= 1:
            least = math.floor(round(horizon * margin ** (6 if lipschitz is None else 4), 6)) + 1
            raise ValueError(
                f"horizon must be at least {least} in {self._size} dimensions, got {horizon}."
            )
        centre, direction = np.zeros(self._size), np.zeros(self._size)
        self._descent = self._saved(_Descent(centre, direction, self._horizon, self._horizon))
        self._prepare()

    def _tuning(self, length: int) -> _Tuning:
        d, radius = self._size, self._radius
        if self._lipschitz is None:
            return _Tuning(
                probe=radius * (d * d / (12 * length)) ** (1 / 3),
                margin=(1.5 * d / math.sqrt(length)) ** (1 / 3),
                expected_regret=3 * length ** (5 / 6) * (12 * d) ** (1 / 3),
            )
        slope = 3 * (self._lipschitz * radius + 1)
        margin = math.sqrt(d / slope) / length**0.25
        return _Tuning(radius * margin, margin, 2 * length**0.75 * math.sqrt(d * slope))

    def _choose(self) -> np.ndarray:
        now = self._descent
        direction = self._rng.standard_normal(self._size)
        now.direction = direction / math.sqrt(direction @ direction)
        return now.centre + self._tuning(now.epoch_length).probe * now.direction

    def _learn(self, loss: float) -> None:
        now = self._descent
        if self._updates == now.epoch_end:
            now.centre = np.zeros(self._size)
            now.epoch_length *= 2
            now.epoch_end += now.epoch_length
            return
        now.centre -= self._radius / math.sqrt(now.epoch_length) * loss * now.direction
        room = (1 - self._tuning(now.epoch_length).margin) * self._radius
        if (length := math.sqrt(now.centre @ now.centre)) > room:
            now.centre *= room / length

    def _own_bound(self, updates: int, delta: float) -> float:
        total, left, epoch = 0.0, updates, 0
        while left > 0:
            length = self._horizon << epoch
            tuning = self._tuning(length)
            level = math.log((epoch + 1) * (epoch + 2) / delta)
            noise = self._radius * self._size / tuning.probe * math.sqrt(8 * length * level)
            total += min(left, length, self._scale * (tuning.expected_regret + noise))
            left, epoch = left - length, epoch + 1
        return total
