"""Tasks drawn at random: the data, the score, the batch size, and MLPs under mixed optimizers."""

import math
import random
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from experiments.benchmark import data, generated
from experiments.benchmark.data import Data
from experiments.benchmark.tasks import Recipe, Task
from mlcb_torch import models, scores

_OPTIMIZERS: dict[str, tuple[Callable[..., torch.optim.Optimizer], float, float]] = {
    "adam": (torch.optim.Adam, 2e-4, 1e-1),
    "rmsprop": (torch.optim.RMSprop, 1e-4, 3e-2),
    "sgd": (torch.optim.SGD, 3e-3, 1.0),
    "momentum": (partial(torch.optim.SGD, momentum=0.9), 1e-3, 0.3),
}
"""Each with the range that its learning rate is drawn from."""

# Besides freshly generated data, a pool may use that of its own half of the benchmark.
_CLASSIFICATION: dict[bool, tuple[data.Loader, ...]] = {
    False: (data.small_fashion, data.segments, data.bananas, generated.parity),
    True: (data.upper_half, data.footwear, generated.waveform, generated.checkerboard),
}
_REGRESSION: dict[bool, data.Loader] = {False: generated.friedman, True: generated.ripples}


def log_loss(outputs: Tensor, y: Tensor) -> Tensor:
    return torch.nn.functional.cross_entropy(outputs, y, reduction="none")


def random_task(number: int, held_out: bool) -> Task:
    """The scores take turns: 0-1 error, log loss, 0-1 error, squared error."""
    name = f"random{'_held_out' * held_out}{number}"
    rng = random.Random(name)
    score = (scores.zero_one, log_loss, scores.zero_one, scores.SquaredError(scale=4))[number % 4]
    load = _regression(rng, held_out) if number % 4 == 3 else _classification(rng, held_out)
    pool = dict(_expert(rng, index) for index in range(rng.choice([6, 8, 10, 12, 16, 20])))
    batch_size, rounds = rng.choice([8, 16, 32, 32, 64]), rng.choice([400, 800, 1200, 1200])
    return Task(name, load, pool, batch_size, rounds, score, held_out)


def _classification(rng: random.Random, held_out: bool) -> Callable[..., Data]:
    inputs, parts, classes = rng.randint(4, 30), rng.randint(8, 40), rng.randint(2, 8)
    teacher = partial(generated.teacher, inputs, parts, classes, rng.uniform(0.05, 0.4))
    spread = rng.uniform(0.15, 0.3) * math.sqrt(inputs)
    blobs = partial(generated.blobs, inputs, 2 * parts, classes, spread)
    sources: list[data.Loader] = [teacher, blobs, rng.choice(_CLASSIFICATION[held_out])]
    return rng.choice(sources)


def _regression(rng: random.Random, held_out: bool) -> Callable[..., Data]:
    surface = partial(
        generated.surface, rng.randint(3, 20), rng.randint(4, 24), rng.uniform(0.1, 0.5)
    )
    sources: list[data.Loader] = [surface, surface, _REGRESSION[held_out]]
    return rng.choice(sources)


def _expert(rng: random.Random, index: int) -> tuple[str, Recipe]:
    hidden = [rng.choice([8, 16, 32, 48, 64])] * rng.choice([0, 1, 1, 2, 2, 3])
    activation = rng.choice(["relu", "relu", "tanh"])
    kind = rng.choice(["adam", *_OPTIMIZERS])
    optimizer, low, high = _OPTIMIZERS[kind]
    lr = low * (high / low) ** rng.random()
    network = partial(models.mlp, hidden=hidden, activation=activation)
    return f"{index}-{activation}{hidden}-{kind}{lr:.2g}", Recipe(
        network, partial(optimizer, lr=lr)
    )


RANDOM_POOLS = {
    task.name: task
    for held_out, count in ((False, 120), (True, 60))
    for task in (random_task(number, held_out) for number in range(count))
}
