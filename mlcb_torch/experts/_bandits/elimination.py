"""A linear bandit for heavy-tailed losses whose regret grows as n^α."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds.unbounded import tail_exponent
from mlcb_torch.experts._bandits.heavy_tailed import UnboundedArmExpert, feature_table
from mlcb_torch.experts._bandits.vector import RegretBound

_FIRST_PHASE = 16
"""Its length in updates. Each later phase is twice as long as the one before."""
_DESIGN_SLACK = 1.1
"""How far a design's largest leverage may lie above the least possible, which is the rank."""
_RADIUS_TERMS = 1 + math.sqrt(2) + 2 / 3
"""The clipping's bias, then Bernstein's two terms."""


@dataclass
class _Phase:
    number: int
    """From 1."""
    survivors: np.ndarray
    """A mask over the actions."""
    design: np.ndarray
    """The chance of each action."""
    inverse: np.ndarray
    """V⁺, where V is the design's mean of xxᵀ."""
    totals: np.ndarray
    """Each action's clipped estimates, summed over the phase."""


class PhasedElimination(UnboundedArmExpert):
    """A reconstruction, in the style of MED-PE (Tajdini, Scarlett and Jamieson, 2025).

    It is for mean losses ⟨features, θ⟩. Each phase draws the surviving actions from a G-optimal
    design, where MED-PE has one based on moments. A loss ℓ of action x gives every survivor a the
    unbiased estimate aᵀV⁺x·ℓ, which is clipped. At the phase's end, the actions whose mean estimate
    is more than two radii above the lowest are dropped for good.

    U is Õ(√d·n^α) with α = 1/`order`, and bounds its summed expected gaps with probability 1 − δ.

    Args:
        features: One row of d numbers for each of the stream's actions.
        actions: Those that this expert may take. All unless given.
        moment: u, at least E|loss|^`order` for each of its actions.
        order: 1 + ε, above 1 and at most 2.
        delta: The chance of ever dropping the best action. For a smaller δ, U is linear in n.
        scale: Multiplies the radius, here and in U. Below 1, U is heuristic.
        regret_bound: Replaces U(n, δ).
        seed: For the draws of actions.
    """

    def __init__(
        self,
        features: Any,
        actions: Iterable[int] | None = None,
        *,
        moment: float = 1.0,
        order: float = 2.0,
        delta: float = 1e-6,
        scale: float = 1.0,
        regret_bound: RegretBound | None = None,
        seed: int = 0,
    ) -> None:
        table = feature_table(features)
        super().__init__(len(table), actions, regret_bound, seed)
        self._features = _in_own_span(table[self._slots])
        self._alpha, self._scale = tail_exponent(order), number("scale", scale)
        self._delta = number("delta", delta, 0, 1)
        self._largest_mean = number("moment", moment) ** self._alpha
        self._unit = self._largest_mean * math.sqrt(_DESIGN_SLACK * self._features.shape[1])
        """By Jensen's inequality, an estimate's moment of that order is at most this, raised."""
        survivors = np.ones(self._size, dtype=bool)
        design, inverse = _optimal_design(self._features, survivors)
        self._phase = self._saved(_Phase(1, survivors, design, inverse, np.zeros(self._size)))
        self._prepare()

    def _updates_per_level(self, phase: int) -> float:
        """The phase's length over Λ, the log of one over each estimate's share of `delta`."""
        return _length(phase) / math.log(2 * self._size * phase * (phase + 1) / self._delta)

    def _radius(self, phase: int) -> float:
        shrinkage = self._updates_per_level(phase) ** (self._alpha - 1)
        return self._scale * _RADIUS_TERMS * self._unit * shrinkage

    def _pick(self) -> int:
        ends = self._phase.design.cumsum()
        return int(ends.searchsorted(self._rng.random() * ends[-1], side="right"))

    def _observe(self, arm: int, loss: float) -> None:
        phase, features = self._phase, self._features
        limit = self._unit * self._updates_per_level(phase.number) ** self._alpha
        phase.totals += (features @ (phase.inverse @ features[arm]) * loss).clip(-limit, limit)
        if self._updates == _length(phase.number + 1) - _FIRST_PHASE:
            self._eliminate()

    def _eliminate(self) -> None:
        phase = self._phase
        means = phase.totals / _length(phase.number)
        phase.survivors &= means <= means[phase.survivors].min() + 2 * self._radius(phase.number)
        phase.design, phase.inverse = _optimal_design(self._features, phase.survivors)
        phase.number += 1
        phase.totals = np.zeros(self._size)

    def _own_bound(self, updates: int, delta: float) -> float:
        largest_gap = 2 * self._largest_mean
        if delta < self._delta:
            return largest_gap * updates
        total, gap, phase = 0.0, largest_gap, 1
        while updates > 0:
            total += gap * min(updates, _length(phase))
            updates -= _length(phase)
            gap = min(gap, 4 * self._radius(phase))
            phase += 1
        return total


def _length(phase: int) -> int:
    return _FIRST_PHASE << (phase - 1)


def _in_own_span(features: np.ndarray) -> np.ndarray:
    """The same actions in an orthonormal basis, where neither a unit nor a spare column counts."""
    basis = np.linalg.svd(features, full_matrices=False)[0]
    return basis[:, : np.linalg.matrix_rank(features)]


def _optimal_design(features: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Chances of the allowed actions under which each has a low leverage aᵀV⁺a, and V⁺.

    By Frank-Wolfe steps towards the action of the highest leverage.
    """
    design = allowed / allowed.sum()
    while True:
        # The root's pseudo-inverse keeps directions that squaring would round away.
        root = np.linalg.pinv(np.sqrt(design)[:, None] * features, rcond=1e-6)
        leverages = np.square(features @ root).sum(axis=1) * allowed
        rank, highest = round(design @ leverages), int(leverages.argmax())
        if leverages[highest] <= _DESIGN_SLACK * rank:
            return design, root @ root.T
        step = (leverages[highest] / rank - 1) / (leverages[highest] - 1)
        design *= 1 - step
        design[highest] += step
