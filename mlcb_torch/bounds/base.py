"""What a confidence bound is given and what it returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from mlcb_torch.bounds._sizes import PoolSizes

Record = dict[str, float]
"""One expert's running statistics. Plain numbers, so that a checkpoint holds them as they are."""


class Feedback(NamedTuple):
    """One expert's scores on one batch, taken before it learned from that batch."""

    examples: int
    mean: float
    variance: float = 0.0
    """Of the batch's scores about `mean`, divided by `examples`."""
    regret: float | None = None
    """The expert's U(n, δ), this update included; None if it states no bound."""


class Interval(NamedTuple):
    lcb: float
    mean: float
    ucb: float


class Forecast(NamedTuple):
    """A median, with a band that should hold the truth four times in five."""

    low: float
    value: float
    high: float


UNTRIED = Interval(-math.inf, math.nan, math.inf)
NO_FORECAST = Forecast(math.nan, math.nan, math.nan)


class Bound(ABC):
    """Turns one expert's scores into an interval.

    The LCB is under the best loss that the expert can reach; the UCB is over the loss of its safe
    advice. A bound holds settings only: the statistics live in one `Record` per expert. `delta` is
    always that expert's share of the failure probability, δ/K.
    """

    bounded: bool = True
    """Whether scores must lie in [0, 1]."""
    non_negative: bool = False
    """Whether scores must be at least 0, even if they are not bounded."""
    regret_share: float = 0.5
    """The part of `delta` that is spent on the expert's own bound U."""

    @abstractmethod
    def new_record(self) -> Record: ...

    @abstractmethod
    def update(self, record: Record, feedback: Feedback, delta: float) -> None: ...

    @abstractmethod
    def interval(
        self, record: Record, updates: int, regret: float | None, delta: float
    ) -> Interval:
        """The interval after `updates` ≥ 1 updates, given the expert's latest U."""

    def forecast(self, record: Record, advisor: Record, rounds: int) -> Forecast:
        """The loss of the expert's advice had it trained in all `rounds`, if that can be told."""
        return NO_FORECAST

    def compare_advice(self, record: Record, own: Feedback, advice: float) -> None:  # noqa: B027
        """Take note of the advice's mean score on the batch of the coming update, `own`."""

    def is_owed(self, record: Record) -> bool:
        """Whether the expert should train whatever its LCB."""
        return False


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


def regret_or_prior(regret: float | None, updates: int) -> float:
    """U(n), or the prior √n for an expert that states none."""
    return math.sqrt(updates) if regret is None else regret
