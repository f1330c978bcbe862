"""Each expert's counts and interval, kept the same way for every scheduler."""

import copy
from typing import TypedDict

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds.base import UNTRIED, Bound, Feedback, Interval, Record


class LedgerState(TypedDict):
    bound: str
    founders: int
    records: list[Record]
    regrets: list[float | None]
    active: list[bool]
    updates: list[int]


class Ledger:
    """Arrays by expert index. Recording an update recomputes that expert's interval alone."""

    def __init__(self, bound: Bound, delta: float) -> None:
        if not isinstance(bound, Bound):
            raise TypeError(f"bound must be an instance from mlcb_torch.bounds, got {bound!r}.")
        self.bound = bound
        self.delta = number("delta", delta, 0, 1)
        self.founders = 0
        """How many experts were there before the first round."""
        self.records: list[Record] = []
        self.regrets: list[float | None] = []
        self.active = np.zeros(0, dtype=bool)
        self.updates = np.zeros(0, dtype=np.int64)
        self.lcb, self.mean, self.ucb = np.zeros((3, 0))
        self.owed: set[int] = set()
        """Those whom the bound wants trained whatever their LCB."""

    def __len__(self) -> int:
        return len(self.records)

    def admit(self, count: int) -> None:
        if not self.updates.any():
            self.founders += count
        self.records += [self.bound.new_record() for _ in range(count)]
        self.regrets += [None] * count
        self.active = np.append(self.active, np.ones(count, dtype=bool))
        self.updates = np.append(self.updates, np.zeros(count, dtype=np.int64))
        self.refresh_all()

    def share(self, index: int) -> float:
        """An expert's part of δ: an equal split among all who were ever admitted.

        The j-th latecomer gets a further 1/(j(j+1)), so that all shares ever in force sum to at
        most δ(1 + 1/K), however many experts come and go.
        """
        late = index - self.founders + 1
        return self.delta / len(self.records) / (late * (late + 1) if late > 0 else 1)

    def record(self, index: int, feedback: Feedback) -> None:
        self.updates[index] += 1
        self.regrets[index] = feedback.regret
        self.bound.update(self.records[index], feedback, self.share(index))
        self.refresh(index)

    def refresh(self, index: int) -> None:
        """Recompute an expert's interval from its record."""
        interval = UNTRIED
        self.owed.discard(index)
        if updates := self.updates.item(index):
            record, regret = self.records[index], self.regrets[index]
            interval = self.bound.interval(record, updates, regret, self.share(index))
            if self.bound.is_owed(record):
                self.owed.add(index)
        self.lcb[index], self.mean[index], self.ucb[index] = interval

    def interval(self, index: int) -> Interval:
        return Interval(self.lcb.item(index), self.mean.item(index), self.ucb.item(index))

    def state_dict(self) -> LedgerState:
        return {
            "bound": type(self.bound).__name__,
            "founders": self.founders,
            "records": copy.deepcopy(self.records),
            "regrets": list(self.regrets),
            "active": self.active.tolist(),
            "updates": self.updates.tolist(),
        }

    def load_state_dict(self, state: LedgerState) -> None:
        if state["bound"] != (bound := type(self.bound).__name__):
            raise ValueError(
                f"The state was saved with the bound {state['bound']}, but this scheduler uses "
                f"{bound}. Build the scheduler as it was when the state was saved."
            )
        self.founders = state["founders"]
        self.records = copy.deepcopy(state["records"])
        self.regrets = list(state["regrets"])
        self.active = np.array(state["active"], dtype=bool)
        self.updates = np.array(state["updates"], dtype=np.int64)
        self.refresh_all()

    def refresh_all(self) -> None:
        self.lcb, self.mean, self.ucb = np.empty((3, len(self)))
        self.owed = set()
        for index in range(len(self)):
            self.refresh(index)
