"""A learning-rate scheduler on a stream, which has no epochs and may outlast any plan."""

import inspect
import math
import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim import lr_scheduler as schedulers

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.torch_private import inner_schedules
from mlcb_torch.experts._torch.weights import inner_optimizers

PLATEAU_PERIOD = 50
"""One batch's loss is too noisy to tell a plateau by."""
_MOST_SKIPPED = 10_000
"""A scheduler can only be moved one step at a time, and a warm-up is over by then."""
_COLLAPSE = 1e-3
"""A rate below this share of its peak learns next to nothing."""
_LEAST_IDLE_STEPS, _LEAST_IDLE_SHARE = 10, 0.25
"""A schedule that fits the run spends only its last few percent that low."""


@dataclass
class Progress:
    """Its fields are a stored format."""

    period: int
    waited: int = 0
    summed_loss: Any = 0.0
    has_ended: bool = False
    steps: int = 0
    peak: float = 0.0
    idle_steps: int = 0
    """How many of the latest steps had a rate far below the peak."""
    has_warned: bool = False


def schedules_of(given: Any, every: Any, optimizers: list[Optimizer]) -> list["Schedule"]:
    """From `lr_scheduler` and `lr_scheduler_every`, each of which may be a list."""
    listed = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if every is not None and not listed:
        raise ValueError("lr_scheduler_every is given without an lr_scheduler.")
    periods = every if isinstance(every, list | tuple) else [every] * len(listed)
    if len(periods) != len(listed):
        raise ValueError(
            f"lr_scheduler_every must be one number, or one for each of the {len(listed)} "
            f"schedulers, got {every!r}."
        )
    known = [*optimizers, *(o for each in optimizers for o in inner_optimizers(each).values())]
    if any(getattr(scheduler, "optimizer", None) not in known for scheduler in listed):
        raise ValueError("lr_scheduler must be a scheduler built on this expert's optimizer.")
    return list(map(Schedule, listed, periods))


class Schedule:
    def __init__(self, scheduler: Any, period: int | None) -> None:
        self.scheduler, self._optimizer = scheduler, scheduler.optimizer
        self.reads_loss = isinstance(scheduler, schedulers.ReduceLROnPlateau)
        try:
            inspect.signature(scheduler.step).bind(*[0.0] * self.reads_loss)
        except TypeError:
            raise ValueError(
                f"The step of {type(scheduler).__name__} wants arguments, such as an epoch, that a "
                "stream does not have. Use a scheduler of torch.optim.lr_scheduler."
            ) from None
        self.is_period_given = period is not None
        if period is None:
            period = PLATEAU_PERIOD if self.reads_loss else 1
        self.progress = Progress(whole_number("lr_scheduler_every", period))

    def advance(self, loss: Tensor) -> None:
        """Call this after each of the optimizer's steps."""
        progress = self.progress
        if not (self.is_period_given or self.reads_loss or progress.has_warned):
            self._warn_if_idle()
        if progress.has_ended:
            return
        progress.waited += 1
        if self.reads_loss:  # Summed on the device, which is then waited for once a period.
            progress.summed_loss = loss.detach().float() + progress.summed_loss
        if progress.waited < progress.period:
            return
        if self.reads_loss:
            self.scheduler.step(self._metric(float(progress.summed_loss) / progress.waited))
        elif not _is_over(self.scheduler):
            self._step()
        progress.waited, progress.summed_loss = 0, 0.0

    def skip(self, steps: int) -> None:
        """Go on as if so many steps had been taken, unless it goes by their losses."""
        for _ in range(min(steps // self.progress.period, _MOST_SKIPPED)):
            if self.reads_loss or self.progress.has_ended or _is_over(self.scheduler):
                break
            self._step()

    def _metric(self, loss: float) -> float:
        if self.scheduler.mode == "min":
            return loss
        # It rises as the loss falls, and is positive, as a relative threshold assumes.
        return 1 / (1 + loss) if loss > 0 else 1 - loss

    def _step(self) -> None:
        groups = self._optimizer.param_groups
        before = [float(group["lr"]) for group in groups]
        try:
            # At its first step torch looks for its patch of the optimizer, which a copy lacks.
            is_first = getattr(self.scheduler, "last_epoch", None) == 0
            with warnings.catch_warnings(action="ignore") if is_first else nullcontext():
                self.scheduler.step()
            self.progress.has_ended = not all(_is_rate(group["lr"]) for group in groups)
        except (ArithmeticError, LookupError, StopIteration, ValueError) as error:
            reraise_interrupt(error)
            self.progress.has_ended = True
            warnings.warn(
                f"{type(self.scheduler).__name__} cannot go on ({error}), so its last learning "
                "rate is held.",
                stacklevel=2,
            )
        if self.progress.has_ended:
            for group, rate in zip(groups, before, strict=True):
                group["lr"] = group["lr"].fill_(rate) if isinstance(group["lr"], Tensor) else rate

    def _warn_if_idle(self) -> None:
        progress = self.progress
        rate = max(float(group["lr"]) for group in self._optimizer.param_groups)
        progress.steps, progress.peak = progress.steps + 1, max(progress.peak, rate)
        progress.idle_steps = progress.idle_steps + 1 if rate < _COLLAPSE * progress.peak else 0
        if progress.idle_steps >= max(_LEAST_IDLE_STEPS, _LEAST_IDLE_SHARE * progress.steps):
            progress.has_warned = True
            warnings.warn(
                f"An expert has stopped learning: its {type(self.scheduler).__name__} schedule, "
                "which is stepped after each update, took the learning rate from "
                f"{progress.peak:.2g} to next to nothing in {progress.steps - progress.idle_steps} "
                "updates. Lengthen the schedule or, if it was made for epochs, set "
                "lr_scheduler_every to the number of updates that should count as one.",
                stacklevel=2,
            )


def _is_rate(value: Any) -> bool:
    """Past its end, a formula such as (1 − step / total) ** 0.9 is negative, NaN or complex."""
    return not isinstance(value, complex) and bool(0 <= value < math.inf)


def _is_over(scheduler: Any) -> bool:
    """Whether one more step would take it past its plan, where it fails or rises again."""
    if isinstance(scheduler, schedulers.OneCycleLR):
        return scheduler.last_epoch >= scheduler.total_steps - 1
    if isinstance(scheduler, schedulers.CosineAnnealingLR):
        return scheduler.last_epoch >= scheduler.T_max
    if isinstance(scheduler, schedulers.LambdaLR):  # As transformers makes them.
        planned = getattr(scheduler.lr_lambdas[0], "keywords", {}).get("num_training_steps")
        return planned is not None and scheduler.last_epoch >= planned
    parts = inner_schedules(scheduler)
    return any(
        map(_is_over, parts[-1:] if isinstance(scheduler, schedulers.SequentialLR) else parts)
    )
