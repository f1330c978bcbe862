"""Drift mode: drops the ledger's evidence as it ages, and all of it when the served loss rises."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mlcb_torch.bounds import CurveForecast, Feedback
from mlcb_torch.bounds.base import Record
from mlcb_torch.schedulers._alarm import Watch, excess_after, new_watch
from mlcb_torch.schedulers.ledger import Ledger

THRESHOLD = 24.0
_LEAST_ROUNDS, _LEAST_UPDATES = 500, 60


@dataclass
class Memory:
    young: dict[int, Record] = field(default_factory=dict)
    """A second record for each expert that has trained since the last turnover."""
    young_updates: dict[int, int] = field(default_factory=dict)
    dropped: dict[int, int] = field(default_factory=dict)
    """The updates that each expert's record no longer covers."""
    stale: list[int] = field(default_factory=list)
    """Whose record is kept only for show, until its next update."""
    watch: Watch = field(default_factory=new_watch)
    since: int = 0
    """The round at which the records in use began."""
    turned: int = 0
    """The round of the last turnover."""

    def state_dict(self) -> dict[str, Any]:
        return copy.deepcopy(vars(self))

    def note(self, ledger: Ledger, feedback: Mapping[int, Feedback]) -> dict[int, Feedback]:
        """Take in a round before the ledger does, and return it as the ledger should have it."""
        recent = dict(feedback)
        for index, scores in feedback.items():
            if index in self.stale:
                self.stale.remove(index)
                self._replace(ledger, index, ledger.bound.new_record(), 0, 0)
            if scores.regret is not None:
                # The expert's U covers its whole life. Take the part that √n gives these updates.
                updates = ledger.updates.item(index) + 1
                part = updates / (updates + self.dropped.get(index, 0))
                scores = recent[index] = scores._replace(regret=scores.regret * math.sqrt(part))
            if index not in self.young:
                self.young[index], self.young_updates[index] = ledger.bound.new_record(), 0
            ledger.bound.update(self.young[index], scores, ledger.share(index))
            self.young_updates[index] += 1
        return recent

    def has_risen(self, served: float, feedback: Mapping[int, Feedback], threshold: float) -> bool:
        """Whether the served loss has. If so, the next turnover keeps no evidence at all."""
        variance = min((scores.variance for scores in feedback.values()), default=0.0)
        if math.isnan(served) or excess_after(self.watch, served, variance) <= threshold:
            return False
        self.watch, self.young, self.young_updates = new_watch(), {}, {}
        return True

    def turn_over(self, ledger: Ledger, active: list[int], rounds: int) -> None:
        self.since, self.turned = self.turned if self.young else rounds, rounds
        for index in active:
            if index in self.young:
                updates = self.young_updates[index]
                if (regret := ledger.regrets[index]) is not None:
                    ledger.regrets[index] = regret * math.sqrt(updates / ledger.updates.item(index))
                self._replace(ledger, index, self.young[index], updates, rounds - self.since)
                ledger.refresh(index)
            elif ledger.updates[index] and index not in self.stale:
                self.stale.append(index)
        self.young, self.young_updates = {}, {}

    def forget(self, index: int) -> None:
        for each in (self.young, self.young_updates, self.dropped):
            each.pop(index, None)
        self.stale = [other for other in self.stale if other != index]

    def _replace(
        self, ledger: Ledger, index: int, young: Record, updates: int, rounds: int
    ) -> None:
        if isinstance(ledger.bound, CurveForecast):
            ledger.bound.succeed(young, ledger.records[index], rounds)
        self.dropped[index] = self.dropped.get(index, 0) + ledger.updates.item(index) - updates
        ledger.records[index], ledger.updates[index] = young, updates


def usual_span(experts: int, budget: int) -> float:
    """The rounds between turnovers: enough for a race to be finished."""
    return max(_LEAST_ROUNDS, _LEAST_UPDATES * experts / budget)
