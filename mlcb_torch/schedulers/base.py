"""The bookkeeping that schedulers share, so that each is only its rule."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mlcb_torch._common.checks import whole_number
from mlcb_torch._storage import scheduler_state
from mlcb_torch.bounds import Bound, EmpiricalBernstein, Feedback, Forecast, Interval
from mlcb_torch.bounds.base import NO_FORECAST
from mlcb_torch.schedulers._attributes import load_attributes, save_attributes
from mlcb_torch.schedulers._holding import Holding
from mlcb_torch.schedulers.ledger import Ledger
from mlcb_torch.schedulers.protocol import Plan
from mlcb_torch.schedulers.state import RuleState


class BaseScheduler(ABC):
    """A rule supplies `_choose`, and `_learn` if it needs more than the ledger holds.

    The plan is drawn whenever the state changes, not when it is asked for. That keeps `plan` free
    of side effects even for a randomised rule. docs/guides/schedulers.md lists the members that a
    subclass may rely on.

    Args:
        bound: Turns scores into the ledger's intervals. `EmpiricalBernstein()` unless given.
        delta: The failure probability δ that the experts' intervals share.
        seed: Of the rule's own generator, `_rng`.
    """

    _state_type: ClassVar[type[RuleState]] = RuleState
    """The class of `_state`, which holds whatever else the rule must remember."""
    _saved: ClassVar[tuple[str, ...]] = ()
    """The earlier way to do so: the names of attributes that belong in a checkpoint."""

    def __init__(self, *, bound: Bound | None = None, delta: float = 0.05, seed: int = 0) -> None:
        self._ledger = Ledger(EmpiricalBernstein() if bound is None else bound, delta)
        self._rng = np.random.default_rng(whole_number("seed", seed, 0))
        self._budget = 0
        self._rounds = 0
        self._candidates = np.zeros(0, dtype=np.int64)
        """The indices of the active experts that can train, ascending."""
        self._watched: list[int] = []
        self._plan = Plan((), -1)
        self._state = self._state_type()
        self._holding, self._kept_in_memory = Holding(), 0

    @abstractmethod
    def _choose(self) -> Plan:
        """Plan the next round. There is at least one candidate."""

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:  # noqa: B027
        """Take in the round just played. The ledger has it already; `_plan` is still its plan.

        A planned expert that sat the batch out is missing from `feedback`.
        """

    def _admitted(self, count: int) -> None:  # noqa: B027
        """Make room for `count` experts that the ledger has just gained."""

    def _retired(self, index: int) -> None:  # noqa: B027
        """Carry on without an expert that has just left the candidates."""

    @property
    def bounded(self) -> bool:
        return self._ledger.bound.bounded

    @property
    def non_negative(self) -> bool:
        return self._ledger.bound.non_negative

    def start(self, experts: int, budget: int) -> None:
        if self._budget:
            raise ValueError("This scheduler is already in use. Give each selector a new one.")
        experts = whole_number("experts", experts)
        self._budget = whole_number("budget", budget)
        self._admit(experts)

    def expect_swaps(self, kept: int) -> None:
        self._kept_in_memory = whole_number("kept", kept)

    def add(self) -> None:
        self._admit(1)

    def watch(self, index: int) -> None:
        self.retire(index)
        self._watched.append(index)
        self._replan()

    def forget(self, index: int) -> None:
        self._ledger.forget(index)

    def retire(self, index: int) -> None:
        if index in self._watched:
            self._watched.remove(index)
            self._replan()
            return
        self._ledger.active[index] = False
        self._candidates = np.flatnonzero(self._ledger.active)
        self._holding.forget(index)
        self._retired(index)
        self._replan()

    def plan(self) -> Plan:
        return self._plan

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        self._rounds += 1
        self._record(feedback, served)
        if self._watched:
            feedback = {i: scores for i, scores in feedback.items() if i not in self._watched}
        if len(self._candidates):
            self._learn(feedback, served)
        (train, advisor), kept = self._plan, self._kept_in_memory
        if kept and self._holding.goes_on(train, self._ledger.updates, kept):
            self._plan = Plan(train, self._best_of([advisor, *train]))
        else:
            self._replan()

    def ranking(self) -> list[int]:
        ranked = self._lowest(self._ledger.ucb, len(self._candidates))
        return sorted(ranked + self._watched, key=self._ledger.ucb.item)

    def interval(self, index: int) -> Interval:
        return self._ledger.interval(index)

    def forecast(self, index: int) -> Forecast:
        ledger, advisor = self._ledger, self._plan.advisor
        if not ledger.updates.item(index):
            return NO_FORECAST
        if advisor in self._watched:  # Its flat curve says nothing of what can be learned.
            advisor = self._lowest(ledger.ucb, 1)[0] if len(self._candidates) else index
        leading = ledger.records[advisor if advisor >= 0 and ledger.updates[advisor] else index]
        return ledger.bound.forecast(ledger.records[index], leading, self._rounds_covered())

    def tell_advice(self, index: int, own: Feedback, advice: float) -> None:
        self._ledger.bound.compare_advice(self._ledger.records[index], own, advice)

    def regret_delta(self, index: int) -> float:
        return self._ledger.share(index) * self._ledger.bound.regret_share

    def state_dict(self) -> dict[str, Any]:
        return {
            "format": scheduler_state.FORMAT,
            "kind": type(self).__name__,
            "ledger": self._ledger.state_dict(),
            "rng": self._rng.bit_generator.state,
            "budget": self._budget,
            "rounds": self._rounds,
            "train": list(self._plan.train),
            "advisor": self._plan.advisor,
            "rule": self._own_state(),
            "watched": list(self._watched),
            "holding": self._holding.to_dict(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state["kind"] != (kind := type(self).__name__):
            raise ValueError(
                f"The state was saved by the scheduler {state['kind']}, but this is {kind}. "
                "Build the scheduler as it was when the state was saved."
            )
        state = scheduler_state.migrated(state)
        self._ledger.load_state_dict(state["ledger"])
        self._rng.bit_generator.state = state["rng"]
        self._budget, self._rounds = state["budget"], state["rounds"]
        self._candidates = np.flatnonzero(self._ledger.active)
        self._watched = list(state["watched"])
        self._plan = Plan(tuple(state["train"]), state["advisor"])
        self._holding = Holding.from_dict(state["holding"]) if "holding" in state else Holding()
        if self._state_type is not RuleState:
            self._state = self._state_type.from_dict(state["rule"])
        load_attributes(self, self._saved, state["rule"])

    def _own_state(self) -> dict[str, Any]:
        # A subclass that declares no record may have an attribute `_state` of its own.
        declared = {} if self._state_type is RuleState else self._state.to_dict()
        return declared | save_attributes(self, self._saved)

    def _record(self, feedback: Mapping[int, Feedback], served: float) -> None:
        for index, scores in feedback.items():
            self._ledger.record(index, scores)

    def _best_of(self, indices: list[int]) -> int:
        return min(indices, key=self._ledger.ucb.item)

    def _rounds_covered(self) -> int:
        """The rounds that the experts' records cover."""
        return self._rounds

    @property
    def _slots(self) -> int:
        """How many experts train in a round."""
        return min(self._budget, len(self._candidates))

    def _lowest(self, values: np.ndarray, count: int) -> list[int]:
        """The `count` candidates with the lowest values, ascending; ties go to the lowest index."""
        among = self._candidates
        if len(among) < len(values):
            values = values[among]
        if count == 1:
            return [among.item(values.argmin())]
        if len(values) > 64 and count <= 8 and (few := _few_lowest(values, count)):
            return [among.item(position) for position in few]
        if len(values) > 64 and count < len(values):
            # Sorting only the front keeps a round's cost flat in a large pool.
            front = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
            among, values = among[front], values[front]
        return among[values.argsort(kind="stable")[:count]].tolist()

    def _admit(self, count: int) -> None:
        self._ledger.admit(count)
        self._candidates = np.flatnonzero(self._ledger.active)
        self._admitted(count)
        self._replan()

    def _replan(self) -> None:
        self._holding.rounds_left = 0
        self._plan = self._choose() if len(self._candidates) else Plan((), -1)
        if self._watched:
            train, advisor = self._plan
            able = [advisor, *self._watched] if train else self._watched
            self._plan = Plan(train, self._best_of(able))


def _few_lowest(values: np.ndarray, count: int) -> list[int] | None:
    """By repeated argmin, which beats a partition for a few. None if it meets +∞ or NaN."""
    left, positions = values.astype(float), []
    for _ in range(count):
        position = int(left.argmin())
        if not left.item(position) < np.inf:
            return None
        left[position] = np.inf
        positions.append(position)
    return positions
