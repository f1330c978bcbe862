"""Joins the experts' names to the scheduler's indices, and remembers who failed."""

import logging
import math
import threading
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

from mlcb_torch.bounds import Feedback
from mlcb_torch.results import Row
from mlcb_torch.schedulers import AdviceAware, Forecasting, Scheduler, SizeAware, SwapAware

log = logging.getLogger("mlcb_torch")

_NO_FORECAST = (math.nan,) * 3


class AllExpertsFailedError(RuntimeError):
    """No expert is left to train or to advise."""


def all_failed(reasons: Mapping[str, str], *, for_good: bool) -> AllExpertsFailedError:
    listed = "; ".join(f"{name!r}: {why}" for name, why in reasons.items())
    if for_good:
        message = "All experts have failed. Add a working one to go on."
    else:
        message = "All experts failed to answer this batch. Those not retired will be tried again."
    return AllExpertsFailedError(f"{message} ({listed[:2000]})")


class MishapState(TypedDict):
    """An expert's failures since it last trained without one."""

    count: int
    is_recent: bool
    """Whether one came in the round that is under way. A round counts once."""
    reason: str


class StandingsState(TypedDict):
    names: list[str]
    index: dict[str, int]
    updates: list[int]
    failures: dict[str, str]
    mishaps: dict[str, MishapState]
    scheduler: dict[str, Any]


class History(NamedTuple):
    """What blame needs to know of an expert."""

    has_trained: bool
    mishaps: int
    others: list[str]
    """The other active experts, best first."""


