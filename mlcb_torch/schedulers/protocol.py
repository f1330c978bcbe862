"""What a selector needs from whoever decides who trains and who advises."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

from mlcb_torch.bounds import Feedback, Interval


class Plan(NamedTuple):
    train: tuple[int, ...]
    """Exactly min(budget, active experts) distinct active experts."""
    advisor: int
    """An active expert, or -1 once none is left."""


@runtime_checkable
class Scheduler(Protocol):
    """Sees counts and scores, never a model. An expert is an index that is never reused.

    `mlcb_torch.testing.SchedulerSuite` checks an implementation.
    """

    @property
    def bounded(self) -> bool:
        """Whether scores must lie in [0, 1]."""

    def start(self, experts: int, budget: int) -> None:
        """Begin with the experts 0 … `experts` − 1. A scheduler is started once."""

    def add(self) -> None:
        """Admit one more expert, under the next index."""

    def retire(self, index: int) -> None:
        """Never plan with this expert again."""

    def plan(self) -> Plan:
        """The coming round. Changes nothing, so it may be asked any number of times."""

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        """End the round, given feedback for each planned expert and the mean score served."""

    def ranking(self) -> list[int]:
        """The active experts, best first."""

    def interval(self, index: int) -> Interval:
        """An expert's LCB, mean and UCB: (−∞, NaN, +∞) while it is untried."""

    def regret_delta(self, index: int) -> float:
        """The δ at which this expert's U(n, δ) is wanted."""

    def state_dict(self) -> dict[str, Any]:
        """A copy of all state, in types that `torch.load(weights_only=True)` accepts."""

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Become the scheduler that was saved, however many experts this one was started with."""


@runtime_checkable
class SizeAware(Protocol):
    """Two more methods for a scheduler that wants to know how large the models are."""

    def wants_size(self, index: int) -> bool:
        """Asked for each planned expert, before the round is observed."""

    def tell_size(self, index: int, size: int) -> None:
        """The answer: `TorchExpert.weight_uses`, or 0 if unknown. It must not change the plan."""
