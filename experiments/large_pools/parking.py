"""24 networks on Fashion-MNIST at M = 2, all kept in memory or parked in a folder."""

import multiprocessing
import re
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import islice
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from experiments._markdown import markdown_table
from experiments.benchmark.data import FASHION_ROOT
from mlcb_torch import Selector, TorchExpert
from mlcb_torch.streams.idx import load_split

_EXPERTS, _BUDGET, _ROUNDS, _ROWS = 24, 2, 600, 32
_WIDE = 1870
"""20 MB of weights, and 80 MB with their average and Adam's two moments."""
_NARROW, _SEEDS = 48, 8
_TURN = 25


class _Usage(NamedTuple):
    loss: float
    seconds: float
    megabytes: float
    """The process's peak so far."""


def cost_table(folder: Path) -> str:
    """Each run has a process, for its peak. They take turns, as a machine's speed wanders."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:
        runs = {None: first, folder: second}
        idle = max(process.submit(_warm_up).result() for process in runs.values())
        turns = [
            [process.submit(_take_turn, park).result() for park, process in runs.items()]
            for _ in range(_ROUNDS // _TURN)
        ]
        reloaded = second.submit(_save_and_load, folder).result()
    losses, seconds, peaks = np.array(turns).transpose(2, 1, 0)
    figures = {
        "Peak memory that the pool adds, MB": (peaks[:, -1] - idle, ".0f"),
        "The same after a save and a load": (np.array([peaks[0, -1], reloaded]) - idle, ".0f"),
        "Peak memory of the whole process, MB": (peaks[:, -1], ".0f"),
        "CPU seconds": (seconds.sum(axis=1), ".0f"),
        "Served error": (losses.mean(axis=1), ".3f"),
    }
    rows = [
        [name, f"{kept:{form}}", f"{parked:{form}}", f"{parked / kept:.2f}"]
        for name, ((kept, parked), form) in figures.items()
    ]
    return markdown_table(["Figure", "All kept", "Parked", "Ratio"], rows)


def loss_table(folder: Path) -> str:
    """The rule's choices do not depend on the experts' bytes, so narrow ones give more seeds."""
    kept, parked = (
        np.array([_served(_selector(_NARROW, park, seed), seed) for seed in range(_SEEDS)])
        for park in (None, folder)
    )
    ratios = parked / kept
    spread = f"{geometric_mean(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
    row = [f"{kept.mean():.3f}", f"{parked.mean():.3f}", spread]
    return markdown_table(["All kept", "Parked", "Ratio (over the seeds)"], [row])


def _expert(width: int, learning_rate: float) -> TorchExpert:
    hidden = nn.Linear(784, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    model = nn.Sequential(*hidden, nn.Linear(width, 10))
    return TorchExpert(model, torch.optim.Adam(model.parameters(), learning_rate, fused=True))


def _selector(width: int, park: Path | None, seed: int = 0) -> Selector:
    torch.manual_seed(seed)
    rates = np.random.default_rng(seed).permutation(np.geomspace(1e-5, 3e-2, _EXPERTS)).tolist()
    pool = {f"{rate:.2g}": partial(_expert, width, rate) for rate in rates}
    return Selector(pool, _BUDGET, park=park)


@cache
def _pictures() -> tuple[torch.Tensor, torch.Tensor]:
    return load_split(FASHION_ROOT, True)


def _play(selector: Selector, seed: int) -> Iterator[float]:
    x, y = _pictures()
    for rows in torch.randperm(len(y), generator=torch.Generator().manual_seed(seed)).split(_ROWS):
        inputs = x[rows].flatten(1) / 127.5 - 1
        yield selector.update(inputs, y[rows], served=selector.predict(inputs)).loss


def _served(selector: Selector, seed: int) -> float:
    return fmean(islice(_play(selector, seed), _ROUNDS))


def _warm_up() -> float:
    """The memory of a process that has its data and has trained a small network."""
    torch.set_num_threads(1)
    next(_play(_selector(_NARROW, None), 0))
    return _megabytes("VmRSS")


@cache
def _run(park: Path | None) -> tuple[Selector, Iterator[float]]:
    selector = _selector(_WIDE, park)
    return selector, _play(selector, 0)


def _take_turn(park: Path | None) -> _Usage:
    start = time.process_time()
    loss = fmean(islice(_run(park)[1], _TURN))
    return _Usage(loss, time.process_time() - start, _megabytes("VmHWM"))


def _save_and_load(folder: Path) -> float:
    selector = _run(folder)[0]
    selector.save(folder / "selector.pt")
    selector.load(folder / "selector.pt")
    return _megabytes("VmHWM")


def _megabytes(key: str) -> float:
    """As Linux counts them."""
    (kibibytes,) = re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 / 1e6
