"""Joins the experts' names to the scheduler's indices, and remembers who failed."""

import json
import logging
import math
import statistics
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import numpy as np

from mlcb_torch._common.locks import Lock
from mlcb_torch._round.champion import Champion
from mlcb_torch._storage.selector_state import (
    ChampionState,
    EntryState,
    RankedBy,
    RosterState,
    StrikesState,
)
from mlcb_torch.bounds import Feedback
from mlcb_torch.results import Row
from mlcb_torch.schedulers import Scheduler

log = logging.getLogger("mlcb_torch")

_NO_FORECAST = (math.nan,) * 3
_TIMINGS_KEPT = 9


class AllExpertsFailedError(RuntimeError):
    """No expert is left to train or to advise."""


def all_failed(reasons: Mapping[str, str], *, for_good: bool) -> AllExpertsFailedError:
    listed = "; ".join(f"{name!r}: {why}" for name, why in reasons.items())
    if for_good:
        message = "All experts have failed. Add a working one to go on."
    else:
        message = "All experts failed to answer this batch. Those not retired will be tried again."
    return AllExpertsFailedError(f"{message} ({listed[:2000]})")


@dataclass(slots=True)
class Entry:
    index: int
    updates: int = 0
    is_fixed: bool = False
    ranked_by: RankedBy | None = None
    params: dict[str, Any] = field(default_factory=dict)
    seconds: list[float] = field(default_factory=list)
    """What its last updates took, if they were timed."""


