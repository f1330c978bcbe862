"""What a selector, its search and `fit` ask of each other. Not part of the public interface."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from mlcb_torch.experts import Expert
from mlcb_torch.results import Row


class Host(Protocol):
    """A selector as its search sees it, between two rounds and under its lock."""

    @property
    def budget(self) -> int: ...

    def __contains__(self, name: str) -> bool:
        """Whether it is in the pool, active or failed. Asked in every round."""

    def failures(self) -> Mapping[str, str]:
        """Why each failed expert of the pool was set aside. Asked in every round."""

    def leaderboard(self) -> list[Row]: ...

    def expert(self, name: str) -> Expert:
        """Fetched if it is parked, and only to be read."""

    def add(self, name: str, expert: Expert, parent: str | None) -> None:
        """`parent` is the expert whose weights it has taken. A ValueError changes nothing."""

    def remove(self, name: str) -> None: ...

    def favour(self, first: Collection[str], then: Collection[str]) -> None:
        """Until told otherwise, the slots go to `first`, then to `then`, then to the others.

        Within each group the scheduler chooses. This is part of the selector's state.
        """

    def seconds(self, name: str) -> float | None:
        """What one of its updates takes. None unless time is charged and it has trained."""


class Referee(Protocol):
    """What `fit` knows and a stream does not. Without a deadline, none of it reads the clock."""

    def seconds(self) -> float | None:
        """The length of the run, if it has a deadline."""

    def rounds(self) -> float | None:
        """The length of the run, if `rounds` or `passes` tell it."""

    def spent(self) -> float:
        """The share of the run that is over, or 0 if its end is not known."""

    def price(self, share: float = 1.0) -> float | None:
        """How many rounds pay for one `judge` on this share. None without a validation set."""

    def judge(self, name: str, share: float) -> float:
        """How an expert does on this share of the validation set, always the same batches.

        Lower is better, and a failure is infinite. At a share of 1, the best weights are kept.
        """


@runtime_checkable
class Search(Protocol):
    """Decides which candidate is born, from whom, and which is retired."""

    def first_candidates(self, budget: int) -> dict[str, Expert]:
        """The pool to begin with. Called once."""

    def after_round(self, host: Host, trained: Sequence[str]) -> None:
        """Called once a round is recorded. It removes failed candidates, and may add others."""

    def replace_failed(self, host: Host) -> bool:
        """No active expert is left: add some, so that the batch can be tried again.

        Returns False once it has given up, and the selector then raises the first failure.
        """

    def params(self, name: str) -> dict[str, Any] | None:
        """A live candidate's settings, or None for an expert that is not from this search."""

    def begin(self, referee: Referee) -> None:
        """`fit` starts or resumes. Until `end`, the search decides whom to validate, and when."""

    def end(self, *, validate: bool) -> None:
        """`fit` is over. With `validate`, the leader is judged once more if it has trained."""

    def state_dict(self) -> dict[str, Any]:
        """In types that `torch.load(weights_only=True)` accepts."""

    def restore(self, state: Mapping[str, Any]) -> tuple[dict[str, Expert], Callable[[], None]]:
        """The saved candidates, newly built, and a function that makes the search the saved one.

        Nothing changes until that is called, and it cannot fail. The selector puts the candidates
        in place of those that have `params` now, and loads their states.
        """
