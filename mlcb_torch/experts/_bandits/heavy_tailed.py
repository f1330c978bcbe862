"""Bandit algorithms for losses that are unbounded, of either sign and heavy-tailed."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.bounds.unbounded import tail_exponent
from mlcb_torch.experts._bandits.arms import ArmExpert, Losses, confidence_level, warm_up
from mlcb_torch.experts._bandits.vector import RegretBound

# The published thresholds follow the confidence level, which means keeping every sample. These are
# fixed at the level of update 150, and the radius pays for the difference.
_TRUNCATION_LEVEL = 20.0
_FIRST_PULLS = 3
_SMOOTHING = 0.001


class UnboundedArmExpert(ArmExpert):
    def _check_loss(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise FloatingPointError(f"its loss is {loss}")


class RobustUCB(UnboundedArmExpert):
    """Robust UCB with truncated means (Bubeck, Cesa-Bianchi and Lugosi, 2013).

    U is Õ(N^(1−α)·n^α) with α = 1/`order`, and bounds its summed expected gaps with probability
    1 − δ.

    Args:
        outputs: How many actions the stream has.
        actions: The N of them that this expert may take. All unless given.
        moment: u, at least E|loss|^`order` for each of its actions.
        order: 1 + ε, above 1 and at most 2.
        scale: Multiplies the radius and U's last term. Below 1, U is heuristic.
        regret_bound: Replaces U(n, δ).
    """

    def __init__(
        self,
        outputs: int,
        actions: Iterable[int] | None = None,
        *,
        moment: float = 1.0,
        order: float = 2.0,
        scale: float = 1.0,
        regret_bound: RegretBound | None = None,
    ) -> None:
        super().__init__(outputs, actions, regret_bound)
        self._alpha = tail_exponent(order)
        self._unit = number("moment", moment) ** self._alpha
        """No action's mean loss is further from 0."""
        self._scale = number("scale", scale)
        self._losses = self._saved(Losses(np.zeros(self._size)))
        self._prepare()

    def _width(self, updates: int) -> float:
        """The radius after one pull: the truncation's bias, then Bernstein's two terms."""
        ratio = confidence_level(updates) / _TRUNCATION_LEVEL
        terms = 1 / self._alpha + math.sqrt(2 * ratio) + ratio / 3
        return self._scale * self._unit * _TRUNCATION_LEVEL ** (1 - self._alpha) * terms

    def _pick(self) -> int:
        if self._updates < self._size:
            return self._updates
        bonus = self._width(self._updates + 1) * self._arms.pulls**self._alpha
        return int(((self._losses.totals - bonus) / self._arms.pulls).argmin())

    def _observe(self, arm: int, loss: float) -> None:
        # Clipping has the bounds of the published zeroing, and a huge loss never counts as none.
        limit = self._unit * (self._arms.pulls[arm] / _TRUNCATION_LEVEL) ** self._alpha
        self._losses.totals[arm] += min(max(loss, -limit), limit)

    def _own_bound(self, updates: int, delta: float) -> float:
        alpha, largest_gap = self._alpha, 2 * self._unit
        radii = 2 * self._width(updates) * self._size ** (1 - alpha) * updates**alpha / alpha
        start = self._size + warm_up(2 * self._size, delta)
        return min(largest_gap * updates, largest_gap * start + radii)


@dataclass
class _Medians:
    centres: np.ndarray
    recent: np.ndarray
    waiting: int
    """How many of `recent` await their median."""


