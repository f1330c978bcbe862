"""The two searches. Each returns the model that it held at its deadline, and its progress."""

import copy
import itertools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import optuna
import torch
from torch import Tensor, nn

from experiments.search.data import Rows, Shuffled
from experiments.search.tasks import Task
from mlcb_torch import Selector, Space, TorchExpert, averaging, fit, scores

Batches = Sequence[tuple[Tensor, Tensor]]


class Found(NamedTuple):
    models: dict[float, nn.Module]
    """By deadline."""
    progress: list[tuple[float, float]]
    """The time and the validation loss of each improvement."""
    trials: int
    seconds: float


@torch.no_grad()
def mean_loss(task: Task, model: nn.Module, batches: Batches) -> float:
    total = sum(task.loss(model(x), y).item() * len(y) for x, y in batches)
    return total / sum(len(y) for _, y in batches)


def ours(task: Task, train: Rows, validation: Batches, seconds: float, seed: int) -> Found:
    """With every default. The clock starts before the first candidate is built."""

    def build(trial: optuna.Trial) -> TorchExpert:
        model, optimizer, schedule = task.draw(trial)
        return TorchExpert(model, optimizer, loss=task.loss, lr_scheduler=schedule)

    start = time.perf_counter()
    space = Space(build, seed=seed)
    score = scores.SquaredError() if task.is_regression else scores.cross_entropy
    selector = Selector(space, 1, score=score)
    used = time.perf_counter() - start
    batches = Shuffled(train, task.batch_size, seed)
    result = fit(selector, batches, validation, seconds=seconds - used, progress=False)
    took = time.perf_counter() - start
    progress = [(used + (at or 0), loss) for at, _, _, loss in result.history]
    return Found({seconds: result.model}, progress, len(space.study.trials), took)


class Optuna:
    """TPE and a pruner around a plain loop, with our averaging and its best report kept.

    Args:
        length: Of a trial that is not stopped, as a share of the updates that fit in `seconds`.
        times: It runs for so many times `seconds`, and notes what it held after each.
    """

    def __init__(self, pruner: str, length: float, times: int = 2) -> None:
        self._pruner, self._length, self._times = pruner, length, times

    def __call__(
        self, task: Task, train: Rows, validation: Batches, seconds: float, seed: int
    ) -> Found:
        ends = [seconds * (count + 1) for count in range(self._times)]
        start, batches = time.perf_counter(), Shuffled(train, task.batch_size, seed)
        stream = itertools.chain.from_iterable(itertools.repeat(batches))
        # Reports are spaced so that validation takes about a fifth of the time at most, as ours.
        gap = math.ceil(4 / 3 * task.sizes[1] / task.batch_size)
        last = max(round(self._length * seconds * task.updates_per_second), gap)
        models: dict[float, nn.Module] = {}
        progress: list[tuple[float, float]] = []

        def objective(trial: optuna.Trial) -> float:
            model, optimizer, schedule = task.draw(trial)
            average, rule = copy.deepcopy(model).eval(), averaging.Polynomial()
            means, newest = _moving(average), _moving(model)
            best, best_at, due = math.inf, 0, gap
            for step in range(1, last + 1):
                if time.perf_counter() - start > ends[-1]:
                    raise optuna.TrialPruned
                x, y = next(stream)
                optimizer.zero_grad()
                task.loss(model(x), y).backward()
                optimizer.step()
                if schedule is not None:
                    schedule.step()
                torch._foreach_lerp_(means, newest, rule.weight(step, 0))
                if step < due and step < last:
                    continue
                due, loss = step + max(gap, step // 4), mean_loss(task, average, validation)
                if loss < best:
                    best, best_at = loss, step
                if loss < (progress[-1][1] if progress else math.inf):
                    progress.append((now := time.perf_counter() - start, loss))
                    kept = copy.deepcopy(average)
                    models.update({end: kept for end in ends if now <= end})
                trial.report(best, step)
                if not math.isfinite(loss) or trial.should_prune():
                    raise optuna.TrialPruned
                if step >= max(1.6 * best_at, 4 * gap):  # It overfits.
                    break
            return best

        pruners = {
            "median": optuna.pruners.MedianPruner(n_startup_trials=1),
            "halving": optuna.pruners.SuccessiveHalvingPruner(gap, 3),
            "hyperband": optuna.pruners.HyperbandPruner(gap, last, 3),
        }
        torch.manual_seed(seed)
        sampler, pruner = optuna.samplers.TPESampler(seed=seed), pruners[self._pruner]
        study = optuna.create_study(study_name=str(seed), sampler=sampler, pruner=pruner)
        while time.perf_counter() - start < ends[-1]:
            study.optimize(objective, n_trials=1)
        return Found(models, progress, len(study.trials), time.perf_counter() - start)


def _moving(model: nn.Module) -> list[Tensor]:
    trained = [weight.detach() for weight in model.parameters() if weight.requires_grad]
    return trained + [buffer for buffer in model.buffers() if buffer.is_floating_point()]
