"""What a selector reports."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple


@dataclass(frozen=True, slots=True)
class RoundResult:
    """One call of `Selector.update`."""

    round: int
    """Counted from 1."""
    trained: tuple[str, ...]
    """Those that took a step. One that sat the batch out after an error is not among them."""
    advisor: str
    loss: float
    """The mean score of what was served."""
    examples: int
    """How many examples that mean is over."""


@dataclass(frozen=True, slots=True)
class Row:
    """One expert on the leaderboard. Untried, it has mean NaN and infinite bounds."""

    name: str
    updates: int
    mean_loss: float
    lcb: float
    ucb: float
    status: Literal["active", "failed"]
    reason: str | None = None
    """Why it failed."""
    forecast: float = math.nan
    """The loss expected of its advice had it trained in every round so far. NaN if the scheduler
    makes no forecast."""
    forecast_low: float = math.nan
    forecast_high: float = math.nan
    """The ends of the band that holds the truth in about 80% of cases."""
    params: dict[str, Any] = field(default_factory=dict, hash=False)
    """The settings that the expert states. Empty until its function has built it."""


class Evaluation(NamedTuple):
    """One expert's advice on one batch, from `Selector.evaluate`."""

    loss: float
    """Its mean score, negated under `maximize`. NaN if no example has a label."""
    examples: int
    outputs: Any
