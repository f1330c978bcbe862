"""`fit`: the loop for people who bring their own batches."""

import logging
import os
import signal
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch._run.batches import Passes, check_batches
from mlcb_torch._run.limits import Course, Limits
from mlcb_torch._run.loop import Loop
from mlcb_torch._run.metric import Metric
from mlcb_torch._run.ranks import Ranks, SeveralRanks
from mlcb_torch._run.signals import StopRequest
from mlcb_torch._run.validator import FitResult, Validator
from mlcb_torch.distributed import DistributedSelector
from mlcb_torch.results import RoundResult
from mlcb_torch.selector import Selector
from mlcb_torch.streams.protocol import Batch

log = logging.getLogger("mlcb_torch")

_last_results: weakref.WeakKeyDictionary[Selector, FitResult] = weakref.WeakKeyDictionary()
"""So that fitting a selector further cannot give a worse model than it gave before."""


def fit(
    selector: Selector,
    train: Iterable[Any],
    validation: Iterable[Any] | None = None,
    *,
    seconds: float | None = None,
    rounds: int | None = None,
    passes: int | None = None,
    metric: Any = None,
    maximize: bool | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> FitResult:
    """Train until the first limit is met, and return the best weights that were ever validated.

    Without a limit it makes one pass. Ctrl-C ends it early, with the best so far. Without
    `seconds`, the clock plays no part, so a seeded run repeats exactly.

    Args:
        selector: It may be fitted again, and its last result then competes with the new ones.
        train: Any iterable of batches: `(x, y)`, `x` alone, or a dict with the key "labels". It is
            gone through again and again, unless it is a generator.
        validation: Batches that choose the winner and, once `train` repeats, rank the experts.
            Validating takes at most a fifth of the run. Without them, the final leader wins.
        seconds: The deadline for this call, last validation included.
        rounds: The most batches to train on in this call.
        passes: The most passes over `train`.
        metric: What chooses the winner in place of the selector's score: a torchmetrics metric, or
            a function `metric(outputs, y)` of the whole validation set.
        maximize: Whether a higher `metric` is better. Unless given, its `higher_is_better` says
            so, and without that a lower one is.
        log_dir: A folder for TensorBoard's events.
        progress: Whether to show a progress bar.
    """
    began = time.perf_counter()
    if not isinstance(selector, Selector):
        raise TypeError(f"fit needs a Selector(pool_or_space, budget), got {selector!r}.")
    if seconds is None and rounds is None and passes is None:
        passes = 1
    check_batches("train", train)
    if passes is not None and whole_number("passes", passes) > 1 and isinstance(train, Iterator):
        raise ValueError(
            f"passes={passes}, but train can be read only once. Give a list or a DataLoader."
        )
    if validation is not None:
        check_batches("validation", validation)
    elif metric is not None:
        raise ValueError("metric is taken over the validation set, but none is given.")
    if maximize is not None and metric is None:
        raise ValueError("maximize is about metric here. For the score, give it to the Selector.")
    batches = Passes(train)
    limits = Limits(
        rounds=None if rounds is None else selector.rounds + whole_number("rounds", rounds),
        passes=passes,
        seconds=None if seconds is None else number("seconds", seconds),
        batches_per_pass=batches.per_pass,
        start=selector.rounds,
    )
    ranks = SeveralRanks() if isinstance(selector, DistributedSelector) else Ranks()
    course = Course(limits, began, ranks.from_lead)
    judged_by = None if metric is None else Metric(metric, maximize)
    validator = Validator(selector, course, validation, judged_by)
    serves = validation is None or selector.champion is not None
    loop = Loop(selector, course, validator, ranks, progress, serves)
    with ExitStack() as stack:
        logger = None
        if log_dir is not None and ranks.leads:
            from mlcb_torch.tracking import TensorBoardLogger  # Slow to import.

            logger = stack.enter_context(TensorBoardLogger(selector, log_dir))
        try:
            result = _fitted(loop, batches)
        finally:
            if validator.best is not None:  # It outlasts an error too.
                _last_results[selector] = validator.best
        if logger is not None:
            figures = {"validation_loss": result.loss, "validation_metric": result.metric}
            logger.log_hparams(result.params, figures)
    return result


def _fitted(loop: Loop, batches: Passes) -> FitResult:
    with StopRequest(only_ctrl_c=True) as stop:
        try:
            loop.run(_OwnBatches(batches, loop), stop)
        except KeyboardInterrupt:
            stop.signal = signal.SIGINT
        if stop.signal is not None:
            if not loop.selector.rounds:
                raise KeyboardInterrupt
            log.warning(f"Interrupted in round {loop.selector.rounds:,}. The best so far is kept.")
        try:
            return loop.validator.finish(thorough=stop.signal is None)
        except KeyboardInterrupt:
            if loop.validator.best is None:
                raise
            return loop.validator.best


class _OwnBatches:
    def __init__(self, batches: Passes, loop: Loop) -> None:
        self._batches, self._loop = batches, loop
        self._earlier, self._has_warned = _last_results.get(loop.selector), False

    def next_batch(self, stop: StopRequest) -> Batch | None:
        loop = self._loop
        read = partial(self._batches.next_batch, loop.course.limits.passes)
        batch = stop.unless_stopped(read) if loop.ranks.count == 1 else read()
        if batch is None or batch.score_on is not None:
            return batch
        if self._batches.done and not loop.validator.is_active and not self._has_warned:
            self._has_warned = True
            log.warning(
                "train repeats from here on, so an expert that learns it by heart will seem the "
                "best. Give fit a validation set."
            )
        is_old = self._batches.done or self._earlier is not None
        return batch._replace(score_on=loop.validator.to_score_on()) if is_old else batch

    def observe(self, result: RoundResult, batch: Batch) -> None:
        validator = self._loop.validator
        if result.round == self._loop.course.limits.start + 1:
            validator.begin(batch[:2])
            if validator.is_active and self._earlier is not None:
                validator.reconsider(self._earlier)
