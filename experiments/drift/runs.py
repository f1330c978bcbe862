"""One live run, by this package's selector or by River's."""

from functools import partial
from typing import Any, NamedTuple

from river import bandit, base, metrics, model_selection, stats
from torch import Tensor

from experiments.drift.report import Run
from experiments.drift.tasks import Task
from mlcb_torch import Scheduler, Selector, TorchExpert
from mlcb_torch.scores import zero_one


def run_scheduler(task: Task, seed: int, scheduler: Scheduler, budget: int) -> Run:
    selector = Selector(task.pool(seed), budget, scheduler=scheduler)
    results = [selector.update(x, y) for x, y in task.batches(seed)]
    return Run([result.loss for result in results], [result.advisor for result in results])


class RiverSetting(NamedTuple):
    policy: str
    exploration: float
    """UCB's δ, or ε."""
    fading: float
    """The newest batch's weight in an expert's accuracy; 0 is the plain mean."""

    def __str__(self) -> str:
        return f"{self.policy} {self.exploration:g}, fading {self.fading:g}"


RIVER_GRID = [
    *(RiverSetting("UCB", delta, fading) for delta in (0.1, 0.3, 1) for fading in (0, 0.15, 0.4)),
    *(RiverSetting("ε-greedy", rate, fading) for rate in (0.1, 0.3) for fading in (0.15, 0.4)),
]


def run_river(task: Task, seed: int, setting: RiverSetting) -> Run:
    """River's `BanditClassifier` over the same experts, which trains one of them per batch."""
    policy = partial(bandit.UCB if setting.policy == "UCB" else bandit.EpsilonGreedy, seed=seed)
    experts = [_AsClassifier(name, expert) for name, expert in task.pool(seed).items()]
    # No burn-in: River would train every expert on those batches, which is over the budget.
    selector = model_selection.BanditClassifier(
        experts, _BatchAccuracy(setting.fading), policy(setting.exploration)
    )
    run = Run([], [])
    for x, y in task.batches(seed):
        advisor = selector.best_model or experts[0]
        run.losses.append(zero_one(advisor.predict_one(x), y).mean().item())
        run.advisors.append(advisor.name)
        selector.learn_one(x, y)
    return run


class _AsClassifier(base.Classifier):
    """Takes a whole batch where River passes one row."""

    def __init__(self, name: str, expert: TorchExpert) -> None:
        self.name, self.expert = name, expert
        self._answered: tuple[Any, Any] = (None, None)

    def predict_one(self, x: Any, **options: Any) -> Any:
        if self._answered[0] is not x:  # An advisor that trains is asked twice.
            self._answered = x, self.expert.advise(x)
        return self._answered[1]

    def learn_one(self, x: Any, y: Any) -> None:
        self.expert.learn(zero_one(self.expert.play(x, y), y))


class _BatchAccuracy(metrics.base.ClassificationMetric):
    """A reward, since River's policies maximise."""

    def __init__(self, fading: float) -> None:
        self.fading = fading
        self._mean = stats.EWMean(fading) if fading else stats.Mean()
        self._tried = False

    def update(self, y_true: Tensor, y_pred: Tensor, w: float = 1.0) -> None:
        self._mean.update(1 - zero_one(y_pred, y_true).mean().item())
        self._tried = True

    def get(self) -> float:
        return self._mean.get() if self._tried else 1.0  # So that ε-greedy tries each once.
