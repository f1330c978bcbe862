"""M-LCB for a world that changes."""

import math
from collections.abc import Mapping

import numpy as np

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.bounds import Bound, Feedback
from mlcb_torch.bounds.base import Record
from mlcb_torch.schedulers._alarm import excess_after, new_watch
from mlcb_torch.schedulers.mlcb import MLCB
from mlcb_torch.schedulers.protocol import Plan

_LEAST_ROUNDS, _LEAST_UPDATES = 500, 60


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

    _saved = ("_young", "_young_updates", "_all_updates", "_stale", "_watch", "_since", "_turned")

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
        self._young: list[Record] = []
        """A second record for each expert, begun at the last turnover and used from the next."""
        self._young_updates = np.zeros(0, dtype=np.int64)
        self._all_updates = np.zeros(0, dtype=np.int64)
        self._stale = np.zeros(0, dtype=bool)
        """Whose record is kept only for show, until its next update."""
        self._watch = new_watch()
        self._since = 0
        """The round at which the records in use began."""
        self._turned = 0
        """The round of the last turnover."""

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        ledger, recent = self._ledger, {}
        for index, scores in feedback.items():
            if self._stale[index]:
                self._stale[index] = False
                ledger.records[index], ledger.updates[index] = ledger.bound.new_record(), 0
            self._all_updates[index] += 1
            if scores.regret is not None:
                # The expert's U covers its whole life. Take the part that √n gives these updates.
                part = (ledger.updates.item(index) + 1) / self._all_updates.item(index)
                scores = scores._replace(regret=scores.regret * math.sqrt(part))
            ledger.bound.update(self._young[index], scores, ledger.share(index))
            self._young_updates[index] += 1
            recent[index] = scores
        super().observe(recent, served)

    def ranking(self) -> list[int]:
        unproven = self._stale | (self._ledger.updates == 0)
        return sorted(super().ranking(), key=unproven.item)

    def _span(self) -> float:
        fair = _LEAST_UPDATES * len(self._candidates) / self._budget
        return max(_LEAST_ROUNDS, fair) if self._memory is None else self._memory

    def _rounds_covered(self) -> int:
        return self._rounds - self._since

    def _admitted(self, count: int) -> None:
        super()._admitted(count)
        self._young += [self._ledger.bound.new_record() for _ in range(count)]
        self._young_updates = np.append(self._young_updates, [0] * count)
        self._all_updates = np.append(self._all_updates, [0] * count)
        self._stale = np.append(self._stale, [False] * count)

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        super()._learn(feedback, served)
        if excess_after(self._watch, served) > self._threshold:
            self._watch = new_watch()
            self._young_updates[:], self._turned = 0, self._rounds
            self._turn_over()
        elif self._rounds - self._turned >= self._span():
            self._turn_over()

    def _turn_over(self) -> None:
        ledger = self._ledger
        for index in self._candidates.tolist():
            if updates := self._young_updates.item(index):
                if (regret := ledger.regrets[index]) is not None:
                    ledger.regrets[index] = regret * math.sqrt(updates / ledger.updates.item(index))
                ledger.records[index], ledger.updates[index] = self._young[index], updates
                ledger.refresh(index)
            else:
                self._stale[index] = ledger.updates[index] > 0
            self._young[index] = ledger.bound.new_record()
        self._young_updates[:] = 0
        self._since, self._turned = self._turned, self._rounds

    def _choose(self) -> Plan:
        stale = self._stale
        if not stale[self._candidates].any():
            return super()._choose()
        advisor = self.ranking()[0]
        train = self._lowest(np.where(stale, -np.inf, self._ledger.lcb), self._slots)
        if stale[advisor] and advisor not in train:
            train[-1] = advisor  # Or the first to be looked at would take over unopposed.
        return Plan(tuple(sorted(train)), advisor)
