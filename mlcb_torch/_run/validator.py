"""Validates experts, and keeps the best weights that it has seen."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from torch import nn

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.tensors import snapshot
from mlcb_torch._run.allowance import MOST_SHARE, Allowance
from mlcb_torch._run.batches import Pair, ValidationSet, rows_in
from mlcb_torch._run.holdout import scored
from mlcb_torch._run.limits import Course
from mlcb_torch._run.metric import Metric
from mlcb_torch.results import Evaluation, Row
from mlcb_torch.selector import Selector

_GAP, _CHECKED, _CHECKS_SHARE = 0.05, 3, 0.15
"""Checks are this share of the rounds so far apart, and validate up to so many leaders. They stop
at this share of the run, to leave room for the last validations."""
_SHRUNK_SHARE = 0.03
"""What one validation takes of a deadline, once the set has had to be made smaller."""
_FAILURES_TO_GIVE_UP = 5

log = logging.getLogger("mlcb_torch")


@dataclass(frozen=True)
class FitResult:
    """The best weights that were validated or, without a validation set, the final leader's."""

    model: nn.Module = field(repr=False)
    """A stand-alone module in eval mode."""
    name: str
    params: dict[str, Any]
    loss: float | None
    """Its mean score on the validation set, negated if that is a reward. None without a set."""
    metric: float | None
    round: int
    """The selector's round in which it had these weights."""
    history: tuple[tuple[float | None, int, str, float], ...] = field(default=(), repr=False)
    """For each new best: the seconds used (None without a deadline), round, name and loss."""


