"""Plays a scheduler against recorded curves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments.benchmark.curves import Curves
from experiments.benchmark.disturbances import Disturbance
from mlcb_torch import Scheduler, schedulers
from mlcb_torch.bounds import Feedback

WRONG = 1.1
"""A winner is wrong if, trained at every round, it ends with this many times the best's loss."""


class Outcome(NamedTuple):
    served: float
    hindsight: float
    holdout: float
    """Of the expert that is ranked first at the end."""
    best_holdout: float
    steps: int
    cpu_share: float
    """The CPU time of those steps over that of training all experts at every round."""
    is_wrong: bool
    is_overlooked: bool
    """Whether it is wrong, and the scheduler names none of the right ones as a rival."""

    @property
    def ratio(self) -> float:
        return self.served / self.hindsight


def replay(
    curves: Curves,
    scheduler: Scheduler,
    budget: int,
    sizes: Sequence[int] = (),
    disturbance: Disturbance | None = None,
    *,
    knows_end: bool = False,
) -> Outcome:
    """`disturbance` is added to the scores that the scheduler sees, not to what it is charged."""
    experts, rounds = curves.mean.shape
    updates, total = [0] * experts, 0.0
    scheduler.start(experts, budget)
    size_aware = scheduler if sizes and isinstance(scheduler, schedulers.SizeAware) else None
    advice_aware = scheduler if isinstance(scheduler, schedulers.AdviceAware) else None
    # Every other rule would ignore what it is told.
    comparing = scheduler if isinstance(scheduler, schedulers.MLCB) else None
    draws = np.random.default_rng(0).random((rounds, 2)).tolist()

    def seen(mean: float, variance: float, index: int) -> Feedback:
        if disturbance is not None:
            mean, variance = disturbance.applied(mean, variance, index, now)
        return Feedback(curves.batch_size, mean, variance)

    for now in range(rounds):
        if knows_end and comparing is not None:
            comparing.expect_end(rounds - now)
        train, advisor = scheduler.plan()
        while failed := [i for i in train if math.isnan(curves.mean.item(i, updates[i]))]:
            scheduler.retire(failed[0])
            train, advisor = scheduler.plan()
        served = curves.advice.item(advisor, updates[advisor])
        total += served
        advice = {}
        for i, draw in zip((advisor, *(comparing.contenders() if comparing else ())), draws[now]):  # noqa: B905
            if math.isfinite(
                score := curves.advice_score(i, updates[i], None if i in train else draw)
            ):
                advice[i] = seen(score, 0.0, i)
        if comparing is not None and curves.advice_on_batch is not None:
            comparing.tell_contenders(advice)
        feedback = {}
        for i in train:
            if size_aware is not None and size_aware.wants_size(i):
                size_aware.tell_size(i, sizes[i])
            feedback[i] = seen(
                curves.mean.item(i, updates[i]), curves.variance.item(i, updates[i]), i
            )
            if i == advisor and advice_aware is not None and i in advice:
                advice_aware.tell_advice(i, feedback[i], advice[i].mean)
            updates[i] += 1
        scheduler.observe(feedback, seen(served, 0.0, advisor).mean)
    pick, is_right = scheduler.ranking()[0], curves.advice[:, -1] <= WRONG * curves.best_final
    rivals = scheduler.rivals() if isinstance(scheduler, schedulers.Judging) else []
    return Outcome(
        served=total / rounds,
        hindsight=curves.hindsight,
        holdout=curves.advice.item(pick, updates[pick]),
        best_holdout=curves.best_final,
        steps=sum(updates),
        cpu_share=float(np.dot(updates, curves.seconds) / (rounds * curves.seconds.sum())),
        is_wrong=not is_right[pick],
        is_overlooked=not is_right[[pick, *rivals]].any(),
    )
