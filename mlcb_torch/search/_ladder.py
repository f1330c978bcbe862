"""Compares candidates at equal training: a rung of the ladder for each doubling of it."""

import math
import statistics
from dataclasses import dataclass, field

_CLEAR, _FLAT = 0.007, 0.08
"""The shares of a loss by which it must fall to count as a gain, and to have left a plateau."""
_REMEMBERED = 32
"""How many losses a rung keeps. Older ones would set a bar that drifting data has made unfair."""


@dataclass
class Candidate:
    """What the search knows of a living expert. An heir begins with a copy of its parent's."""

    name: str
    seed: int
    number: int
    """Its trial's number when it was built."""
    updates: int = 0
    work: float = 0.0
    """Its updates and its ancestors', each weighed by its cost if there is a deadline."""
    judged_at: float = 0.0
    loss: float = math.inf
    """When it was last judged."""
    rungs: int = 0
    """How many it has reached."""
    rung_loss: float = math.inf
    climbing: bool = True
    """Whether it has been granted the way to its next rung."""
    best: float = math.inf
    """Its and its ancestors' lowest loss on the whole validation set."""
    mark: float = math.inf
    mark_at: float = 0.0
    """The loss and the work at its last clear gain."""
    own_best: float = math.inf


@dataclass
class Ladder:
    unit: float = 0.0
    """The work that reaches the first rung."""
    losses: list[list[float]] = field(default_factory=list)

    @property
    def entrants(self) -> int:
        return len(self.losses[0]) if self.losses else 0

    def height(self, rung: int) -> float:
        """The work that reaches a rung, counted from 0."""
        return self.unit * 2**rung if rung >= 0 else 0.0

    def has_arrived(self, candidate: Candidate) -> bool:
        """At its next rung, or so near that the rest of the way could tell nothing."""
        return candidate.work >= 0.93 * self.height(candidate.rungs)

    def record(self, candidate: Candidate) -> None:
        """Enter its latest loss at each rung that it has reached since the last time."""
        while self.has_arrived(candidate):
            self.losses += [[] for _ in range(candidate.rungs + 1 - len(self.losses))]
            candidate.rung_loss = min(candidate.loss, candidate.best)
            losses = self.losses[candidate.rungs]
            losses[:] = [*losses[1 - _REMEMBERED :], candidate.rung_loss]
            candidate.rungs += 1
            candidate.climbing = False

    def clear_gain(self, loss: float) -> float:
        """A small share of this loss or, if that is less, of its lead over a poor newcomer."""
        return _CLEAR * min(abs(loss), abs(self._poor_start() - loss))

    def is_flat(self, leader: Candidate) -> bool:
        """Whether all may still be on the plateau where they began, so that luck ranks them."""
        return min(leader.best, leader.loss) > (start := self._poor_start()) - _FLAT * abs(start)

    def _poor_start(self) -> float:
        return statistics.median_high(self.losses[0]) if self.entrants else math.inf

    def standing(self, candidate: Candidate) -> tuple[int, int]:
        """How many did better at its rung, and how many have been there."""
        losses = self.losses[candidate.rungs - 1] if 0 < candidate.rungs <= len(self.losses) else []
        return sum(loss < candidate.rung_loss for loss in losses), len(losses)
