"""Successive halving on a stream."""

import math
from dataclasses import dataclass, field

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import Bound, RecentMean
from mlcb_torch.schedulers._rivals.rival import checked_horizon, doubled_past
from mlcb_torch.schedulers.base import BaseScheduler
from mlcb_torch.schedulers.protocol import Plan
from mlcb_torch.schedulers.state import RuleState, no_flags, saved_as


@dataclass
class _Bracket(RuleState):
    survives: np.ndarray = field(default_factory=no_flags, metadata=saved_as("_survives"))
    rung: float = field(default=1.0, metadata=saved_as("_rung"))
    """The updates that every survivor must have before the next cut."""


class SuccessiveHalving(BaseScheduler):
    """Trains the survivors in turn up to a rung, keeps the best part, and stops cutting at M.

    The survivor with the lowest UCB advises. An expert that is added catches up to the rung and is
    then judged with the survivors; one that fails is replaced by the best of those cut.

    Args:
        horizon: The run's length in rounds. If None, the race is first planned for 1,024 rounds
            and is opened to all again whenever that guess has to double.
        reduction: A cut keeps one in `reduction`, and each rung is that many times the last.
        search_share: The part of the horizon that is spent before the last cut.
        bound: Gives the means that a cut compares. `RecentMean()` unless given.
    """

    _state: _Bracket
    _state_type = _Bracket

    def __init__(
        self,
        *,
        horizon: int | None = None,
        reduction: float = 2.0,
        search_share: float = 0.3,
        bound: Bound | None = None,
    ) -> None:
        super().__init__(bound=RecentMean() if bound is None else bound)
        self._horizon = checked_horizon(horizon)
        self._reduction = number("reduction", reduction, 1)
        self._search_share = number("search_share", search_share, 0, 1, closed=True)

    def ranking(self) -> list[int]:
        return sorted(super().ranking(), key=lambda index: not self._state.survives[index])

    def _admitted(self, count: int) -> None:
        self._state.survives = np.append(self._state.survives, np.ones(count, dtype=bool))
        if not self._rounds:
            self._open_race()

    def _retired(self, index: int) -> None:
        self._state.survives[index] = False
        self._state.survives[self.ranking()[: self._slots]] = True

    def _learn(self, feedback: object, served: float) -> None:
        state = self._state
        if self._horizon is None and doubled_past(None, self._rounds - 1) == self._rounds:
            self._open_race()
        survivors = np.flatnonzero(state.survives)
        if len(survivors) > self._slots and self._ledger.updates[survivors].min() >= state.rung:
            kept = self._kept(len(survivors))
            worst = self._ledger.mean[survivors].argsort(kind="stable")[kept:]
            state.survives[survivors[worst]] = False
            if kept > self._slots:
                state.rung *= self._reduction

    def _choose(self) -> Plan:
        survivors = np.flatnonzero(self._state.survives)
        behind = self._ledger.updates[survivors].argsort(kind="stable")[: self._slots]
        leader = survivors.item(self._ledger.ucb[survivors].argmin())
        return Plan(tuple(sorted(survivors[behind].tolist())), leader)

    def _kept(self, size: int) -> int:
        return max(self._slots, min(size - 1, math.ceil(size / self._reduction)))

    def _open_race(self) -> None:
        """Let everyone in, with a first rung at which the whole race costs its share."""
        self._state.survives = self._ledger.active.copy()
        size, cost, rung, reached = len(self._candidates), 0.0, 1.0, 0.0
        while size > self._slots:
            cost += size * (rung - reached)
            size, rung, reached = self._kept(size), rung * self._reduction, rung
        steps = self._search_share * doubled_past(self._horizon, self._rounds) * self._slots
        self._state.rung = max(1.0, steps / cost if cost else steps / self._slots)
