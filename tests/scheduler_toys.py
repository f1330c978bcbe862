"""What the schedulers' tests share."""

import inspect

import numpy as np

from mlcb_torch import MLCB, schedulers
from mlcb_torch.bounds import Feedback

RULES = {
    name: rule
    for name, rule in inspect.getmembers(schedulers, inspect.isclass)
    if issubclass(rule, schedulers.BaseScheduler) and not inspect.isabstract(rule)
}


def learner(floor, pace):
    return lambda n: floor + (0.6 - floor) / (1 + n / pace)


class Race:
    """Experts whose 0-1 error after n updates is `curve(n)`, with all scores times `unit`."""

    def __init__(self, curves, budget, rows=32, seed=0, unit=1.0, sizes=(), rule=MLCB, **options):
        self.curves, self.rows, self.unit, self.sizes = list(curves), rows, unit, sizes
        self.updates, self.advisors, self.trained = [0] * len(curves), [], []
        self.rng = np.random.default_rng(seed)
        self.scheduler = rule(**options)
        self.scheduler.start(len(curves), budget)

    def run(self, rounds, regrets=None):
        for _ in range(rounds):
            train, advisor = self.scheduler.plan()
            self.advisors.append(advisor)
            self.trained.append(train)
            feedback = {}
            for i in train:
                if self.sizes and self.scheduler.wants_size(i):
                    self.scheduler.tell_size(i, self.sizes[i])
                mean = self.rng.binomial(self.rows, self.curves[i](self.updates[i])) / self.rows
                self.updates[i] += 1
                regret = None if regrets is None else regrets[i](self.updates[i])
                variance = mean * (1 - mean) * self.unit**2
                feedback[i] = Feedback(self.rows, mean * self.unit, variance, regret)
            self.scheduler.observe(feedback, 0.0)
        return self

    def add(self, curve):
        self.curves.append(curve)
        self.updates.append(0)
        self.scheduler.add()
