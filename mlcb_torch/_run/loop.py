"""The one loop, which plays the rounds of `fit` and of the command."""

import math
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Protocol

from tqdm.auto import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from mlcb_torch._common.text import printable
from mlcb_torch._run.limits import Course
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.signals import StopRequest
from mlcb_torch._run.validator import Validator
from mlcb_torch.results import RoundResult
from mlcb_torch.selector import Selector
from mlcb_torch.streams.protocol import Batch

_TIMED_BAR = "{percentage:3.0f}%|{bar}| {n:.0f} of {total:g} s{postfix}"


class Source(Protocol):
    """What differs between `fit` and the command."""

    def next_batch(self, stop: StopRequest) -> Batch | None:
        """None at the end of the data, or if the wait for it was given up."""

    def observe(self, result: RoundResult, batch: Batch) -> None:
        """Called after each round."""


@dataclass(frozen=True)
class Checkpoints:
    """How often to save."""

    seconds: float = math.inf
    rounds: int | None = None


@dataclass
class Loop:
    selector: Selector
    course: Course
    validator: Validator
    ranks: Ranks
    show_progress: bool = True
    serves: bool = True
    """Whether the loss of what would have been served is wanted, which takes forward passes."""

    def run(
        self,
        source: Source,
        stop: StopRequest,
        checkpoints: Checkpoints = Checkpoints(),
        save: Callable[[], None] = lambda: None,
    ) -> None:
        """Play to the end or until asked to stop. `Validator.finish` must follow."""
        limits = self.course.limits
        rounds = None if limits.last_round is None else limits.last_round - limits.start
        self.course.read_clock()
        bar = tqdm(
            total=limits.seconds or rounds,
            initial=self._position(),
            unit=" rounds",
            bar_format=_TIMED_BAR if self.course.is_timed else None,
            disable=not (self.show_progress and self.ranks.leads),
            dynamic_ncols=True,
            miniters=0,
        )
        if self.selector.search is not None:
            self.selector.search.begin(self.validator)
        try:
            with bar, nullcontext() if bar.disable else logging_redirect_tqdm():
                self._play(source, stop, checkpoints, save, bar)
        except Exception:
            if self.selector.search is not None:
                self.selector.search.end(validate=False)
            raise
        finally:
            self.selector.expect_end(None)

    def _play(
        self,
        source: Source,
        stop: StopRequest,
        checkpoints: Checkpoints,
        save: Callable[[], None],
        bar: tqdm,
    ) -> None:
        course, allowance = self.course, self.validator.allowance
        redraw_seconds = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0
        redraw_at, save_at = 0.0, time.monotonic() + checkpoints.seconds
        result, at_multiple = None, False
        while True:
            began, validating = course.read_clock(), allowance.used
            if course.is_over(reserve=allowance.cost):
                break
            now = time.monotonic()
            wish_to_save = now >= save_at or bool(stop.postponed)
            stop_signal, must_save = self.ranks.agree(stop.signal or 0, wish_to_save)
            if stop_signal:
                stop.signal = stop_signal
                break
            if must_save or at_multiple:
                save()
                stop.pass_on_postponed()
                save_at, at_multiple = time.monotonic() + checkpoints.seconds, False
                continue
            try:
                batch = source.next_batch(stop)
            except Exception:
                if self.ranks.count == 1:  # Other ranks may have gone on to the next round.
                    save()  # The rounds so far are sound.
                raise
            if batch is None:
                break
            result = self._round(batch)
            course.add(result, course.read_clock() - began - (allowance.used - validating))
            source.observe(result, batch)
            self.validator.check()
            at_multiple = checkpoints.rounds is not None and not result.round % checkpoints.rounds
            if now >= redraw_at:
                self._draw(bar, result)
                redraw_at = now + redraw_seconds
        if result is not None:
            self._draw(bar, result)

    def _round(self, batch: Batch) -> RoundResult:
        selector, course = self.selector, self.course
        left = course.rounds_left(reserve=self.validator.allowance.cost)
        selector.expect_end(left, charge_time=course.is_timed, serves=self.serves)
        try:
            return selector.update(batch.x, batch.y, score_on=batch.score_on)
        except ValueError as error:
            raise ValueError(f"Round {course.rounds + 1}: {error}") from error

    def _position(self) -> float:
        course = self.course
        if course.limits.seconds is None:
            return course.rounds - course.limits.start
        return min(course.elapsed, course.limits.seconds)

    def _draw(self, bar: tqdm, result: RoundResult) -> None:
        said = f"loss {result.loss:.4g}, advisor {printable(result.advisor)}"
        if (best := self.validator.best) is not None:
            figure = f"loss {best.loss:.4g}" if best.metric is None else f"{best.metric:.4g}"
            said = f"best validated {figure} by {printable(best.name)}"
        bar.set_postfix_str(f"round {result.round:,}, {said}", refresh=False)
        bar.update(self._position() - bar.n)
