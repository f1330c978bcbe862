"""The folder in which each task's curves and its models' sizes are kept once they are made."""

import json
import logging
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from experiments.benchmark import data
from experiments.benchmark.compiled_training import can_compile, train_compiled
from experiments.benchmark.curves import Column, Curves, train_alone
from experiments.benchmark.grids import GRIDS
from experiments.benchmark.random_pools import RANDOM_POOLS
from experiments.benchmark.tasks import TASKS, Task


class Run(NamedTuple):
    task: Task
    seed: int
    curves: Curves
    sizes: list[int]


class Recordings:
    def __init__(self, folder: Path, fashion_root: Path = data.FASHION_ROOT) -> None:
        self._folder = folder / "curves"
        self._load = lru_cache(8)(partial(_load, fashion_root))

    def rows(self, task: Task) -> data.Data:
        return self._load(task.load)

    def run(self, task: Task, seed: int) -> Run:
        path, sizes = self._folder / f"{task.name}-{seed}.npz", self._folder / f"{task.name}.json"
        if not path.exists():
            record(task, self.rows(task), seed).save(path)
        if not sizes.exists():
            sizes.write_text(json.dumps(task.sizes(self.rows(task))))
        return Run(task, seed, Curves.load(path), json.loads(sizes.read_text()))

    def tasks(self, *, held_out: bool, seeds: int) -> list[Run]:
        """One half of the 28 tasks."""
        half = [task for task in TASKS.values() if task.held_out == held_out]
        return [self.run(task, seed) for task in half for seed in range(seeds)]

    def random_pools(self, *, held_out: bool) -> list[Run]:
        """One half of the random pools, each of which has one seed."""
        return [self.run(task, 0) for task in RANDOM_POOLS.values() if task.held_out == held_out]

    def grids(self, *, held_out: bool) -> list[Run]:
        """One half of the grids of learning rates, each of which has one seed."""
        return [self.run(task, 0) for task in GRIDS if task.held_out == held_out]


def record(task: Task, rows: data.Data, seed: int) -> Curves:
    def column(name: str) -> Column:
        train = train_compiled if can_compile(task.build(name, rows, seed)[0]) else train_alone
        return train(task, rows, name, seed)

    return Curves(task.batch_size, *map(np.array, zip(*map(column, task.pool), strict=True)))


def quietly(command: Callable[[], None]) -> None:
    """Run it on one thread, and without the warnings of the experts that diverge on purpose."""
    torch.set_num_threads(1)
    logging.getLogger("mlcb_torch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", message=".*saturates")
    command()


def _load(fashion_root: Path, load: data.Loader) -> data.Data:
    return load(fashion_root) if load in data.FROM_FASHION else load()
