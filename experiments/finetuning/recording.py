"""Trains each candidate alone, once, and keeps all that a search could learn about it."""

import time
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from experiments.benchmark.curves import Curves
from experiments.benchmark.tasks import seed_of
from experiments.finetuning.data import Split
from experiments.finetuning.plain import SCORES, PlainLoop
from experiments.finetuning.tasks import Candidate, Task

_CHECKPOINTS = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])
"""The held-out set is scored after these shares of the updates."""


@dataclass(frozen=True)
class Recording:
    """One task and seed under one score. The first axis of each array is the candidate."""

    scores: np.ndarray
    """[K, updates, batch]: each example's score in the training pass, before it was learned."""
    holdout: np.ndarray
    """[K, updates + 1, rows]: each held-out row's score under the averaged weights, after n
    updates. Between checkpoints it is interpolated, linearly in log(1 + n)."""
    seconds: np.ndarray
    """[K]: the CPU time of an update while it was recorded."""
    sizes: np.ndarray
    """[K]: the size that a selector would tell its scheduler."""

    @classmethod
    def load(cls, task: Task, seed: int, folder: Path, score: str = SCORES[0]) -> "Recording":
        kind, columns = SCORES.index(score), []
        for candidate in task.candidates:
            with np.load(_path(folder, task, seed, candidate)) as saved:
                holdout = _interpolate(saved["checkpoints"], saved["holdout"][kind])
                columns.append((saved["scores"][kind], holdout, saved["seconds"], saved["size"]))
        return cls(*map(np.array, zip(*columns, strict=True)))

    def in_order(self, order: list[int]) -> "Recording":
        arrays = self.scores, self.holdout, self.seconds, self.sizes
        return Recording(*(array[order] for array in arrays))

    @cached_property
    def curves(self) -> Curves:
        """The same in the form that the benchmark of schedulers replays."""
        scores = self.scores.astype(float)
        advice = self.holdout.mean(axis=2, dtype=float)
        return Curves(scores.shape[2], scores.mean(2), scores.var(2), advice, self.seconds)


def record(task: Task, seed: int, folder: Path) -> None:
    """One file for each candidate, so that a stopped recording carries on where it was."""
    missing = [each for each in task.candidates if not _path(folder, task, seed, each).exists()]
    if not missing:
        return
    split = task.load()
    untrained = PlainLoop(task, missing[0], seed).evaluate(split.holdout)
    for candidate in missing:
        path = _path(folder, task, seed, candidate)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        np.savez_compressed(partial, **_train_alone(task, split, candidate, seed, untrained))
        partial.replace(path)


def _path(folder: Path, task: Task, seed: int, candidate: Candidate) -> Path:
    return folder / f"{task.name}-{seed}" / f"{candidate.name}.npz"


def _interpolate(checkpoints: np.ndarray, values: np.ndarray) -> np.ndarray:
    wanted, known = np.log1p(np.arange(checkpoints[-1] + 1)), np.log1p(checkpoints)
    return np.stack([np.interp(wanted, known, row) for row in values.T], axis=1)


def _train_alone(
    task: Task, split: Split, candidate: Candidate, seed: int, untrained: Tensor
) -> dict[str, Any]:
    loop = PlainLoop(task, candidate, seed)
    checkpoints = (_CHECKPOINTS * task.updates).astype(int)
    scores, holdout, seconds = [], [untrained], []
    # Its own order: in a live run, two candidates rarely meet one batch at their n-th updates.
    batches = split.train.shuffled(task.batch_size, seed_of(seed, candidate.name))
    for x, y in islice(batches, task.updates):
        start = time.process_time()
        scores.append(loop.step(x, y))
        seconds.append(time.process_time() - start)
        if loop.updates in checkpoints:
            holdout.append(loop.evaluate(split.holdout))
    return {
        "scores": np.stack(scores, axis=1),
        "checkpoints": checkpoints,
        "holdout": np.stack(holdout, axis=1),
        "seconds": np.median(seconds),
        "size": task.expert(candidate, seed).weight_uses(x),
    }
