"""When a run ends, and how far along it is."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from mlcb_torch.results import RoundResult

_GRACE_SECONDS, _GRACE_SHARE = 0.25, 0.025
"""How far past its deadline a run may go: half of what is promised."""


@dataclass(frozen=True)
class Limits:
    """The run ends at whichever comes first. Rounds are counted as the selector counts them."""

    rounds: int | None = None
    passes: int | None = None
    seconds: float | None = None
    batches_per_pass: int | None = None
    start: int = 0
    """The rounds that the selector had before this run."""
    is_planned: bool = True
    """Whether choices may depend on the end, so as to explore early and commit late."""
    horizon: int | None = None
    """An end to plan for in place of the real one, as for a run that will be extended."""

    @property
    def last_round(self) -> int | None:
        per_pass = self.batches_per_pass
        by_passes = self.start + self.passes * per_pass if self.passes and per_pass else None
        return min(filter(None, (self.rounds, by_passes)), default=None)


class Course:
    """A run's progress towards its limits. The clock is read only if there is a deadline.

    Args:
        began: When the run's time began, by `time.perf_counter`.
        agree: Gives every rank the lead's reading of the clock, so that all decide alike.
    """

    def __init__(self, limits: Limits, began: float, agree: Callable[[float], float]) -> None:
        self.limits, self._began, self._agree = limits, began, agree
        self.rounds = limits.start
        self.elapsed = 0.0
        """The seconds used at the last reading of the clock."""
        self.grace = _GRACE_SECONDS + _GRACE_SHARE * (limits.seconds or 0)
        self.closing_seconds = 0.0
        """What the work after the last validation will take."""
        self.is_cut_short = False
        """Set to end the run for a reason that its limits do not state."""
        self._warm_up = 0.0
        """What was used until the end of the first round, as for reading data and for imports."""
        self._has_ended = False
        self._first_reading: tuple[int, float] | None = None
        self._slow_rounds: dict[str, float] = {}
        """By expert, what its last round took, if that alone would overrun the deadline."""

    @property
    def is_timed(self) -> bool:
        return self.limits.seconds is not None

    @property
    def seconds_used(self) -> float:
        """All of them once the deadline has ended the run, so that resuming adds no round."""
        return max(self.elapsed, self.limits.seconds or 0) if self._has_ended else self.elapsed

    def resume(self, rounds: int, elapsed: float) -> None:
        self.rounds = rounds
        self._began -= elapsed

    def read_clock(self) -> float:
        if self.is_timed:
            self.elapsed = self._agree(time.perf_counter() - self._began)
        return self.elapsed

    def add(self, result: RoundResult, seconds: float) -> None:
        if self.rounds == self.limits.start:
            self._warm_up = self.elapsed
        self.rounds = result.round
        self._first_reading = self._first_reading or (self.rounds, self.elapsed)
        for name in result.trained:
            if seconds > self.grace:
                self._slow_rounds[name] = seconds
            else:
                self._slow_rounds.pop(name, None)

    def pace(self, idle: float = 0.0) -> float:
        """Seconds a round, less `idle` in all, and 0 while unknown. The first only warms up."""
        rounds, elapsed = self._first_reading or (self.rounds, self.elapsed)
        seconds = self.elapsed - elapsed
        return max(seconds - idle, seconds / 2) / max(self.rounds - rounds, 1)

    def is_over(self, reserve: float) -> bool:
        """There is always one round, so that there is always a model."""
        if self.is_timed and self.rounds > self.limits.start:
            self._has_ended = self._seconds_left(reserve) <= 0
        return self._has_ended or self.is_cut_short or self.rounds == self.limits.rounds

    def rounds_left(self, reserve: float) -> float | None:
        ends: list[float] = []
        if (last := self.planned_end) is not None:
            ends.append(last - self.rounds)
        if self.is_timed and self.limits.is_planned and (pace := self.pace()):
            ends.append(max(self._seconds_left(reserve) / pace, 1))
        return min(ends, default=None)

    @property
    def planned_end(self) -> int | None:
        horizon, last = self.limits.horizon, self.limits.last_round
        return max(horizon or 0, last) if last and self.limits.is_planned else None

    @property
    def training_seconds(self) -> float | None:
        """The deadline, less what comes before and after the rounds."""
        seconds = self.limits.seconds
        return seconds and max(seconds - self._warm_up - self.closing_seconds, 1e-9)

    def spent(self) -> float:
        """The share of the training that is over, or 0 if its end is not known."""
        start, last, seconds = self.limits.start, self.planned_end, self.training_seconds
        by_rounds = 0.0 if last is None else (self.rounds - start) / (last - start)
        by_time = (self.elapsed - self._warm_up) / seconds if seconds and self.rounds > start else 0
        return min(max(by_rounds, by_time), 1.0)

    def _seconds_left(self, reserve: float) -> float:
        """With `reserve` kept for the last validation, and room for the slowest expert's step."""
        overrun = max(self._slow_rounds.values(), default=self.grace) - self.grace
        return (self.limits.seconds or 0) - self.elapsed - reserve - self.closing_seconds - overrun
