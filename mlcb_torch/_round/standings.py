"""Joins the experts' names to the scheduler's indices, and remembers who failed."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from mlcb_torch.bounds import Feedback
from mlcb_torch.results import Row
from mlcb_torch.schedulers import Scheduler
from mlcb_torch.schedulers.protocol import SizeAware

log = logging.getLogger("mlcb_torch")


class AllExpertsFailedError(RuntimeError):
    """No expert is left to train or to advise."""


class StandingsState(TypedDict):
    names: list[str]
    index: dict[str, int]
    updates: list[int]
    failures: dict[str, str]
    scheduler: dict[str, Any]


class Standings:
    def __init__(self, names: list[str], budget: int, scheduler: Scheduler) -> None:
        scheduler.start(len(names), budget)
        self._scheduler = scheduler
        self._size_aware = scheduler if isinstance(scheduler, SizeAware) else None
        self._names = list(names)
        """By index, those that were removed included."""
        self._index = {name: index for index, name in enumerate(names)}
        self._updates = [0] * len(names)
        self._failures: dict[str, str] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def names(self) -> list[str]:
        return list(self._index)

    def is_active(self, name: str) -> bool:
        return name in self._index and name not in self._failures

    def add(self, name: str) -> None:
        self._scheduler.add()
        self._index[name] = len(self._names)
        self._names.append(name)
        self._updates.append(0)

    def remove(self, name: str) -> None:
        index = self._find(name)
        if self._failures.pop(name, None) is None:
            if self.ranking() == [name]:
                raise ValueError(f"{name!r} is the last active expert. Add another one first.")
            self._scheduler.retire(index)
        del self._index[name]

    def fail(self, name: str, reason: str) -> None:
        if self.is_active(name):
            self._failures[name] = reason
            self._scheduler.retire(self._index[name])
            log.warning("The expert %r failed and is set aside: %s", name, reason)

    def plan(self) -> tuple[tuple[str, ...], str]:
        """Who trains and who advises."""
        train, advisor = self._scheduler.plan()
        if not train:
            reasons = "; ".join(f"{name!r}: {why}" for name, why in self._failures.items())
            raise AllExpertsFailedError(
                f"All experts have failed. Add a working one to go on. ({reasons[:2000]})"
            )
        return tuple([self._names[index] for index in train]), self._names[advisor]

    def ranking(self) -> list[str]:
        return [self._names[index] for index in self._scheduler.ranking()]

    def advisors(self, count: int) -> list[str]:
        """The advisor, then the best of the others that have been trained, `count` in all."""
        _, advisor = self.plan()
        if count == 1:
            return [advisor]
        tried = (self._names[i] for i in self._scheduler.ranking() if self._updates[i])
        return [advisor, *(name for name in tried if name != advisor)][:count]

    def unsized(self, names: Sequence[str]) -> list[str]:
        """Those of them whose size the scheduler is waiting for."""
        if (scheduler := self._size_aware) is None:
            return []
        return [name for name in names if scheduler.wants_size(self._index[name])]

    def tell_sizes(self, sizes: Mapping[str, int]) -> None:
        assert self._size_aware is not None
        for name, size in sizes.items():
            self._size_aware.tell_size(self._index[name], size)

    def regret_request(self, name: str) -> tuple[int, float]:
        """The n and δ for this expert's U, once its next update is done."""
        index = self._index[name]
        return self._updates[index] + 1, self._scheduler.regret_delta(index)

    def record(self, feedback: Mapping[str, Feedback], served: float) -> None:
        by_index = {self._index[name]: scores for name, scores in feedback.items()}
        self._scheduler.observe(by_index, served)
        for index in by_index:
            self._updates[index] += 1

    def row(self, name: str) -> Row:
        index = self._find(name)
        lcb, mean, ucb = self._scheduler.interval(index)
        if (reason := self._failures.get(name)) is not None:
            return Row(name, self._updates[index], mean, lcb, ucb, "failed", reason)
        return Row(name, self._updates[index], mean, lcb, ucb, "active")

    def leaderboard(self) -> list[Row]:
        return [self.row(name) for name in (*self.ranking(), *self._failures)]

    def state_dict(self) -> StandingsState:
        return {
            "names": list(self._names),
            "index": dict(self._index),
            "updates": list(self._updates),
            "failures": dict(self._failures),
            "scheduler": self._scheduler.state_dict(),
        }

    def load_state_dict(self, state: StandingsState) -> None:
        if state["index"].keys() != self._index.keys():
            missing = sorted(state["index"].keys() - self._index.keys())
            extra = sorted(self._index.keys() - state["index"].keys())
            raise ValueError(
                f"The pool has changed since the state was saved (missing: {missing}, new: "
                f"{extra}). Load it into the same pool, then add or remove experts."
            )
        self._scheduler.load_state_dict(state["scheduler"])
        self._names, self._index = list(state["names"]), dict(state["index"])
        self._updates, self._failures = list(state["updates"]), dict(state["failures"])

    def _find(self, name: str) -> int:
        if name not in self._index:
            raise KeyError(f"There is no expert {name!r}. The pool has {self.names()}.")
        return self._index[name]
