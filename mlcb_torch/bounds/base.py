"""What a confidence bound is given and what it returns."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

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
    splits_delta: bool = True
    """Whether `interval` gets the expert's share of δ. If not, it gets δ itself."""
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


def regret_or_prior(regret: float | None, updates: int) -> float:
    """U(n), or the prior √n for an expert that states none."""
    return math.sqrt(updates) if regret is None else regret
