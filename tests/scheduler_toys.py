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
    """Experts whose 0-1 error after n updates is `curve(n)`.

    Each score is shown as `unit` times it, plus `offset`. Before that, `shared(round)` is added to
    all. If it `compares`, the scheduler is told the advice's scores as a selector would tell them.
    """

    def __init__(self, curves, budget, rows=32, seed=0, sizes=(), rule=MLCB, **options):
        self.unit, self.offset = options.pop("unit", 1.0), options.pop("offset", 0.0)
        self.shared = options.pop("shared", lambda now: 0.0)
        self.compares = options.pop("compares", False)
        self.curves, self.rows, self.sizes = list(curves), rows, sizes
        self.updates, self.advisors, self.trained = [0] * len(curves), [], []
        self.rng, self.contenders_scored = np.random.default_rng(seed), 0
        self.scheduler = rule(**options)
        self.scheduler.start(len(curves), budget)

    def run(self, rounds, regrets=None):
        for _ in range(rounds):
            train, advisor = self.scheduler.plan()
            contenders = self.scheduler.contenders() if self.compares else ()
            scored = dict.fromkeys((*train, *((advisor, *contenders) if self.compares else ())))
            scores = {i: self._scores(i) for i in scored}
            if self.compares:
                self.contenders_scored += len(contenders)
                self.scheduler.tell_contenders({i: scores[i] for i in (advisor, *contenders)})
            feedback = {}
            for i in train:
                if self.sizes and self.scheduler.wants_size(i):
                    self.scheduler.tell_size(i, self.sizes[i])
                self.updates[i] += 1
                regret = None if regrets is None else regrets[i](self.updates[i])
                feedback[i] = scores[i]._replace(regret=regret)
            self.scheduler.observe(feedback, scores[advisor].mean if self.compares else 0.0)
            self.advisors.append(advisor)
            self.trained.append(train)
        return self

    def add(self, curve):
        self.curves.append(curve)
        self.updates.append(0)
        self.scheduler.add()

    def _scores(self, index):
        mean = self.rng.binomial(self.rows, self.curves[index](self.updates[index])) / self.rows
        shown = (mean + self.shared(len(self.advisors))) * self.unit + self.offset
        return Feedback(self.rows, shown, mean * (1 - mean) * self.unit**2)
