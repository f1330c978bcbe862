"""Trains each expert alone, once, and keeps what a scheduler could ever learn about it."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from experiments.benchmark.data import Data
from experiments.benchmark.tasks import Task, seed_of
from mlcb_torch import AllExpertsFailedError, Selector
from mlcb_torch.bounds import Feedback, SubGaussian
from mlcb_torch.schedulers import RoundRobin

_CHECKPOINTS = 32
_EARLY_ROWS = 2000
"""Advice is measured on this many held-out rows in a run's first tenth, and later on all."""


@dataclass(frozen=True)
class Curves:
    """One task and seed. Rows are experts."""

    batch_size: int
    mean: np.ndarray
    """[K, T]: the mean score of update n + 1's training pass. NaN once the expert has failed."""
    variance: np.ndarray
    advice: np.ndarray
    """[K, T + 1]: the held-out loss of the averaged weights after n updates."""
    seconds: np.ndarray
    """[K]: CPU time per update."""
    advice_on_batch: np.ndarray | None = None
    """[K, T]: the mean score of the averaged weights on update n + 1's batch, if it was taken."""

    @property
    def served_alone(self) -> np.ndarray:
        """[K]: the loss that each expert serves over the run, trained at every round."""
        return self.advice[:, :-1].mean(axis=1)

    @property
    def hindsight(self) -> float:
        return float(self.served_alone.min())

    @property
    def best_final(self) -> float:
        return float(self.advice[:, -1].min())

    def advice_score(self, index: int, updates: int, draw: float | None) -> float:
        """The mean score of an expert's advice on a batch, or NaN if that was not recorded.

        An idle expert meets batches that its recording never did. It borrows the noise of a later
        update, chosen by a `draw` from [0, 1).
        """
        if self.advice_on_batch is None:
            return math.nan
        at = borrowed(updates, self.mean.shape[1], draw) if draw is not None else updates
        noise = self.advice_on_batch.item(index, at) - self.advice.item(index, at)
        return self.advice.item(index, updates) + noise

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        np.savez_compressed(partial, **vars(self))
        partial.replace(path)

    @classmethod
    def load(cls, path: Path) -> "Curves":
        with np.load(path) as saved:
            return cls(**{**saved, "batch_size": int(saved["batch_size"])})


def borrowed(updates: int, rounds: int, draw: float) -> int:
    span = min(30 + updates // 2, rounds)
    return min(updates, rounds - span) + int(draw * span)


class _Listener(RoundRobin):
    def __init__(self) -> None:
        super().__init__(bound=SubGaussian())  # It takes any score.
        self.heard: list[Feedback] = []

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        self.heard += feedback.values()


Column = tuple[np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]
"""One expert's part of each array in `Curves`."""


def holdout_loss(
    task: Task, advise: Callable[[Tensor], Tensor], rows: Data, updates: int, rng: torch.Generator
) -> float:
    chosen = torch.randperm(len(rows.holdout_y), generator=rng)
    chosen = chosen[:_EARLY_ROWS] if updates < task.rounds / 10 else chosen
    outputs = torch.cat([advise(part) for part in rows.holdout_x[chosen].split(500)])
    if not outputs.isfinite().all():
        return math.nan
    return float(task.score(outputs, rows.holdout_y[chosen]).mean())


def checkpoints_of(rounds: int) -> list[int]:
    """The updates after which the advice is measured."""
    return sorted({0, *np.geomspace(1, rounds, _CHECKPOINTS).round().astype(int).tolist()})


def interpolate_advice(measured: Mapping[int, float], rounds: int) -> np.ndarray:
    """A model that has failed is charged 1, or what it lost untrained if that is more."""
    losses = np.nan_to_num(list(measured.values()), nan=max(1.0, measured[0]))
    return np.interp(np.log1p(np.arange(rounds + 1)), np.log1p(list(measured)), losses)


def train_alone(task: Task, rows: Data, name: str, seed: int) -> Column:
    expert, listener = task.expert(name, rows, seed), _Listener()
    selector = Selector({name: expert}, 1, scheduler=listener, score=task.score)
    checkpoints = set(checkpoints_of(task.rounds))
    rng = torch.Generator().manual_seed(seed)
    advice, seconds = {0: holdout_loss(task, expert.advise, rows, 0, rng)}, 0.0
    mean, variance, on_batch = np.full((3, task.rounds), np.nan)
    # Its own order: in a live run, two experts rarely meet one batch at their n-th updates.
    for updates, (x, y) in enumerate(task.batches(rows, seed_of(seed, name)), 1):
        start = time.process_time()
        try:
            on_batch[updates - 1] = selector.update(x, y).loss
        except (AllExpertsFailedError, ValueError):
            advice[updates] = math.nan
            break
        seconds += time.process_time() - start
        if updates in checkpoints:
            advice[updates] = holdout_loss(task, expert.advise, rows, updates, rng)

    for index, feedback in enumerate(listener.heard):
        mean[index], variance[index] = feedback.mean, feedback.variance
    curve = interpolate_advice(advice, task.rounds)
    return mean, variance, curve, seconds / max(1, len(listener.heard)), on_batch
