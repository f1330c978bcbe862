"""What a selector needs from whoever decides who trains and who advises."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from mlcb_torch.bounds import Feedback, Forecast, Interval


class Plan(NamedTuple):
    train: tuple[int, ...]
    """Exactly min(budget, active experts) distinct active experts, not counting the watched."""
    advisor: int
    """An active expert, or -1 once none is left."""


@runtime_checkable
class Scheduler(Protocol):
    """Sees counts and scores, never a model. An expert is an index that is never reused.

    `mlcb_torch.testing.SchedulerSuite` checks an implementation.
    """

    @property
    def bounded(self) -> bool:
        """Whether scores must lie in [0, 1].

        If not, an optional property `non_negative` may still say that none can be below 0.
        """

    def start(self, experts: int, budget: int) -> None:
        """Begin with the experts 0 … `experts` − 1. A scheduler is started once."""

    def add(self) -> None:
        """Admit one more expert, under the next index."""

    def retire(self, index: int) -> None:
        """Never plan with this expert again."""

    def plan(self) -> Plan:
        """The coming round. Changes nothing, so it may be asked any number of times."""

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        """End the round, given the planned experts' feedback and the mean score served.

        An expert that sat the batch out is missing from `feedback`, which may be empty.
        """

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


@runtime_checkable
class AdviceAware(Protocol):
    """One more method for a scheduler that wants to know how good the advice really is."""

    def tell_advice(self, index: int, own: Feedback, advice: float) -> None:
        """The mean score of the expert's advice on the batch for which `own` is its feedback.

        Called before the round is observed, when that score is known, as it is for an advisor that
        trains. It must not change the plan.
        """


@runtime_checkable
class Forecasting(Protocol):
    """One more method for a scheduler that can tell where a learning curve leads."""

    def forecast(self, index: int) -> Forecast:
        """The loss of this expert's advice had it trained in every round so far; NaN if unknown."""


@runtime_checkable
class SwapAware(Protocol):
    """One more method for a scheduler that takes care not to fetch parked experts too often."""

    def expect_swaps(self, kept: int) -> None:
        """Only the `kept` experts that trained most recently stay in memory.

        Called after `start` and after a load, when experts are parked. It must not change the plan.
        """


@runtime_checkable
class Comparing(Protocol):
    """Two more methods for a scheduler that compares experts' advice on the same batches."""

    def contenders(self) -> Sequence[int]:
        """Whose advice to score on the coming batch, besides the advisor's. Changes nothing."""

    def tell_contenders(self, advice: Mapping[int, Feedback]) -> None:
        """The scores of the present advice on this batch, for all of whom they are known.

        Called before every round is observed. The advisor is among them unless its answer was
        given earlier, and a contender may be missing. It must not change the plan.
        """


@runtime_checkable
class Judging(Protocol):
    """One more method for a scheduler that can tell whether its winner is settled."""

    def rivals(self) -> list[int]:
        """The active experts that could still beat the leader, best first."""


@runtime_checkable
class Timed(Protocol):
    """Two more methods for a scheduler that can make use of a known end."""

    def expect_end(self, rounds_left: float | None) -> None:
        """Only the best expert at the end counts, and that is about this many rounds away.

        None takes it back. It may be called at any time, and must not change the plan.
        """

    def tell_cost(self, index: int, seconds: float) -> None:
        """What this expert's update took. Called only when the end is set by the clock."""


@runtime_checkable
class Watching(Protocol):
    """One more method for a scheduler that can rank an expert which never trains."""

    def watch(self, index: int) -> None:
        """Never plan to train this expert. It may advise, and `observe` gets its feedback."""


@runtime_checkable
class Inheriting(Protocol):
    """One more method for a scheduler that can make use of a newcomer's parentage."""

    def inherit(self, index: int, parent: int) -> None:
        """The expert that was just added starts from the weights of the active expert `parent`."""


@runtime_checkable
class Favouring(Protocol):
    """One more method for a scheduler that lets a search steer the training."""

    def favour(self, first: Collection[int], then: Collection[int] = ()) -> None:
        """Until the next call, slots go to `first`, to `then`, and to the rest. It plans anew."""


@runtime_checkable
class Forgetting(Protocol):
    """One more method for a scheduler whose state need not grow with the experts that have left."""

    def forget(self, index: int) -> None:
        """This retired expert has left the pool, and nothing more will be asked about it."""
