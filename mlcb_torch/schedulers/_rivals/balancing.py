"""Regret balancing: keep the experts' putative regrets level, and distrust those who exceed them.

All three are published for M = 1. With a larger budget the M experts next in line train, and the
first of them advises.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import Bound, Feedback
from mlcb_torch.schedulers._rivals.rival import AdviseFrom, Rival
from mlcb_torch.schedulers.protocol import Plan
from mlcb_torch.schedulers.state import RuleState, no_floats, saved_as


def _width(updates: int, experts: int, delta: float) -> float:
    return math.sqrt(math.log(experts * max(1.0, math.log(updates)) / delta) / updates)


@dataclass
class _Potentials(RuleState):
    coefficients: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_coefficients"))
    potentials: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_potentials"))
    ceilings: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_ceilings"))
    """Mean plus width; infinite for the untried and the retired."""


class _DataDriven(Rival):
    _state: _Potentials
    _state_type = _Potentials

    def __init__(
        self,
        *,
        scale: float = 1.0,
        min_coefficient: float = 1.0,
        delta: float = 0.01,
        advise_from: AdviseFrom = "training",
        bound: Bound | None = None,
    ) -> None:
        super().__init__(advise_from, bound, delta)
        self._scale = number("scale", scale, closed=True)
        self._min_coefficient = number("min_coefficient", min_coefficient)

    @abstractmethod
    def _rebalance(self, index: int, gap: float, root: float) -> None:
        """Set an expert's potential, given a floor under its gap to the best, and √n."""

    def _admitted(self, count: int) -> None:
        state = self._state
        state.coefficients = np.append(state.coefficients, [self._min_coefficient] * count)
        state.potentials = np.append(state.potentials, np.zeros(count))  # The untried go first.
        state.ceilings = np.append(state.ceilings, np.full(count, np.inf))

    def _retired(self, index: int) -> None:
        self._state.ceilings[index] = np.inf

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        ledger, floors = self._ledger, {}
        for index in feedback:
            mean, updates = ledger.mean.item(index), ledger.updates.item(index)
            width = self._scale * _width(updates, len(self._candidates), ledger.delta)
            floors[index], self._state.ceilings[index] = mean - width, mean + width
        best = self._state.ceilings.item(self._state.ceilings.argmin())
        for index, floor in floors.items():
            self._rebalance(index, floor - best, math.sqrt(ledger.updates.item(index)))

    def _choose(self) -> Plan:
        train = self._lowest(self._state.potentials, self._slots)
        return self._planned(train, train[0])


class D3RB(_DataDriven):
    """Doubling data-driven regret balancing (Dann, Gentile and Pacchiano, 2024).

    Trains the lowest potential d·√n, and doubles an expert's d when its gap exceeds d/√n.
    The arguments are those of `ED2RB`.
    """

    def _rebalance(self, index: int, gap: float, root: float) -> None:
        state = self._state
        if gap > state.coefficients.item(index) / root:
            state.coefficients[index] *= 2
        state.potentials[index] = state.coefficients.item(index) * root


class ED2RB(_DataDriven):
    """Estimating data-driven regret balancing (Dann, Gentile and Pacchiano, 2024).

    Trains the lowest potential, which follows d·√n with d = gap·√n, never falls and at most doubles
    in a step.

    Args:
        scale: c, which multiplies the confidence width. The M-LCB paper's experiment has 0.1.
        min_coefficient: d_min. The smaller it is, the more a gap counts.
        delta: The δ in the width.
        advise_from: `"training"` as published, or `"pool"` to serve the lowest UCB.
        bound: Gives the means and the leaderboard's intervals.
    """

    def _rebalance(self, index: int, gap: float, root: float) -> None:
        coefficient = self._state.coefficients[index] = max(self._min_coefficient, gap * root)
        last = max(self._state.potentials.item(index), self._min_coefficient)
        self._state.potentials[index] = min(max(coefficient * root, last), 2 * last)


@dataclass
class _Claims(RuleState):
    regrets: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_regrets"))
    floors: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_floors"))
    """Mean less width; infinite for the untried and the retired."""
    best_cases: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_hopes"))
    """The floor less R(n)/n."""


class DynamicBalancing(Rival):
    """Dynamic Balancing (Cutkosky et al., 2021), with unit scales and no biases.

    Trains the lowest stated regret R(n) among the experts whose mean that regret can still explain.
    The others may return. Slots that are left over go to those who missed by the least.

    Args:
        scale: c, which multiplies the confidence width.
        regret_scale: R(n) is this times the expert's U(n), which is √n unless it states one.
        delta: The δ in the width and in U.
        advise_from: `"training"` as published, or `"pool"` to serve the lowest UCB.
        bound: Gives the means and the leaderboard's intervals.
    """

    _state: _Claims
    _state_type = _Claims

    def __init__(
        self,
        *,
        scale: float = 1.0,
        regret_scale: float = 1.0,
        delta: float = 0.01,
        advise_from: AdviseFrom = "training",
        bound: Bound | None = None,
    ) -> None:
        super().__init__(advise_from, bound, delta)
        self._scale = number("scale", scale, closed=True)
        self._regret_scale = number("regret_scale", regret_scale)

    def _admitted(self, count: int) -> None:
        state = self._state
        state.regrets = np.append(state.regrets, np.full(count, -np.inf))
        state.floors = np.append(state.floors, np.full(count, np.inf))
        state.best_cases = np.append(state.best_cases, np.full(count, -np.inf))

    def _retired(self, index: int) -> None:
        self._state.floors[index] = np.inf

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        ledger = self._ledger
        for index in feedback:
            updates = ledger.updates.item(index)
            width = self._scale * _width(updates, len(self._candidates), ledger.delta)
            regret = self._state.regrets[index] = self._regret_scale * self._regret(index)
            floor = self._state.floors[index] = ledger.mean.item(index) - width
            self._state.best_cases[index] = floor - regret / updates

    def _choose(self) -> Plan:
        among = self._candidates
        missed_by = np.maximum(self._state.best_cases[among] - self._state.floors.min(), 0)
        train = among[np.lexsort((self._state.regrets[among], missed_by))[: self._slots]].tolist()
        return self._planned(train, train[0])