class Standings:
    """`advisors` and `history` may be called from any thread. The others must take turns.

    `kept` is how many experts stay at hand, if the others are parked.
    """

    def __init__(
        self, names: list[str], budget: int, scheduler: Scheduler, kept: int | None
    ) -> None:
        scheduler.start(len(names), budget)
        self._scheduler, self._kept = scheduler, kept
        self._size_aware = scheduler if isinstance(scheduler, SizeAware) else None
        self._forecasting = scheduler if isinstance(scheduler, Forecasting) else None
        self._advice_aware = scheduler if isinstance(scheduler, AdviceAware) else None
        self._names = list(names)
        """By index, those that were removed included."""
        self._index = {name: index for index, name in enumerate(names)}
        self._updates = [0] * len(names)
        self._failures: dict[str, str] = {}
        self._mishaps: dict[str, MishapState] = {}
        # Held only while these are written or read, so a prediction never waits for a step.
        self._lock = threading.RLock()
        self._announce_swaps()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def add(self, name: str) -> None:
        with self._lock:
            self._scheduler.add()
            self._index[name] = len(self._names)
            self._names.append(name)
            self._updates.append(0)

    def remove(self, name: str) -> None:
        with self._lock:
            index = self._find(name)
            if self._failures.pop(name, None) is None:
                if self.ranking() == [name]:
                    raise ValueError(f"{name!r} is the last active expert. Add another one first.")
                self._scheduler.retire(index)
            self._mishaps.pop(name, None)
            del self._index[name]

    def fail(self, name: str, reason: str, allowed: int) -> None:
        """Note a failure. The expert is retired once it has had `allowed` of them in a row."""
        with self._lock:
            if name not in self._index or name in self._failures:
                return
            earlier = self._mishaps.pop(name, MishapState(count=0, is_recent=False, reason=""))
            count = earlier["count"] + (not earlier["is_recent"])
            if count >= allowed:
                self._failures[name] = reason
                self._scheduler.retire(self._index[name])
                again = f" in {count} rounds running" if count > 1 else ""
                log.warning("The expert %r failed%s and is set aside: %s", name, again, reason)
                return
            self._mishaps[name] = MishapState(count=count, is_recent=True, reason=reason)
            if not earlier["count"]:
                log.warning(
                    "The expert %r sits out this batch and will be tried again: %s", name, reason
                )

    def history(self, name: str) -> History:
        with self._lock:
            has_trained = name in self._index and self._updates[self._index[name]] > 0
            mishaps = self._mishaps[name]["count"] if name in self._mishaps else 0
            return History(has_trained, mishaps, [n for n in self.ranking() if n != name])

    def nobody_coped(self) -> AllExpertsFailedError:
        reasons = {name: mishap["reason"] for name, mishap in self._mishaps.items()}
        return all_failed(reasons | self._failures, for_good=False)

    def plan(self) -> tuple[tuple[str, ...], str]:
        """Who trains and who advises."""
        train, advisor = self._scheduler.plan()
        if not train:
            raise all_failed(self._failures, for_good=True)
        return tuple([self._names[index] for index in train]), self._names[advisor]

    def ranking(self) -> list[str]:
        return [self._names[index] for index in self._scheduler.ranking()]

    def advisors(self, count: int, without: Collection[str]) -> list[str]:
        """The advisor, then the best of the others that have been trained, `count` in all."""
        with self._lock:
            _, advisor = self.plan()
            if count == 1 and advisor not in without:
                return [advisor]
            ranked = [n for n in dict.fromkeys((advisor, *self.ranking())) if n not in without]
            tried = (name for name in ranked[1:] if self._updates[self._index[name]])
            return [*ranked[:1], *tried][:count]

    def rivals(self) -> list[str] | None:
        if (rivals := getattr(self._scheduler, "rivals", None)) is None:
            return None
        return [self._names[index] for index in rivals()]

    def expect_end(self, rounds_left: float | None) -> None:
        if (expect := getattr(self._scheduler, "expect_end", None)) is not None:
            with self._lock:
                expect(rounds_left)

    def unsized(self, names: Sequence[str]) -> list[str]:
        """Those of them whose size the scheduler is waiting for."""
        if (scheduler := self._size_aware) is None:
            return []
        return [name for name in names if scheduler.wants_size(self._index[name])]

    def tell_sizes(self, sizes: Mapping[str, int]) -> None:
        assert self._size_aware is not None
        for name, size in sizes.items():
            self._size_aware.tell_size(self._index[name], size)

    def tell_advice(self, name: str, own: Feedback, advice: float) -> None:
        if self._advice_aware is not None:
            with self._lock:
                self._advice_aware.tell_advice(self._index[name], own, advice)

    def regret_request(self, name: str) -> tuple[int, float]:
        """The n and δ for this expert's U, once its next update is done."""
        index = self._index[name]
        return self._updates[index] + 1, self._scheduler.regret_delta(index)

    def record(
        self, feedback: Mapping[str, Feedback], served: float, failed: Mapping[str, tuple[str, int]]
    ) -> None:
        """End the round. `failed` has the arguments of `fail` for those whose steps went wrong."""
        by_index = {self._index[name]: scores for name, scores in feedback.items()}
        with self._lock:
            self._scheduler.observe(by_index, served)
            for index in by_index:
                self._updates[index] += 1
            for name, failure in failed.items():
                self.fail(name, *failure)
            for name, mishap in list(self._mishaps.items()):
                if name in feedback and not mishap["is_recent"]:
                    del self._mishaps[name]
                mishap["is_recent"] = False

    def row(self, name: str) -> Row:
        index = self._find(name)
        lcb, mean, ucb = self._scheduler.interval(index)
        reason, forecasting = self._failures.get(name), self._forecasting
        if reason is not None:
            return Row(name, self._updates[index], mean, lcb, ucb, "failed", reason)
        low, value, high = _NO_FORECAST if forecasting is None else forecasting.forecast(index)
        return Row(name, self._updates[index], mean, lcb, ucb, "active", None, value, low, high)

    def leaderboard(self) -> list[Row]:
        return [self.row(name) for name in (*self.ranking(), *self._failures)]

    def state_dict(self) -> StandingsState:
        return StandingsState(
            names=list(self._names),
            index=dict(self._index),
            updates=list(self._updates),
            failures=dict(self._failures),
            mishaps={name: mishap.copy() for name, mishap in self._mishaps.items()},
            scheduler=self._scheduler.state_dict(),
        )

    def load_state_dict(self, state: StandingsState) -> None:
        if state["index"].keys() != self._index.keys():
            missing = sorted(state["index"].keys() - self._index.keys())
            extra = sorted(self._index.keys() - state["index"].keys())
            raise ValueError(
                f"The pool has changed since the state was saved (missing: {missing}, new: "
                f"{extra}). Load it into the same pool, then add or remove experts."
            )
        with self._lock:
            self._scheduler.load_state_dict(state["scheduler"])
            self._announce_swaps()
            self._names, self._index = list(state["names"]), dict(state["index"])
            self._updates, self._failures = list(state["updates"]), dict(state["failures"])
            self._mishaps = {name: mishap.copy() for name, mishap in state["mishaps"].items()}

    def _announce_swaps(self) -> None:
        if self._kept is not None and isinstance(self._scheduler, SwapAware):
            self._scheduler.expect_swaps(self._kept)

    def _find(self, name: str) -> int:
        if name not in self._index:
            raise KeyError(f"There is no expert {name!r}. The pool has {list(self._index)}.")
        return self._index[name]
