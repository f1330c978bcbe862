"""Grids of learning rates: one network, of which every copy only guesses at first."""

import random
from functools import partial

import torch

from experiments.benchmark import data, generated
from experiments.benchmark.random_pools import log_loss
from experiments.benchmark.tasks import Recipe, Task
from mlcb_torch import models, scores

POOLS = 60
"""In each half."""
_DATA: dict[bool, tuple[data.Loader, ...]] = {
    False: (generated.product, generated.product, generated.parity, generated.friedman),
    True: (generated.shell, generated.checkerboard, generated.spirals, generated.ripples),
}


def grid_task(number: int, held_out: bool) -> Task:
    """Four to six rates under Adam, each about three times the last."""
    name = f"grid{'_held_out' * held_out}{number}"
    rng, load = random.Random(name), _DATA[held_out][number % 4]
    network = partial(models.mlp, hidden=rng.choice([[32], [32], [64], [32, 32]]))
    highest = rng.choice([1e-2, 1e-2, 3e-2, 1e-1])
    rates = [highest / 10 ** (step / 2) for step in range(rng.choice([4, 4, 5, 6]))]
    rng.shuffle(rates)
    pool = {f"{name} {lr:.2g}": Recipe(network, partial(torch.optim.Adam, lr=lr)) for lr in rates}
    score = rng.choice([log_loss, log_loss, scores.zero_one])
    if number % 4 == 3:
        score = scores.SquaredError(clip=False)
    return Task(name, load, pool, 32, rng.choice([600, 600, 1200]), score, held_out)


GRIDS = [grid_task(number, held_out) for held_out in (False, True) for number in range(POOLS)]
