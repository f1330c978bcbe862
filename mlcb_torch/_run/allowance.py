"""Keeps validation to a fifth of a run."""

import math

from mlcb_torch._run.limits import Course

MOST_SHARE = 0.2
_MOST_ADVANCE = 4


class Allowance:
    """Costs are in seconds under a deadline. Otherwise they are in rounds, and are reckoned from
    the sizes of the batches, so that the run repeats exactly."""

    def __init__(self, course: Course) -> None:
        self._course = course
        self.used = 0.0
        self.cost = 0.0
        """Of one whole validation."""
        self.cost_in_rounds = 0.0
        """The same, as reckoned without the clock."""
        self.is_ending = False
        """Training is over, so nothing need be kept for a last validation."""

    def covers_one_more(self, share: float = MOST_SHARE) -> bool:
        """With a known end some is spent in advance, as weights change fastest early on."""
        course, wanted = self._course, self.used + self.cost
        is_early = not self.is_ending and course.spent() > 0
        advance = min(course.spent() ** -0.5, _MOST_ADVANCE) if is_early else 1
        if course.limits.seconds is None:
            return wanted <= share * (advance * (course.rounds - course.limits.start) + wanted)
        last = 0.0 if self.is_ending else self.cost
        return (
            wanted <= share * (advance * course.elapsed + self.cost)
            and wanted + last <= MOST_SHARE * course.limits.seconds
            and course.elapsed + self.cost + last <= course.limits.seconds
        )

    def is_used_up(self, share: float) -> bool:
        """Whether validating on that share of the set would leave too little for the last time."""
        course, seconds = self._course, self._course.limits.seconds
        if seconds is None or self.is_ending:
            return False
        return self.used + (share + 1) * self.cost > MOST_SHARE * (seconds + course.grace)

    def price(self) -> float:
        """The rounds of training that pay for one whole validation."""
        pace = self._course.pace(idle=self.used)
        return (self.cost / pace if pace else self.cost_in_rounds) * (1 / MOST_SHARE - 1)

    def cutoff(self) -> float:
        """When to give up a validation that begins now, as one of a very slow expert."""
        course = self._course
        if course.limits.seconds is None:
            return math.inf
        end = course.limits.seconds + course.grace
        if self.is_ending:
            return end
        left = max(MOST_SHARE * end - self.used, 2 * self.cost)
        return min(course.elapsed + left, end - self.cost)
