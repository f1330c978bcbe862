"""What a selector reports."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class RoundResult:
    """One call of `Selector.update`."""

    round: int
    """Counted from 1."""
    trained: tuple[str, ...]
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