class Roster:
    """`advisors` and `ranking` may be called from any thread. The others must take turns.

    `kept` is how many experts stay at hand, if the others are parked. The scheduler's optional
    methods are those of `schedulers/protocol.py`.
    """

    def __init__(
        self,
        names: list[str],
        budget: int,
        scheduler: Scheduler,
        kept: int | None,
        champion: str | None,
    ) -> None:
        scheduler.start(len(names), budget)
        self._scheduler: Any = scheduler
        self._kept, self._admitted = kept, len(names)
        self.entries = {name: Entry(index) for index, name in enumerate(names)}
        self._names = dict(enumerate(names))
        self.fixed: list[str] = []
        """The active experts that never train."""
        self.failures: dict[str, str] = {}
        self.strikes: dict[str, StrikesState] = {}
        self.champion = None if champion is None else Champion(champion)
        # Held only while these are written or read, so a prediction never waits for a step.
        self._lock = Lock()
        self._announce_swaps()

    # Who is in the pool

    def add(self, name: str, parent: str | None = None) -> None:
        with self._lock:
            self._scheduler.add()
            index, self._admitted = self._admitted, self._admitted + 1
            self.entries[name], self._names[index] = Entry(index), name
            if parent is not None and parent not in self.failures:
                self.tell("inherit", index, self.entries[parent].index)
            self._replace_champion()

    def watch(self, name: str) -> None:
        """This expert never trains."""
        entry = self.entries[name]
        if entry.is_fixed or name in self.failures:
            return
        if not hasattr(self._scheduler, "watch"):
            raise TypeError(
                f"{name!r} never trains, and {type(self._scheduler).__name__} cannot rank such an "
                "expert. Give the scheduler a method watch(index), or use one of mlcb_torch's."
            )
        with self._lock:
            self._scheduler.watch(entry.index)
            entry.is_fixed = True
            self.fixed.append(name)

    def remove(self, name: str) -> None:
        with self._lock:
            index = self.find(name).index
            if name not in self.failures:
                if len(self.entries) - len(self.failures) == 1:
                    raise ValueError(f"{name!r} is the last active expert. Add another one first.")
                self._retire(name)
            elif self.champion is not None and self.champion.name == name:
                self.champion = None  # It was the last to fail, so nobody could take its place.
            self.tell("forget", index)
            self.failures.pop(name, None)
            self.strikes.pop(name, None)
            del self.entries[name], self._names[index]

    def fail(self, name: str, reason: str, allowed: int, quietly: bool = False) -> None:
        """Note a failure. The expert is retired once it has had `allowed` of them in a row."""
        level = logging.DEBUG if quietly else logging.WARNING
        with self._lock:
            if name not in self.entries or name in self.failures:
                return
            earlier = self.strikes.pop(name, StrikesState(count=0, is_recent=False, reason=""))
            count = earlier["count"] + (not earlier["is_recent"])
            if count >= allowed:
                self.failures[name] = reason
                again = f" in {count} rounds running" if count > 1 else ""
                log.log(level, "The expert %r failed%s and is set aside: %s", name, again, reason)
                self._retire(name)
                return
            self.strikes[name] = StrikesState(count=count, is_recent=True, reason=reason)
            if not earlier["count"]:
                message = "The expert %r sits out this batch and will be tried again: %s"
                log.log(level, message, name, reason)

    def nobody_can_answer(self) -> AllExpertsFailedError:
        reasons = {name: strikes["reason"] for name, strikes in self.strikes.items()}
        return all_failed(reasons | self.failures, for_good=not self.has_active())

    def history(self, name: str) -> tuple[bool, int]:
        """Whether it has trained, and its failures since its last good update."""
        strikes = self.strikes.get(name)
        return self.entries[name].updates > 0, 0 if strikes is None else strikes["count"]

    def has_active(self) -> bool:
        return len(self.entries) > len(self.failures)

    def find(self, name: str) -> Entry:
        if name not in self.entries:
            raise KeyError(f"There is no expert {name!r}. The pool has {list(self.entries)}.")
        return self.entries[name]

    # What the scheduler says

    def plan(self) -> tuple[list[str], str]:
        """Who trains and who advises."""
        train, advisor = self._scheduler.plan()
        if advisor < 0 or len(self.entries) == len(self.failures):
            raise all_failed(self.failures, for_good=True)
        advisor = self._names[advisor] if self.champion is None else self.champion.name
        if advisor not in self.entries:
            raise ValueError(f"The champion {advisor!r} is none of {list(self.entries)}.")
        return list(map(self._names.__getitem__, train)), advisor

    def ranking(self) -> list[str]:
        """The active experts, best first. A champion stands before those who may be better."""
        with self._lock:
            ranked = [self._names[index] for index in self._scheduler.ranking()]
            if (champion := self.champion) is None:
                return ranked
            return sorted(ranked, key=champion.name.__ne__)

    def advisors(self, count: int, without: Collection[str]) -> list[str]:
        """The advisor, then the best of the others that have been scored, `count` in all."""
        with self._lock:
            _, advisor = self.plan()
            if count == 1 and advisor not in without:
                return [advisor]
            ranked = [n for n in dict.fromkeys((advisor, *self.ranking())) if n not in without]
            return [*ranked[:1], *filter(self._is_tried, ranked[1:])][:count]

    def challenger(self) -> str | None:
        """The scheduler's own choice among all but the champion."""
        return next(filter(self._is_tried, self.ranking()[1:]), None)

    def contenders(self) -> list[str]:
        """Whose advice the scheduler would like to have scored."""
        compares = hasattr(self._scheduler, "tell_contenders")
        return list(map(self._names.__getitem__, self._scheduler.contenders() if compares else ()))

    def rivals(self) -> list[str] | None:
        if (rivals := self.tell("rivals")) is None:
            return None
        # Behind a champion, the scheduler's leader is a rival too.
        names = [self._names[index] for index in (*self._scheduler.ranking()[:1], *rivals)]
        first = self.ranking()[:1]
        return [name for name in names if name not in first]

    def unsized(self, names: Sequence[str]) -> list[str]:
        """Those of them whose size the scheduler is waiting for."""
        unsized = []
        for name in names if hasattr(self._scheduler, "tell_size") else ():
            if self._scheduler.wants_size(self.entries[name].index):
                unsized.append(name)
        return unsized

    def regret_requests(self, names: Sequence[str]) -> dict[str, tuple[int, float]]:
        """The n and δ for each one's U, once its next update is done."""
        requests = {}
        for name in names:
            entry = self.entries[name]
            requests[name] = entry.updates + 1, self._scheduler.regret_delta(entry.index)
        return requests

    def row(self, name: str, params: dict[str, Any] | None = None) -> Row:
        entry, reason = self.find(name), self.failures.get(name)
        lcb, mean, ucb = self._scheduler.interval(entry.index)
        low, value, high = (reason is None and self.tell("forecast", entry.index)) or _NO_FORECAST
        status: Any = "active" if reason is None else "failed"
        figures = entry.updates, mean, lcb, ucb
        params = dict(entry.params if params is None else params)
        return Row(name, *figures, status, reason, value, low, high, params)

    def ucb(self, name: str) -> float:
        return self._scheduler.interval(self.entries[name].index)[2]

    def seconds(self, name: str) -> float | None:
        timings = self.entries[name].seconds
        return statistics.median(timings) if timings else None

    # What the scheduler is told

    def tell(self, method: str, *arguments: Any) -> Any:
        """Call one of the scheduler's optional methods, if it has it."""
        if not callable(function := getattr(self._scheduler, method, None)):
            return None
        with self._lock:
            return function(*arguments)

    def tell_cost(self, name: str, seconds: float) -> None:
        if (entry := self.entries[name]).updates:  # The first one also allocates and compiles.
            entry.seconds = [*entry.seconds, seconds][-_TIMINGS_KEPT:]
            self.tell("tell_cost", entry.index, seconds)

    def record(
        self, feedback: Mapping[str, Feedback], advice: Mapping[str, Feedback], served: float
    ) -> None:
        """End the round."""
        entries, ranked, compared = self.entries, {}, {}
        for name, scores in advice.items():
            compared[entries[name].index] = scores
        for name, scores in feedback.items():
            ranked[entries[name].index] = scores
            entries[name].updates += not entries[name].is_fixed
        with self._lock:
            self.tell("tell_contenders", compared)
            self._scheduler.observe(ranked, served)

    def clear_strikes(self, sound: Collection[str]) -> None:
        """At the end of a round in which these were scored."""
        for name, strikes in list(self.strikes.items()):
            if name in sound and not strikes["is_recent"]:
                del self.strikes[name]
            strikes["is_recent"] = False

    def challenge(self, challenger: str, scores: Mapping[str, Feedback]) -> None:
        """Go on with the champion's test, if both were scored alike on this batch."""
        assert self.champion is not None
        name = self.champion.name
        are_scored = name in scores and challenger in scores and challenger not in self.failures
        if are_scored and self.champion.is_beaten(scores[name], scores[challenger]):
            log.info("%r is shown to be better than %r, and is the champion now.", challenger, name)
            self.champion = Champion(challenger)

    # State

    def state_dict(self) -> RosterState:
        return RosterState(
            entries={name: _entry_state(entry) for name, entry in self.entries.items()},
            admitted=self._admitted,
            failures=dict(self.failures),
            strikes={name: strikes.copy() for name, strikes in self.strikes.items()},
            champion=None if self.champion is None else cast(ChampionState, asdict(self.champion)),
            scheduler=self._scheduler.state_dict(),
        )

    def load_state_dict(self, state: RosterState) -> None:
        """The state's champion is taken only in the place of one that this roster has."""
        with self._lock:
            self._scheduler.load_state_dict(state["scheduler"])
            self._announce_swaps()
            present, self.entries = self.entries, {}
            for name, saved in state["entries"].items():
                entry = self.entries[name] = Entry(**saved)
                entry.params = (name in present and present[name].params) or dict(entry.params)
            self._names = {entry.index: name for name, entry in self.entries.items()}
            self._admitted, self.failures = state["admitted"], dict(state["failures"])
            self.strikes = {name: strikes.copy() for name, strikes in state["strikes"].items()}
            active = (name for name in self.entries if name not in self.failures)
            self.fixed = [name for name in active if self.entries[name].is_fixed]
            if self.champion is not None and state["champion"] is not None:
                self.champion = Champion(**state["champion"])
            self._replace_champion()

    def _is_tried(self, name: str) -> bool:
        return self.entries[name].updates > 0 or self.entries[name].is_fixed

    def _retire(self, name: str) -> None:
        self._scheduler.retire(self.entries[name].index)
        if name in self.fixed:
            self.fixed.remove(name)
        self._replace_champion(name)

    def _replace_champion(self, leaving: str | None = None) -> None:
        """If it has failed or is leaving, the scheduler's advisor takes its place."""
        name = self.champion and self.champion.name
        is_gone = name is not None and (name == leaving or name in self.failures)
        if is_gone and (advisor := self._scheduler.plan()[1]) >= 0:
            self.champion = Champion(self._names[advisor])
            log.warning(
                "The champion %r is gone, and %r takes its place.", name, self.champion.name
            )

    def _announce_swaps(self) -> None:
        if self._kept is not None:
            self.tell("expect_swaps", self._kept)


def _entry_state(entry: Entry) -> EntryState:
    # What `torch.load(weights_only=True)` would refuse, such as a class, is kept as its text.
    params = json.loads(json.dumps(entry.params, skipkeys=True, default=_as_json))
    return EntryState(
        index=entry.index,
        updates=entry.updates,
        is_fixed=entry.is_fixed,
        ranked_by=entry.ranked_by,
        params=params,
    )


def _as_json(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)