class ClippedSGDUCB(UnboundedArmExpert):
    """Clipped-SGD-UCB (Dorn, Katrutsa, Latypov and Pudovikov, 2024), for symmetric noise.

    Each action's centre is estimated by clipped SGD, so the noise needs no moments at all.
    U = 3N + `exploration`·ln T·√(N·n·ln T) is heuristic: the published rate with a constant of
    ours, for gaps and noise of about 1.

    Args:
        outputs: How many actions the stream has.
        actions: The N of them that this expert may take. All unless given.
        horizon: T, about how many updates there will be. It sets the step size.
        exploration: c in the radius c·√(ln n / pulls).
        clip: R, at least the size of any action's centre. Gradients are clipped to it.
        median_of: An odd number of updates, 2p + 1, whose median makes one SGD step.
        regret_bound: Replaces U(n, δ).
        seed: For the noise that smooths the median.
    """

    def __init__(
        self,
        outputs: int,
        actions: Iterable[int] | None = None,
        *,
        horizon: int = 10_000,
        exploration: float = 0.2,
        clip: float = 10.0,
        median_of: int = 3,
        regret_bound: RegretBound | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(outputs, actions, regret_bound, seed)
        self._horizon = whole_number("horizon", horizon, 2)
        self._exploration, self._clip = number("exploration", exploration), number("clip", clip)
        self._median_of = whole_number("median_of", median_of)
        if median_of % 2 == 0:
            raise ValueError(f"median_of must be odd, got {median_of}.")
        self._step = 1 / math.log(4 * (self._horizon + 1) * self._horizon**2)
        recent = np.zeros(max(_FIRST_PULLS, median_of))
        self._medians = self._saved(_Medians(np.zeros(self._size), recent, 0))
        self._prepare()

    def _pick(self) -> int:
        if self._medians.waiting:
            return self._arms.arm
        if self._updates < _FIRST_PULLS * self._size:
            return self._updates // _FIRST_PULLS
        radii = self._exploration * np.sqrt(math.log(self._updates + 1) / self._arms.pulls)
        return int((self._medians.centres - radii).argmin())

    def _observe(self, arm: int, loss: float) -> None:
        self._medians.recent[self._medians.waiting] = loss
        self._medians.waiting += 1
        first = self._arms.pulls[arm] <= _FIRST_PULLS
        if self._medians.waiting < (_FIRST_PULLS if first else self._median_of):
            return
        losses, self._medians.waiting = self._medians.recent[: self._medians.waiting], 0
        if first:
            self._medians.centres[arm] = np.median(losses)
            return
        slopes = self._medians.centres[arm] - losses + self._rng.normal(0, _SMOOTHING, len(losses))
        slope = np.sort(slopes)[len(slopes) // 2]
        self._medians.centres[arm] -= self._step * min(max(slope, -self._clip), self._clip)

    def _own_bound(self, updates: int, delta: float) -> float:
        logs = math.log(max(self._horizon, updates)) ** 1.5
        rate = self._exploration * logs * math.sqrt(self._size * updates)
        return _FIRST_PULLS * self._size + rate


@dataclass
class _Regression:
    inverse: np.ndarray
    """Of the regularised Gram matrix."""
    response: np.ndarray
    log_determinant: float


class TruncatedLinUCB(UnboundedArmExpert):
    """The truncation algorithm of Medina and Yang (2016), for mean losses ⟨features, θ⟩.

    U is Õ(d·n^((1+α)/2)) with α = 1/`order`, so n^¾ for a finite variance, and bounds its summed
    expected gaps with probability 1 − δ. That is slower than the n^α of the paper's table.

    Args:
        features: One row of d numbers for each of the stream's actions, of length at most 1.
        actions: Those that this expert may take. All unless given.
        norm: S, at least ‖θ‖.
        moment: u, at least E|loss|^`order` for each of its actions.
        order: 1 + ε, above 1 and at most 2.
        scale: Multiplies the radius and U's last term. Below 1, U is heuristic.
        regret_bound: Replaces U(n, δ).
    """

    def __init__(
        self,
        features: Any,
        actions: Iterable[int] | None = None,
        *,
        norm: float = 1.0,
        moment: float = 1.0,
        order: float = 2.0,
        scale: float = 1.0,
        regret_bound: RegretBound | None = None,
    ) -> None:
        table = feature_table(features)
        if not (longest := np.linalg.norm(table, axis=1).max()) <= 1 + 1e-6:
            raise ValueError(
                f"features must have rows of length at most 1, got {longest:g}. Divide them by "
                "that and multiply norm by it."
            )
        super().__init__(len(table), actions, regret_bound)
        self._features = table[self._slots]
        self._norm, self._moment = number("norm", norm), number("moment", moment)
        self._alpha, self._scale = tail_exponent(order), number("scale", scale)
        self._fit = self._saved(_Regression(np.eye(table.shape[1]), np.zeros(table.shape[1]), 0.0))
        self._prepare()

    def _width(self, updates: int, log_determinant: float) -> float:
        """β: the truncated noise, the truncation's bias and the regulariser's."""
        noise = math.sqrt(log_determinant + 2 * confidence_level(updates))
        bias = self._moment / math.sqrt(self._alpha)
        return self._scale * (updates ** (self._alpha / 2) * (noise + bias) + self._norm)

    def _pick(self) -> int:
        whitened = self._features @ self._fit.inverse
        spread = np.sqrt(np.maximum((whitened * self._features).sum(axis=1), 0))
        width = self._width(self._updates + 1, self._fit.log_determinant)
        return int((whitened @ self._fit.response - width * spread).argmin())

    def _observe(self, arm: int, loss: float) -> None:
        feature, limit = self._features[arm], self._updates ** (self._alpha / 2)
        whitened = self._fit.inverse @ feature
        growth = 1 + float(feature @ whitened)
        self._fit.inverse -= np.outer(whitened, whitened) / growth
        self._fit.log_determinant += math.log(growth)
        self._fit.response += min(max(loss, -limit), limit) * feature

    def _own_bound(self, updates: int, delta: float) -> float:
        dimension, largest_gap = len(self._fit.response), 2 * self._norm
        log_determinant = dimension * math.log1p(updates / dimension)
        radii = 2 * self._width(updates, log_determinant) * math.sqrt(2 * updates * log_determinant)
        return min(largest_gap * updates, largest_gap * warm_up(1, delta) + radii)


def feature_table(features: Any) -> np.ndarray:
    try:
        table = np.asarray(features, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim != 2 or not table.size or not np.isfinite(table).all():
        raise ValueError("features must be a table with one row of numbers for each action.")
    return table
