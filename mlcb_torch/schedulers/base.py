"""The bookkeeping that all built-in schedulers share, so that each is only its rule."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from mlcb_torch._common.checks import whole_number
from mlcb_torch.bounds import Bound, EmpiricalBernstein, Feedback, Interval
from mlcb_torch.schedulers.ledger import Ledger
from mlcb_torch.schedulers.protocol import Plan


class BaseScheduler(ABC):
    """A rule supplies `_choose`, and `_learn` if it needs more than the ledger holds.

    The plan is drawn whenever the state changes, not when it is asked for. That keeps `plan` free
    of side effects even for a randomised rule.
    """

    _saved: ClassVar[tuple[str, ...]] = ()
    """The rule's own attributes that belong in a checkpoint: arrays or plain Python values."""

    def __init__(self, *, bound: Bound | None = None, delta: float = 0.05, seed: int = 0) -> None:
        self._ledger = Ledger(EmpiricalBernstein() if bound is None else bound, delta)
        self._rng = np.random.default_rng(whole_number("seed", seed, 0))
        self._budget = 0
        self._rounds = 0
        self._candidates = np.zeros(0, dtype=np.int64)
        """The active experts' indices, ascending."""
        self._plan = Plan((), -1)

    @abstractmethod
    def _choose(self) -> Plan:
        """Plan the next round. There is at least one candidate."""

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:  # noqa: B027
        """Take in the round just played. The ledger has it already; `_plan` is still its plan."""

    def _admitted(self, count: int) -> None:  # noqa: B027
        """Make room for `count` experts that the ledger has just gained."""

    def _retired(self, index: int) -> None:  # noqa: B027
        """Carry on without an expert that has just left the candidates."""

    @property
    def bounded(self) -> bool:
        return self._ledger.bound.bounded

    def start(self, experts: int, budget: int) -> None:
        if self._budget:
            raise ValueError("This scheduler is already in use. Give each selector a new one.")
        experts = whole_number("experts", experts)
        self._budget = whole_number("budget", budget)
        self._admit(experts)

    def add(self) -> None:
        self._admit(1)

    def retire(self, index: int) -> None:
        self._ledger.active[index] = False
        self._candidates = np.flatnonzero(self._ledger.active)
        self._retired(index)
        self._replan()

    def plan(self) -> Plan:
        return self._plan

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        self._rounds += 1
        for index, scores in feedback.items():
            self._ledger.record(index, scores)
        self._learn(feedback, served)
        self._replan()

    def ranking(self) -> list[int]:
        return self._lowest(self._ledger.ucb, len(self._candidates))

    def interval(self, index: int) -> Interval:
        return self._ledger.interval(index)

    def regret_delta(self, index: int) -> float:
        return self._ledger.share(index) * self._ledger.bound.regret_share

    def state_dict(self) -> dict[str, Any]:
        return {
            "kind": type(self).__name__,
            "ledger": self._ledger.state_dict(),
            "rng": self._rng.bit_generator.state,
            "budget": self._budget,
            "rounds": self._rounds,
            "train": list(self._plan.train),
            "advisor": self._plan.advisor,
            "rule": {name: _to_plain(getattr(self, name)) for name in self._saved},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state["kind"] != (kind := type(self).__name__):
            raise ValueError(
                f"The state was saved by the scheduler {state['kind']}, but this is {kind}. "
                "Build the scheduler as it was when the state was saved."
            )
        self._ledger.load_state_dict(state["ledger"])
        self._rng.bit_generator.state = state["rng"]
        self._budget, self._rounds = state["budget"], state["rounds"]
        self._candidates = np.flatnonzero(self._ledger.active)
        self._plan = Plan(tuple(state["train"]), state["advisor"])
        for name, value in state["rule"].items():
            setattr(self, name, _from_plain(value))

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
        self._plan = self._choose() if len(self._candidates) else Plan((), -1)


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


def _to_plain(value: Any) -> dict[str, Any]:
    if isinstance(value, np.ndarray):
        return {"value": value.tolist(), "dtype": value.dtype.name}
    return {"value": value.item() if isinstance(value, np.generic) else copy.deepcopy(value)}


def _from_plain(saved: Mapping[str, Any]) -> Any:
    if "dtype" in saved:
        return np.array(saved["value"], dtype=saved["dtype"])
    return copy.deepcopy(saved["value"])
