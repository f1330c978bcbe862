"""The same searches on real models and a real clock, to check the replays."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch

from experiments.finetuning.data import Split
from experiments.finetuning.plain import PlainLoop, evaluate
from experiments.finetuning.pruners import Pruner, search
from experiments.finetuning.race import RULES, Course, Ours, Point, Search
from experiments.finetuning.tasks import Task

_FIRST_LOOK, _BETWEEN_LOOKS = 0.1, 1.25
"""The model in hand is first scored at this share of the course's limit, then at these factors."""

InHand = Callable[[], torch.Tensor]
"""Gives the held-out scores of the model in hand."""


def run(task: Task, course: Course, contender: Search, order: Sequence[int]) -> list[Point]:
    """Until the goal or the limit. The clock stands still while the model in hand is scored."""
    split = task.load()
    for method in task.methods.values():
        method()  # Imports and loads, which no search is charged for.
    if isinstance(contender, Ours):
        steps = _selected(task, split, contender, order, course.seed)
    else:
        steps = _pruned(task, split, contender, order, course.seed)
    points: list[Point] = []
    start, look_at = time.process_time(), _FIRST_LOOK * course.limit
    for in_hand in steps:
        if (seconds := time.process_time() - start) >= look_at:
            points.append((seconds, float(in_hand()[0].mean())))
            if points[-1][1] <= course.goal or seconds >= course.limit:
                return points
            start = time.process_time() - seconds
            look_at = min(_BETWEEN_LOOKS * seconds, course.limit)
    return [*points, (seconds, float(in_hand()[0].mean()))]


def _selected(
    task: Task, split: Split, ours: Ours, order: Sequence[int], seed: int
) -> Iterator[InHand]:
    candidates = [task.candidates[index] for index in order]
    selector = task.selector(candidates, ours.budget, RULES[ours.rule](), seed)
    for x, y in split.train.shuffled(task.batch_size, seed):
        selector.update(x, y)
        yield lambda: evaluate(task, selector.best_model(), split.holdout)


class _Loops:
    def __init__(self, task: Task, split: Split, seed: int) -> None:
        self._task, self._holdout, self._seed = task, split.holdout, seed
        self._batches = split.train.shuffled(task.batch_size, seed)
        self._loops: dict[int, PlainLoop] = {}

    def step(self, candidate: int) -> float:
        if candidate not in self._loops:
            task = self._task
            self._loops[candidate] = PlainLoop(task, task.candidates[candidate], self._seed)
        return float(self._loops[candidate].step(*next(self._batches))[0].mean())

    def validate(self, candidate: int, share: float) -> float:
        return float(self.scores(candidate, share)[0].mean())

    def scores(self, candidate: int, share: float = 1.0) -> torch.Tensor:
        rows = torch.arange(round(share * len(self._holdout.y)))
        return self._loops[candidate].evaluate(self._holdout.take(rows))


def _pruned(
    task: Task, split: Split, pruner: Pruner, order: Sequence[int], seed: int
) -> Iterator[InHand]:
    loops = _Loops(task, split, seed)
    for in_hand in search(pruner, loops, order, task.updates, seed * len(order) + order[0]):
        yield partial(loops.scores, in_hand)
