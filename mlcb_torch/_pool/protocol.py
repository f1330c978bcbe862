"""What a round needs from the place where its experts live."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol, TypeVar

from torch import nn

from mlcb_torch._pool.member import Builder, Member
from mlcb_torch.experts import Expert

Answer = TypeVar("Answer")


class Pool(Protocol):
    """Calls must take turns, but one `gather` with `serving` may run beside the others."""

    kept: int | None
    """How many experts stay at hand, if the others are parked."""
    seeds: dict[str, int]
    """Of the global generators while a function builds its expert."""

    def add(self, name: str, given: Expert | Builder) -> bool:
        """Take in an expert or the function that builds it. Tells whether it is built now."""

    def remove(self, name: str) -> None: ...

    def gather(
        self,
        names: Sequence[str],
        work: Callable[[dict[str, Member]], dict[str, Answer]],
        serving: bool = False,
    ) -> dict[str, Answer]:
        """Do `work` on these experts where they live, and bring its answers together."""

    def rewind(self, names: Collection[str] | None = None) -> None:
        """Undo the play of these experts, or of all that await a step."""

    def expect_change(self, names: Sequence[str]) -> None:
        """These are about to learn."""

    def end_round(self, trained: Sequence[str]) -> None:
        """The moment at which experts may change places."""

    def expect_drift(self, steps: int) -> None:
        """Tell every expert, and each that comes later."""

    def export(self, name: str) -> nn.Module: ...

    def states(self, turn: Any) -> Mapping[str, Any]:
        """Of the experts in this process, each copied under the lock `turn` when looked up."""

    def load(self, states: Mapping[str, Any], without: Collection[str] = ()) -> None:
        """Load all experts but those named, or none."""
