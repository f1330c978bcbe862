"""M-LCB for a world that changes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.bounds import Bound, Feedback
from mlcb_torch.bounds.base import Record
from mlcb_torch.schedulers._alarm import Watch, excess_after, new_watch
from mlcb_torch.schedulers.mlcb import MLCB
from mlcb_torch.schedulers.protocol import Plan
from mlcb_torch.schedulers.state import RuleState, no_counts, no_flags, saved_as

_LEAST_ROUNDS, _LEAST_UPDATES = 500, 60


@dataclass
class _Memory(RuleState):
    young: list[Record] = field(default_factory=list, metadata=saved_as("_young"))
    """A second record for each expert, begun at the last turnover and used from the next."""
    young_updates: np.ndarray = field(
        default_factory=no_counts, metadata=saved_as("_young_updates")
    )
    all_updates: np.ndarray = field(default_factory=no_counts, metadata=saved_as("_all_updates"))
    stale: np.ndarray = field(default_factory=no_flags, metadata=saved_as("_stale"))
    """Whose record is kept only for show, until its next update."""
    watch: Watch = field(default_factory=new_watch, metadata=saved_as("_watch"))
    since: int = field(default=0, metadata=saved_as("_since"))
    """The round at which the records in use began."""
    turned: int = field(default=0, metadata=saved_as("_turned"))
    """The round of the last turnover."""


class Drift(MLCB):
    """`MLCB()` on recent evidence only. It carries no guarantee.

    An expert whose evidence has gone is treated as new, but keeps its weights. So it gets a
    newcomer's patience, a run of updates in which to catch up, and not merely one look.

    Args:
        memory: Evidence is dropped when it is between `memory` and twice that many rounds old.
            If None, it is 500, or 60·K/M if that is more, so that a race can be finished.
        threshold: All evidence is dropped at once when the served loss has risen by this many
            standard deviations, summed over rounds. None turns that off.
        delta: As for `MLCB`.
        bound: As for `MLCB`.
    """

    _state: _Memory
    _state_type = _Memory
    _drifts = True

    def __init__(
        self,
        *,
        memory: int | None = None,
        threshold: float | None = 24.0,
        delta: float = 0.05,
        bound: Bound | None = None,
    ) -> None:
        super().__init__(delta=delta, bound=bound)
        self._memory = None if memory is None else whole_number("memory", memory)
        self._threshold = math.inf if threshold is None else number("threshold", threshold)

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        state = self._state
        ledger, recent = self._ledger, {}
        for index, scores in feedback.items():
            if state.stale[index]:
                state.stale[index] = False
                ledger.records[index], ledger.updates[index] = ledger.bound.new_record(), 0
            state.all_updates[index] += 1
            if scores.regret is not None:
                # The expert's U covers its whole life. Take the part that √n gives these updates.
                part = (ledger.updates.item(index) + 1) / state.all_updates.item(index)
                scores = scores._replace(regret=scores.regret * math.sqrt(part))
            ledger.bound.update(state.young[index], scores, ledger.share(index))
            state.young_updates[index] += 1
            recent[index] = scores
        super().observe(recent, served)

    def ranking(self) -> list[int]:
        unproven = self._state.stale | (self._ledger.updates == 0)
        return sorted(super().ranking(), key=unproven.item)

    def _span(self) -> float:
        fair = _LEAST_UPDATES * len(self._candidates) / self._budget
        return max(_LEAST_ROUNDS, fair) if self._memory is None else self._memory

    def _age(self, index: int) -> int:
        return self._state.all_updates.item(index)

    def _rounds_covered(self) -> int:
        return self._rounds - self._state.since

    def _admitted(self, count: int) -> None:
        state = self._state
        super()._admitted(count)
        state.young += [self._ledger.bound.new_record() for _ in range(count)]
        state.young_updates = np.append(state.young_updates, [0] * count)
        state.all_updates = np.append(state.all_updates, [0] * count)
        state.stale = np.append(state.stale, [False] * count)

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        state = self._state
        super()._learn(feedback, served)
        if excess_after(state.watch, served) > self._threshold:
            state.watch = new_watch()
            state.young_updates[:], state.turned = 0, self._rounds
            self._turn_over()
        elif self._rounds - state.turned >= self._span():
            self._turn_over()

    def _turn_over(self) -> None:
        state = self._state
        ledger = self._ledger
        for index in self._candidates.tolist():
            if updates := state.young_updates.item(index):
                if (regret := ledger.regrets[index]) is not None:
                    ledger.regrets[index] = regret * math.sqrt(updates / ledger.updates.item(index))
                young, covered = state.young[index], self._rounds - state.turned
                if self._race_bound is not None:
                    self._race_bound.succeed(young, ledger.records[index], covered)
                ledger.records[index], ledger.updates[index] = young, updates
                ledger.refresh(index)
            else:
                state.stale[index] = ledger.updates[index] > 0
            state.young[index] = ledger.bound.new_record()
        state.young_updates[:] = 0
        state.since, state.turned = state.turned, self._rounds

    def _choose(self) -> Plan:
        stale = self._state.stale
        if not stale[self._candidates].any():
            return super()._choose()
        advisor = self.ranking()[0]
        train = self._lowest(np.where(stale, -np.inf, self._ledger.lcb), self._slots)
        if stale[advisor] and advisor not in train:
            train[-1] = advisor  # Or the first to be looked at would take over unopposed.
        return Plan(tuple(sorted(train)), advisor)
