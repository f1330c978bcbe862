"""What `MLCB` tells a bound whose intervals depend on more than one expert's scores."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from mlcb_torch.bounds._sizes import PoolSizes
from mlcb_torch.bounds.base import Bound, Record


class Race(NamedTuple):
    """Where a run stands."""

    rounds: int
    experts: int
    """How many are active."""
    slots: int
    """How many of them train in a round."""
    advisor: Record
    advisors_updates: int
    """In its whole life, of which its record may cover only a part."""
    advisors_size: int
    sizes: PoolSizes
    drifts: bool = False
    """Whether the data may change. `rounds` then counts from the oldest evidence in use."""


class RaceBound(Bound):
    """A bound whose intervals also depend on the run's age and on the pool.

    `MLCB` tells it of both, and the bound alone writes the records. A size of 0 is unknown.
    """

    head_start: float = 1.0
    """The factor on the advisor's LCB when it competes for a slot."""
    ranks_sizes: bool = False
    """Whether all records must be placed anew once the last size is known."""

    @property
    @abstractmethod
    def heeds_sizes(self) -> bool: ...

    @abstractmethod
    def leaders(self, slots: int) -> int:
        """How many of the slots go to the lowest UCBs."""

    def join(self, record: Record, missed: float) -> None:
        """Take note of a newcomer. On average, the others have had `missed` updates."""

    def succeed(self, young: Record, old: Record, rounds: int) -> None:
        """In drift mode, `young`, which covers only the last `rounds`, takes the place of `old`."""

    @abstractmethod
    def place(self, experts: Iterable[tuple[Record, int]], race: Race) -> None:
        """Bring these experts' records, each given with its model's size, up to date."""
