"""Regret balancing: keep the experts' putative regrets level, and distrust those who exceed them.

All three are published for M = 1. With a larger budget the M experts next in line train, and the
first of them advises.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import Bound, Feedback
from mlcb_torch.schedulers._rival import AdviseFrom, Rival
from mlcb_torch.schedulers.protocol import Plan


def _width(updates: int, experts: int, delta: float) -> float:
    return math.sqrt(math.log(experts * max(1.0, math.log(updates)) / delta) / updates)


class _DataDriven(Rival):
    _saved = ("_coefficients", "_potentials", "_ceilings")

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
        self._coefficients, self._potentials = np.zeros(0), np.zeros(0)
        self._ceilings = np.zeros(0)
        """Mean plus width; infinite for the untried and the retired."""

    @abstractmethod
    def _rebalance(self, index: int, gap: float, root: float) -> None:
        """Set an expert's potential, given a floor under its gap to the best, and √n."""

    def _admitted(self, count: int) -> None:
        self._coefficients = np.append(self._coefficients, [self._min_coefficient] * count)
        self._potentials = np.append(self._potentials, np.zeros(count))  # The untried go first.
        self._ceilings = np.append(self._ceilings, np.full(count, np.inf))

    def _retired(self, index: int) -> None:
        self._ceilings[index] = np.inf

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        ledger, floors = self._ledger, {}
        for index in feedback:
            mean, updates = ledger.mean.item(index), ledger.updates.item(index)
            width = self._scale * _width(updates, len(self._candidates), ledger.delta)
            floors[index], self._ceilings[index] = mean - width, mean + width
        best = self._ceilings.item(self._ceilings.argmin())
        for index, floor in floors.items():
            self._rebalance(index, floor - best, math.sqrt(ledger.updates.item(index)))

    def _choose(self) -> Plan:
        train = self._lowest(self._potentials, self._slots)
        return self._planned(train, train[0])


class D3RB(_DataDriven):
    """Doubling data-driven regret balancing (Dann, Gentile and Pacchiano, 2024).

    Trains the lowest potential d·√n, and doubles an expert's d when its gap exceeds d/√n.
    The arguments are those of `ED2RB`.
    """

    def _rebalance(self, index: int, gap: float, root: float) -> None:
        if gap > self._coefficients.item(index) / root:
            self._coefficients[index] *= 2
        self._potentials[index] = self._coefficients.item(index) * root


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
        coefficient = self._coefficients[index] = max(self._min_coefficient, gap * root)
        last = max(self._potentials.item(index), self._min_coefficient)
        self._potentials[index] = min(max(coefficient * root, last), 2 * last)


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

    _saved = ("_regrets", "_floors", "_hopes")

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
        self._regrets = np.zeros(0)
        self._floors = np.zeros(0)
        """Mean less width; infinite for the untried and the retired."""
        self._hopes = np.zeros(0)
        """The floor less R(n)/n."""

    def _admitted(self, count: int) -> None:
        self._regrets = np.append(self._regrets, np.full(count, -np.inf))
        self._floors = np.append(self._floors, np.full(count, np.inf))
        self._hopes = np.append(self._hopes, np.full(count, -np.inf))

    def _retired(self, index: int) -> None:
        self._floors[index] = np.inf

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        ledger = self._ledger
        for index in feedback:
            updates = ledger.updates.item(index)
            width = self._scale * _width(updates, len(self._candidates), ledger.delta)
            regret = self._regrets[index] = self._regret_scale * self._regret(index)
            floor = self._floors[index] = ledger.mean.item(index) - width
            self._hopes[index] = floor - regret / updates

    def _choose(self) -> Plan:
        among = self._candidates
        missed_by = np.maximum(self._hopes[among] - self._floors.min(), 0)
        train = among[np.lexsort((self._regrets[among], missed_by))[: self._slots]].tolist()
        return self._planned(train, train[0])
