"""Safe advice for `TorchExpert(averaging=...)`: how past weights make the ones that are served.

Every rule is `average += weight(n) · (iterate − average)`, so it needs one copy of the weights.
"""

import random
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from mlcb_torch._common.checks import number

__all__ = ["Averaging", "Exponential", "Last", "Polynomial", "Sampled", "Uniform"]


class Averaging(ABC):
    """A rule for how much the newest weights count. Subclass it for one of your own."""

    of_scored_iterates: ClassVar[bool] = False
    """Take the weights from before each step, which were scored, as the paper's proof needs."""

    @abstractmethod
    def weight(self, updates: int, seed: int) -> float:
        """The share of iterate number `updates` ≥ 1. `seed` is new at each update."""


@dataclass(frozen=True)
class Uniform(Averaging):
    """The paper's Polyak mean: safe when the score is convex in the weights."""

    of_scored_iterates = True

    def weight(self, updates: int, seed: int) -> float:
        return 1 / updates


@dataclass(frozen=True)
class Polynomial(Averaging):
    """Iterate n counts about n^`power`, so a network's early weights fade. The default."""

    power: float = 8.0

    def __post_init__(self) -> None:
        number("power", self.power, closed=True)

    def weight(self, updates: int, seed: int) -> float:
        return (self.power + 1) / (updates + self.power)


@dataclass(frozen=True)
class Exponential(Averaging):
    """An exponential moving average, corrected so that the initial weights count for nothing."""

    decay: float = 0.99

    def __post_init__(self) -> None:
        number("decay", self.decay, 0, 1)

    def weight(self, updates: int, seed: int) -> float:
        return (1 - self.decay) / (1 - self.decay**updates)


@dataclass(frozen=True)
class Sampled(Averaging):
    """One past iterate, drawn uniformly from a reservoir: safe in expectation, for any model."""

    of_scored_iterates = True

    def weight(self, updates: int, seed: int) -> float:
        return float(random.Random(seed).randrange(updates) == 0)


@dataclass(frozen=True)
class Last(Averaging):
    """The newest weights."""

    def weight(self, updates: int, seed: int) -> float:
        return 1.0


_BY_NAME: dict[str, Averaging] = {
    type(rule).__name__.lower(): rule
    for rule in (Uniform(), Polynomial(), Exponential(), Sampled(), Last())
}


def as_averaging(averaging: Averaging | str) -> Averaging:
    if isinstance(averaging, Averaging):
        return averaging
    if isinstance(averaging, str) and averaging in _BY_NAME:
        return _BY_NAME[averaging]
    raise ValueError(
        f"averaging must be one of {', '.join(map(repr, _BY_NAME))} or an instance from "
        f"mlcb_torch.averaging, got {averaging!r}."
    )
