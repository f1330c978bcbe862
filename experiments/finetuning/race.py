"""Replays searches on a recording, and charges them the measured CPU time of what they do."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from experiments.finetuning.costs import Costs
from experiments.finetuning.pruners import Pruner, search
from experiments.finetuning.recording import Recording
from mlcb_torch.bounds import Feedback, LearningCurve
from mlcb_torch.schedulers import MLCB

TOLERANCE = 0.05
RULES: dict[str, Callable[[], MLCB]] = {
    "MLCB()": MLCB,
    "MLCB(bound=LearningCurve())": lambda: MLCB(bound=LearningCurve()),
}

Point = tuple[float, float]
"""The CPU seconds spent, and the held-out loss of the model in hand."""


class Ours(NamedTuple):
    rule: str
    budget: int

    def __str__(self) -> str:
        return f"{self.rule}, M = {self.budget}"


Search = Ours | Pruner


@dataclass(frozen=True)
class Course:
    """One task and seed, on which searches race."""

    recording: Recording
    costs: Sequence[Costs]
    seed: int

    @property
    def updates(self) -> int:
        return self.recording.scores.shape[1]

    @cached_property
    def goal(self) -> float:
        return (1 + TOLERANCE) * self.recording.curves.best_final

    @cached_property
    def limit(self) -> float:
        """The seconds that it takes to train every candidate to the end, and score each once."""
        rows = self.recording.holdout.shape[2]
        return sum(
            each.plain_start + self.updates * each.plain_update + rows * each.held_out_row
            for each in self.costs
        )

    @cached_property
    def orders(self) -> list[list[int]]:
        """Ways to list the candidates, in which each stands once at each place."""
        shuffled = np.random.default_rng(self.seed).permutation(len(self.costs))
        return [np.roll(shuffled, shift).tolist() for shift in range(len(shuffled))]

    def run(self, contender: Search, order: Sequence[int]) -> Iterator[Point]:
        if isinstance(contender, Ours):
            points = _selected(self, contender, order)
        else:
            points = _pruned(self, contender, order)
        return takewhile(lambda point: point[0] <= self.limit * (1 + 1e-9), points)

    def seconds_to_goal(self, contender: Search) -> list[float]:
        """In each order. A search that does not get there within `limit` is charged that."""
        return [
            next((at for at, loss in self.run(contender, order) if loss <= self.goal), self.limit)
            for order in self.orders
        ]


class _Recorded:
    """Stands in for the plain loops that a pruner steers."""

    def __init__(self, course: Course) -> None:
        self._recording, self._costs = course.recording, course.costs
        self.seconds, self.updates = 0.0, [0] * len(course.costs)

    def step(self, candidate: int) -> float:
        costs, done = self._costs[candidate], self.updates[candidate]
        self.seconds += costs.plain_update + (0 if done else costs.plain_start)
        self.updates[candidate] += 1
        return self._recording.curves.mean.item(candidate, done)

    def validate(self, candidate: int, share: float) -> float:
        scores = self._recording.holdout[candidate, self.updates[candidate]]
        rows = round(share * len(scores))
        self.seconds += rows * self._costs[candidate].held_out_row
        return float(scores[:rows].mean())


def _pruned(course: Course, pruner: Pruner, order: Sequence[int]) -> Iterator[Point]:
    trainer, advice = _Recorded(course), course.recording.curves.advice
    seed = course.seed * len(order) + order[0]
    for in_hand in search(pruner, trainer, order, course.updates, seed):
        yield trainer.seconds, advice.item(in_hand, trainer.updates[in_hand])


def _selected(course: Course, ours: Ours, order: Sequence[int]) -> Iterator[Point]:
    """A candidate that is trained past the recording's end is charged, but gets no better."""
    curves, last = course.recording.curves, course.updates
    scheduler = RULES[ours.rule]()
    scheduler.start(len(order), ours.budget)
    updates, tail = [0] * len(order), max(last // 4, 1)
    seconds = course.costs[order[0]].selector_setup
    while True:
        feedback = {}
        for place in scheduler.plan().train:
            candidate = order[place]
            costs, done = course.costs[candidate], updates[candidate]
            if scheduler.wants_size(place):
                scheduler.tell_size(place, course.recording.sizes.item(candidate))
            at = candidate, (done if done < last else last - tail + done % tail)
            feedback[place] = Feedback(
                curves.batch_size, curves.mean.item(at), curves.variance.item(at)
            )
            seconds += costs.selector_update + (0 if done else costs.selector_start)
            updates[candidate] += 1
        scheduler.observe(feedback, min(each.mean for each in feedback.values()))
        in_hand = order[scheduler.ranking()[0]]
        yield seconds, curves.advice.item(in_hand, min(updates[in_hand], last))