class Validator:
    """It is also the `Referee` that a search is lent.

    Args:
        batches: The validation set, if there is one. It is not read before `begin`.
        stride: Weights count only in rounds that are a multiple of this, and in the last.
    """

    def __init__(
        self,
        selector: Selector,
        course: Course,
        batches: Iterable[Any] | None,
        metric: Metric | None = None,
        stride: int = 1,
    ) -> None:
        self._selector, self._course, self._batches = selector, course, batches
        self._metric, self.stride = metric, stride
        self.allowance = Allowance(course)
        self.best: FitResult | None = None
        self.sample: Pair | None = None
        """If it is set to a batch, then `advice` is kept."""
        self.advice: Pair | None = None
        """That batch's `x`, and what the selector answered to it with the winner's weights."""
        self._training_rows: int | None = None
        self._next_check = 0
        self._judged: dict[str, tuple[int, float]] = {}
        """By expert, its updates when it was last validated, and the outcome."""
        self._seconds: dict[str, float] = {}
        """By expert, what a whole validation takes."""
        self._metric_seconds = 0.0
        self._errors: list[Exception] = []

    @property
    def is_active(self) -> bool:
        return self._training_rows is not None

    @property
    def best_value(self) -> float:
        return math.inf if self.best is None else self._value(self.best.loss, self.best.metric)

    def begin(self, batch: Pair) -> None:
        """Validate from now on, if there is a set. `batch` is a training batch."""
        if self._batches is not None and not self.is_active:
            self._training_rows = rows_in(*batch)
            self._estimate_cost()

    def to_score_on(self) -> Pair | None:
        """Rows by which to rank the experts in the coming round, as its own are no longer new."""
        if self._training_rows is None or self._selector.search is not None:
            return None  # A search's own validations steer the scheduler.
        return self._data.to_score_on(self._selector.rounds, self._training_rows)

    def check(self) -> None:
        """Called after each round. A search validates its own candidates."""
        rounds = self._course.rounds
        if not self.is_active or rounds < self._next_check or rounds % self.stride:
            return
        self._next_check = rounds + max(1, int(_GAP * (rounds - self._course.limits.start)))
        board = self._selector.leaderboard()
        self._judged = {r.name: self._judged[r.name] for r in board if r.name in self._judged}
        self._seconds = {r.name: self._seconds[r.name] for r in board if r.name in self._seconds}
        if (search := self._selector.search) is not None:
            board = [row for row in board if search.params(row.name) is None]
        else:
            self._estimate_cost()
        if board and self.allowance.covers_one_more(_CHECKS_SHARE):
            self._judge_leaders(board[:_CHECKED], _CHECKS_SHARE)

    def finish(self, thorough: bool = True) -> FitResult:
        """Validate the leader, and if `thorough` as many others as the allowance covers."""
        selector, allowance = self._selector, self.allowance
        allowance.is_ending, before = True, (allowance.used, dict(self._judged))
        if self.is_active:
            self._estimate_cost()
        if selector.search is not None:
            selector.search.end(validate=self.is_active and thorough)
        if self.is_active:
            self._judge_leaders(selector.leaderboard()[: None if thorough else 1], MOST_SHARE)
        # A run that is extended then validates as one that had never ended.
        allowance.used, self._judged = before
        if self._metric is not None:
            self._metric.warn_of_direction()
        return self.best or self.result_of(selector.best_name)

    def reconsider(self, earlier: FitResult) -> None:
        """Let an earlier result compete, by what it does on the present validation set."""

        def evaluate(x: Any, y: Any) -> Evaluation:
            outputs, losses = scored(earlier.model, selector.score, selector.maximize, x, y)
            return Evaluation(losses.mean().item(), len(losses), outputs)

        selector, errors, began = self._selector, self._errors, self._course.read_clock()
        if (found := self._measure(evaluate, 1)) and self._value(*found) < self.best_value:
            self.best = replace(earlier, loss=found[0], metric=found[1])
        self._errors = errors  # Perhaps only its own step could score it.
        self.allowance.used += self._course.read_clock() - began

    def result_of(
        self, name: str, loss: float | None = None, metric: float | None = None
    ) -> FitResult:
        selector, self.advice = self._selector, None
        model, params = selector.best_model(name), selector.row(name).params
        if self.sample is not None:
            with suppress(ValueError):
                self.advice = self.sample[0], selector.evaluate(name, *self.sample).outputs
        history = () if self.best is None else self.best.history
        if loss is not None:
            seconds = self._course.elapsed if self._course.is_timed else None
            history = (*history, (seconds, selector.rounds, name, loss))
        return FitResult(model, name, params, loss, metric, selector.rounds, history)

    def seconds(self) -> float | None:
        return self._course.training_seconds

    def rounds(self) -> float | None:
        last = self._course.planned_end
        return None if last is None else last - self._course.limits.start

    def spent(self) -> float:
        return self._course.spent()

    def price(self, share: float = 1.0) -> float | None:
        return self.allowance.price() * self._data.real_share(share) if self.is_active else None

    def judge(self, name: str, share: float = 1.0) -> float:
        """Infinite if the expert fails, or if there is no time for it."""
        course, allowance, updates = self._course, self.allowance, self._selector.row(name).updates
        share = self._data.real_share(share)
        if share == 1 and (known := self._judged.get(name)) and known[0] == updates:
            return known[1]
        if allowance.is_used_up(share):
            return math.inf
        began = course.read_clock()
        found = self._measure(partial(self._selector.evaluate, name), share)
        value = math.inf if found is None else self._value(*found)
        if found and share == 1 and (allowance.is_ending or not course.rounds % self.stride):
            self._judged[name] = updates, value
            if self._is_best(name, value, found[0]):
                self.best = self.result_of(name, *found)
        took = course.read_clock() - began if course.is_timed else share * allowance.cost
        allowance.used += took
        if course.is_timed and value < math.inf:
            self._seconds[name] = (took - self._metric_seconds) / share + self._metric_seconds
            allowance.cost = (allowance.cost + self._seconds[name]) / 2
        return value

    def state_dict(self) -> dict[str, Any]:
        """These keys are a stored format."""
        return {
            "best": self.best
            and vars(self.best) | {"model": snapshot(self.best.model.state_dict())},
            "rows": self._data.rows if self.is_active else None,
            "training_rows": self._training_rows,
            "timed": self._course.is_timed,
            "used": self.allowance.used,
            "next_check": self._next_check,
            "judged": dict(self._judged),
        }

    def load_state_dict(
        self, state: Mapping[str, Any], rebuild: Callable[[str, dict[str, Any]], nn.Module]
    ) -> None:
        """`rebuild(name, params)` gives an expert's module, even if it has left the pool."""
        if (best := state["best"]) is not None:
            model = rebuild(best["name"], best["params"])
            model.load_state_dict(best["model"])
            self.best = FitResult(**best | {"model": model})
        self.allowance.used = state["used"] if state["timed"] == self._course.is_timed else 0.0
        self._training_rows, self._next_check = state["training_rows"], state["next_check"]
        self._judged = dict(state["judged"])
        if self.is_active:
            self._estimate_cost()
            if self._data.rows != state["rows"]:
                self._start_over()

    @cached_property
    def _data(self) -> ValidationSet:
        assert self._batches is not None
        began = self._course.read_clock()
        data = ValidationSet(self._batches, self._course)
        self.allowance.used += self._course.read_clock() - began
        return data

    def _judge_leaders(self, board: list[Row], share: float) -> None:
        if (
            self.best is None or self._selector.search is None
        ):  # A search has judged its own leader.
            self.judge(board[0].name)
        for row in board if self._selector.champion is None else board[:1]:
            if not self.allowance.covers_one_more(share):
                break
            if row.status == "active" and not math.isnan(row.mean_loss):
                self.judge(row.name)
        patience = 1 if self.allowance.is_ending else _FAILURES_TO_GIVE_UP
        if self.best is None and len(self._errors) >= patience:
            error = self._errors[0]
            raise ValueError(f"No expert could be scored on the validation set. {error}") from error

    def _value(self, loss: float | None, metric: float | None) -> float:
        """What models are chosen by. Lower is better."""
        if self._metric is not None and metric is not None:
            return self._metric.as_loss(metric)
        return math.inf if loss is None else loss

    def _is_best(self, name: str, value: float, loss: float) -> bool:
        if self._selector.champion is not None and name != self._selector.best_name:
            return False  # A challenger must pass the champion's test, not a lucky validation.
        if self.best is None or self.best.loss is None:
            return math.isfinite(loss)
        return (value, loss) < (self.best_value, self.best.loss)

    def _estimate_cost(self) -> None:
        data, allowance = self._data, self.allowance
        # A forward pass is at most half an update, and copying the weights takes a few.
        forwards = max(data.batches, data.rows / (self._training_rows or 1))
        allowance.cost = allowance.cost_in_rounds = (forwards / 2 + 3) / self._selector.budget
        if (deadline := self._course.limits.seconds) is None:
            return
        most = max(MOST_SHARE * deadline, 0.1)
        seconds = self._time(leader := self._selector.best_name, most)
        if seconds > most and data.batches > 1:
            # A slow expert that leads for a while must not make the set smaller for all.
            others = [] if allowance.is_ending else self._selector.leaderboard()[1:_CHECKED]
            if all(self._time(row.name, most) > most for row in others):
                rows = data.rows
                data.shrink(_SHRUNK_SHARE * deadline / seconds)
                log.warning(
                    f"Validating {leader!r} on all {rows:,} rows would take {seconds:.3g} s, over "
                    f"a fifth of the time, so only {data.rows:,} of them are used."
                )
                self._seconds = {leader: (seconds := seconds * data.rows / rows)}
                self._start_over()
        allowance.cost = min(seconds, most) if data.batches > 1 else seconds

    def _time(self, name: str, most: float) -> float:
        """What validating that expert takes. If it never was, one batch tells."""
        course, data = self._course, self._data
        if name not in self._seconds:
            for _ in range(2):  # One slow call may be a warm-up or a hiccup.
                began = course.read_clock()
                with suppress(ValueError):
                    self._selector.evaluate(name, *data.first)
                self.allowance.used += (took := course.read_clock() - began)
                self._seconds[name] = took * data.rows / rows_in(*data.first) + self._metric_seconds
                if self._seconds[name] <= most or took > course.grace / 2:
                    break
        return self._seconds[name]

    def _start_over(self) -> None:
        """The set has changed, so the figures so far cannot be compared with those to come."""
        earlier, self.best, self._judged = self.best, None, {}
        if earlier is not None:
            self.reconsider(earlier)

    def _measure(
        self, evaluate: Callable[[Any, Any], Evaluation], share: float
    ) -> tuple[float, float | None] | None:
        """The mean loss and the metric. None if the time is up first, and there is a model."""
        metric, cutoff, total, examples = self._metric, self.allowance.cutoff(), 0.0, 0
        if metric is not None:
            metric.reset()
        for x, y in self._data.part(share):
            if examples and self._course.read_clock() > cutoff:
                if self.best is not None or not self.allowance.is_ending:
                    return None
                log.warning(f"The time was up after {examples:,} rows of the validation set.")
                break
            try:
                loss, count, outputs = evaluate(x, y)
            except ValueError as error:
                reraise_interrupt(error)
                self._errors = [*self._errors[: _FAILURES_TO_GIVE_UP - 1], error]
                return math.inf, None
            if count:
                total, examples = total + loss * count, examples + count
                if metric is not None:
                    metric.update(outputs, y)
        if not examples and share == 1:
            raise ValueError("No row of the validation set has a label.")
        if not examples:
            return None
        began = self._course.read_clock()
        value = None if metric is None else metric.compute(total / examples)
        self._metric_seconds = self._course.read_clock() - began
        return total / examples, value
