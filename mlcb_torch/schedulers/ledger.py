"""Each expert's counts and interval, kept the same way for every scheduler."""

import copy
from typing import TypedDict

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds.base import UNTRIED, Bound, Feedback, Interval, Record


class LedgerState(TypedDict):
    bound: str
    founders: int
    admitted: int
    records: dict[int, Record]
    regrets: dict[int, float | None]
    updates: dict[int, int]
    active: list[int]


class Ledger:
    """Arrays by expert index. Recording an update recomputes that expert's interval alone."""

    def __init__(self, bound: Bound, delta: float) -> None:
        if not isinstance(bound, Bound):
            raise TypeError(f"bound must be an instance from mlcb_torch.bounds, got {bound!r}.")
        self.bound = bound
        self.delta = number("delta", delta, 0, 1)
        self.founders = 0
        """How many experts were there before the first round."""
        self.records: dict[int, Record] = {}
        """Of the experts that have not been forgotten."""
        self.regrets: dict[int, float | None] = {}
        self.active = np.zeros(0, dtype=bool)
        self.updates = np.zeros(0, dtype=np.int64)
        self.lcb, self.mean, self.ucb = np.zeros((3, 0))
        self.owed: set[int] = set()
        """Those whom the bound wants trained whatever their LCB."""

    def __len__(self) -> int:
        """How many were ever admitted."""
        return len(self.active)

    def admit(self, count: int) -> None:
        if self.founders == len(self) and not self.updates.any():
            self.founders += count
        for index in range(len(self), len(self) + count):
            self.records[index], self.regrets[index] = self.bound.new_record(), None
        self.active = np.append(self.active, np.ones(count, dtype=bool))
        self.updates = np.append(self.updates, np.zeros(count, dtype=np.int64))
        self.refresh_all()

    def forget(self, index: int) -> None:
        del self.records[index], self.regrets[index]

    def share(self, index: int) -> float:
        """An expert's part of δ: an equal split among all who were ever admitted.

        The j-th latecomer gets a further 1/(j(j+1)), so that all shares ever in force sum to at
        most δ(1 + 1/K), however many experts come and go.
        """
        late = index - self.founders + 1
        return self.delta / len(self.active) / (late * (late + 1) if late > 0 else 1)

    def record(self, index: int, feedback: Feedback) -> None:
        self.updates[index] += 1
        self.regrets[index] = feedback.regret
        self.bound.update(self.records[index], feedback, self.share(index))
        self.refresh(index)

    def refresh(self, index: int) -> None:
        """Recompute an expert's interval from its record."""
        interval, bound = UNTRIED, self.bound
        self.owed.discard(index)
        if updates := self.updates.item(index):
            record = self.records[index]
            delta = self.share(index) if bound.splits_delta else self.delta
            interval = bound.interval(record, updates, self.regrets[index], delta)
            if bound.is_owed(record) and self.active.item(index):
                self.owed.add(index)
        self.lcb[index], self.mean[index], self.ucb[index] = interval

    def interval(self, index: int) -> Interval:
        return Interval(self.lcb.item(index), self.mean.item(index), self.ucb.item(index))

    def state_dict(self) -> LedgerState:
        return {
            "bound": _name(type(self.bound).__name__),
            "founders": self.founders,
            "admitted": len(self),
            "records": copy.deepcopy(self.records),
            "regrets": dict(self.regrets),
            "updates": {index: self.updates.item(index) for index in self.records},
            "active": np.flatnonzero(self.active).tolist(),
        }

    def load_state_dict(self, state: LedgerState) -> None:
        if _name(state["bound"]) != (bound := _name(type(self.bound).__name__)):
            raise ValueError(
                f"The state was saved with the bound {state['bound']}, but this scheduler uses "
                f"{bound}. Build the scheduler as it was when the state was saved."
            )
        self.founders, self.regrets = state["founders"], dict(state["regrets"])
        self.records = self.completed(state["records"])
        self.active = np.zeros(state["admitted"], dtype=bool)
        self.updates = np.zeros(state["admitted"], dtype=np.int64)
        self.active[state["active"]] = True
        self.updates[list(state["updates"])] = list(state["updates"].values())
        self.refresh_all()

    def completed(self, saved: dict[int, Record]) -> dict[int, Record]:
        """Copies of saved records, of which a migrated one may lack some keys."""
        return {i: self.bound.new_record() | copy.deepcopy(record) for i, record in saved.items()}

    def refresh_all(self) -> None:
        self.lcb, self.mean, self.ucb = np.repeat(np.array(UNTRIED)[:, None], len(self), axis=1)
        self.owed = set()
        for index in self.records:
            self.refresh(index)


def _name(bound: str) -> str:
    return "CurveForecast" if bound == "LearningCurve" else bound
