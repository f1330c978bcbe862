"""Validates experts within a fifth of the run, and keeps the best weights that it has seen."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from torch import nn

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._run.batches import Pair, ValidationSet, rows_in
from mlcb_torch._run.holdout import scored
from mlcb_torch._run.limits import Course
from mlcb_torch._run.metric import Metric
from mlcb_torch.results import Evaluation, Row
from mlcb_torch.selector import Selector

_MOST_SHARE = 0.2
_OWN_SHARE = 0.15
"""Regular checks stop at this share of the run, to leave room for a search's and for the last."""
_GAP = 0.05
"""Checks are this share of the rounds so far apart, or more."""
_CHECKED = 3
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
    """Each time that a model became the best: the seconds used (None without a deadline), the
    round, its name and its loss."""


class Validator:
    """It is also the `Referee` that a search is lent.

    Costs are in seconds under a deadline. Otherwise they are in rounds, and are reckoned from
    the sizes of the batches, so that the run repeats exactly.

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
        self.metric, self.stride = metric, stride
        self.best: FitResult | None = None
        self.total_cost = self.cost = 0.0
        """Of all validation so far, and of one whole validation."""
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
        self._errors: list[Exception] = []
        self._is_ending = False

    @property
    def is_active(self) -> bool:
        return self._training_rows is not None

    @cached_property
    def data(self) -> ValidationSet:
        assert self._batches is not None
        began = self._course.read_clock()
        data = ValidationSet(self._batches, self._course)
        self.total_cost += self._course.read_clock() - began
        return data

    def begin(self, batch: Pair) -> None:
        """Validate from now on, if there is a set. `batch` is a training batch."""
        if self._batches is not None and not self.is_active:
            self._training_rows = rows_in(*batch)
            self._estimate_cost()

    def to_score_on(self) -> Pair | None:
        """Rows by which to rank the experts in the coming round, as its own are no longer new."""
        if self._training_rows is None or self._selector.search is not None:
            return None  # A search's own validations steer the scheduler.
        return self.data.to_score_on(self._selector.rounds, self._training_rows)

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
        if board and self._can_afford(_OWN_SHARE):
            self._judge_leaders(board[:_CHECKED], _OWN_SHARE)

    def finish(self, thorough: bool = True) -> FitResult:
        """Validate the leader, and if `thorough` as many others as the run's time allows."""
        self._is_ending, before = True, (self.total_cost, dict(self._judged))
        if self.is_active:
            self._estimate_cost()
        if self._selector.search is not None:
            self._selector.search.end(validate=self.is_active and thorough)
        if self.is_active:
            self._judge_leaders(
                self._selector.leaderboard()[: None if thorough else 1], _MOST_SHARE
            )
            if self.best is None and self._errors:
                raise self._no_model()
        # A run that is extended then validates as one that had never ended.
        self.total_cost, self._judged = before
        if self.metric is not None:
            self.metric.warn_of_direction()
        return self.best or self.snapshot(self._selector.best_name)

    def reconsider(self, earlier: FitResult) -> None:
        """Let an earlier result compete, by what it does on the present validation set."""
        if self.data.first[1] is not None:
            measured = self._measure(partial(_evaluate_alone, earlier.model, self._selector), 1)
            if measured and self.value_of(*measured) < self.best_value:
                self.best = replace(earlier, loss=measured[0], metric=measured[1])

    def snapshot(
        self, name: str, loss: float | None = None, metric: float | None = None
    ) -> FitResult:
        selector = self._selector
        model, params = selector.best_model(name), selector.row(name).params
        self.advice = None
        if self.sample is not None:
            with suppress(ValueError):
                self.advice = self.sample[0], selector.evaluate(name, *self.sample).outputs
        history = () if self.best is None else self.best.history
        if loss is not None:
            seconds = self._course.elapsed if self._course.is_timed else None
            history = (*history, (seconds, selector.rounds, name, loss))
        return FitResult(model, name, params, loss, metric, selector.rounds, history)

    def value_of(self, loss: float | None, metric: float | None) -> float:
        """What models are chosen by. Lower is better."""
        if self.metric is not None and metric is not None:
            return self.metric.as_loss(metric)
        return math.inf if loss is None else loss

    @property
    def best_value(self) -> float:
        return math.inf if self.best is None else self.value_of(self.best.loss, self.best.metric)

    # What a search asks.

    def seconds(self) -> float | None:
        return self._course.limits.seconds

    def rounds(self) -> float | None:
        last = self._course.planned_end
        return None if last is None else last - self._course.limits.start

    def spent(self) -> float:
        return self._course.spent()

    def price(self, share: float = 1.0) -> float | None:
        if not self.is_active:
            return None
        pace = self._course.pace(self.total_cost)
        rounds = self.cost / pace if pace else self._cost_by_rows()
        return rounds * self.data.real_share(share) * (1 / _MOST_SHARE - 1)

    def judge(self, name: str, share: float = 1.0) -> float:
        """Infinite if the expert fails, or if the time is up before it is done."""
        course, updates = self._course, self._selector.row(name).updates
        share = self.data.real_share(share)
        if share == 1 and (known := self._judged.get(name)) and known[0] == updates:
            return known[1]
        began = course.read_clock()
        measured = self._measure(partial(self._selector.evaluate, name), share)
        value = math.inf if measured is None else self.value_of(*measured)
        if measured and share == 1 and (self._is_ending or not course.rounds % self.stride):
            self._judged[name] = updates, value
            if self._is_best(name, value, measured[0]):
                self.best = self.snapshot(name, *measured)
        took = course.read_clock() - began if course.is_timed else share * self.cost
        self.total_cost += took
        if course.is_timed and value < math.inf:
            self._seconds[name] = took / share
            self.cost = (self.cost + took / share) / 2
        return value

    def state_dict(self) -> dict[str, Any]:
        """These keys are a stored format."""
        best = self.best and vars(self.best) | {"model": self.best.model.state_dict()}
        return {
            "best": best,
            "timed": self._course.is_timed,
            "total_cost": self.total_cost,
            "training_rows": self._training_rows,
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
        self.total_cost = state["total_cost"] if state["timed"] == self._course.is_timed else 0.0
        self._training_rows, self._next_check = state["training_rows"], state["next_check"]
        self._judged = dict(state["judged"])
        if self.is_active:
            self._estimate_cost()

    def _judge_leaders(self, board: list[Row], share: float) -> None:
        self.judge(board[0].name)
        if self.best is None and len(self._errors) >= _FAILURES_TO_GIVE_UP:
            raise self._no_model()
        for row in board[1:]:
            if not self._can_afford(share) or self._selector.champion is not None:
                break
            if row.status == "active" and not math.isnan(row.mean_loss):
                self.judge(row.name)

    def _is_best(self, name: str, value: float, loss: float) -> bool:
        if self._selector.champion is not None and name != self._selector.best_name:
            return False  # A challenger must pass the champion's test, not a lucky validation.
        if self.best is None or self.best.loss is None:
            return math.isfinite(loss)
        return (value, loss) < (self.best_value, self.best.loss)

    def _can_afford(self, share: float) -> bool:
        """Whether one more validation stays within that share, and leaves enough for the last."""
        course, wanted = self._course, self.total_cost + self.cost
        if course.limits.seconds is None:
            return wanted <= share * (course.rounds - course.limits.start + wanted)
        last = 0.0 if self._is_ending else self.cost
        return (
            wanted <= share * (course.elapsed + self.cost)
            and wanted + last <= _MOST_SHARE * course.limits.seconds
            and course.elapsed + self.cost + last <= course.limits.seconds
        )

    def _cost_by_rows(self) -> float:
        """A forward pass is at most half an update, and copying the weights takes a few."""
        passes = max(self.data.batches, self.data.rows / (self._training_rows or 1))
        return (passes / 2 + 3) / self._selector.budget

    def _estimate_cost(self) -> None:
        """Under a deadline, each new leader is timed on one batch, as it may be far slower."""
        course, data, seconds = self._course, self.data, self._course.limits.seconds
        if seconds is None:
            self.cost = self._cost_by_rows()
            return
        self.cost = self._seconds.get(leader := self._selector.best_name, math.inf)
        if self.cost < math.inf:
            return
        allowed = max(_MOST_SHARE * seconds, 0.1)
        for _ in range(2):  # One slow call may be a warm-up or a hiccup.
            began = course.read_clock()
            with suppress(ValueError):
                self._selector.evaluate(leader, *data.first)
            self.total_cost += (took := course.read_clock() - began)
            self.cost = min(self.cost, took * data.rows / rows_in(*data.first))
            if self.cost <= allowed or data.batches == 1 or took > course.grace:
                break
        if self.cost > allowed and data.batches > 1:
            rows = data.rows
            data.shrink(_SHRUNK_SHARE * seconds / self.cost)
            log.warning(
                f"Validating {leader!r} on all {rows:,} rows would take {self.cost:.3g} s, over a "
                f"fifth of the time, so only {data.rows:,} of them are used."
            )
            self.cost *= data.rows / rows
            earlier, self.best, self._judged, self._seconds = self.best, None, {}, {}
            if earlier is not None:
                self.reconsider(earlier)
        self._seconds[leader] = self.cost

    def _measure(
        self, evaluate: Callable[[Any, Any], Evaluation], share: float
    ) -> tuple[float, float | None] | None:
        """The mean loss and the metric. None if the time is up first, and there is a model."""
        course, metric, total, examples = self._course, self.metric, 0.0, 0
        end = math.inf if course.limits.seconds is None else course.limits.seconds + course.grace
        if not self._is_ending:  # A slow expert must not take what the last validation needs.
            allowance = _MOST_SHARE * end - self.total_cost
            end = min(end - self.cost, course.elapsed + max(allowance, 2 * self.cost))
        if metric is not None:
            metric.reset()
        for done, (x, y) in enumerate(self.data.part(share)):
            if done and course.read_clock() > end:
                if self.best is not None or not self._is_ending:
                    return None
                log.warning(f"The time was up after {examples:,} rows of the validation set.")
                break
            try:
                loss, count, outputs = evaluate(x, y)
            except (ValueError, ArithmeticError) as error:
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
        return total / examples, metric and metric.compute(total / examples)

    def _no_model(self) -> ValueError:
        error = ValueError(f"No expert could be scored on the validation set. {self._errors[0]}")
        error.__cause__ = self._errors[0]
        return error


def _evaluate_alone(model: nn.Module, selector: Selector, x: Any, y: Any) -> Evaluation:
    outputs, losses = scored(model, selector.score, selector.maximize, x, y)
    return Evaluation(losses.mean().item(), len(losses), outputs)
