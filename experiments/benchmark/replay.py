"""Plays a scheduler against recorded curves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments.benchmark.curves import Curves
from mlcb_torch import Scheduler
from mlcb_torch.bounds import Feedback
from mlcb_torch.schedulers import AdviceAware, SizeAware


class Outcome(NamedTuple):
    served: float
    hindsight: float
    holdout: float
    """Of the expert that is ranked first at the end."""
    best_holdout: float
    steps: int
    cpu_share: float
    """The CPU time of those steps over that of training all experts at every round."""

    @property
    def ratio(self) -> float:
        return self.served / self.hindsight


def replay(curves: Curves, scheduler: Scheduler, budget: int, sizes: Sequence[int] = ()) -> Outcome:
    experts, rounds = curves.mean.shape
    updates, total = [0] * experts, 0.0
    scheduler.start(experts, budget)
    size_aware = scheduler if sizes and isinstance(scheduler, SizeAware) else None
    advice_aware = scheduler if isinstance(scheduler, AdviceAware) else None
    for _ in range(rounds):
        train, advisor = scheduler.plan()
        while failed := [i for i in train if math.isnan(curves.mean.item(i, updates[i]))]:
            scheduler.retire(failed[0])
            train, advisor = scheduler.plan()
        served = curves.advice.item(advisor, updates[advisor])
        total += served
        feedback = {}
        for i in train:
            if size_aware is not None and size_aware.wants_size(i):
                size_aware.tell_size(i, sizes[i])
            mean, variance = curves.mean.item(i, updates[i]), curves.variance.item(i, updates[i])
            feedback[i] = Feedback(curves.batch_size, mean, variance)
            if i == advisor and advice_aware is not None and curves.advice_on_batch is not None:
                advice = curves.advice_on_batch.item(i, updates[i])
                if not math.isnan(advice):
                    advice_aware.tell_advice(i, feedback[i], advice)
            updates[i] += 1
        scheduler.observe(feedback, served)
    pick = scheduler.ranking()[0]
    return Outcome(
        served=total / rounds,
        hindsight=curves.hindsight,
        holdout=curves.advice.item(pick, updates[pick]),
        best_holdout=curves.best_final,
        steps=sum(updates),
        cpu_share=float(np.dot(updates, curves.seconds) / (rounds * curves.seconds.sum())),
    )
