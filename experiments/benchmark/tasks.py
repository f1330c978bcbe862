"""Each task is data, a pool, a batch size and a score."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from experiments.benchmark import data, generated
from experiments.benchmark.data import Data
from mlcb_torch import TorchExpert, losses, models, scores


class Recipe(NamedTuple):
    network: Callable[..., nn.Module]
    optimizer: Callable[..., torch.optim.Optimizer]


@dataclass(frozen=True)
class Task:
    name: str
    load: Callable[..., Data]
    pool: Mapping[str, Recipe]
    batch_size: int
    rounds: int
    score: scores.Score = scores.zero_one
    held_out: bool = False
    """If so, no constant of the default may be chosen by looking at it."""

    def build(self, name: str, rows: Data, seed: int) -> tuple[Any, torch.optim.Optimizer]:
        torch.manual_seed(seed_of(seed, name))
        network, optimizer = self.pool[name]
        model = network(rows.x.shape[1:], rows.outputs)
        return model, optimizer(model.parameters())

    def expert(self, name: str, rows: Data, seed: int) -> TorchExpert:
        return TorchExpert(*self.build(name, rows, seed), loss=training_loss(rows))

    def sizes(self, rows: Data) -> list[int]:
        """What a selector would tell its scheduler of each model."""
        return [self.expert(name, rows, 0).weight_uses(rows.x[:1]) for name in self.pool]

    def order(self, rows: Data, seed: int) -> Tensor:
        """One shuffled pass, or draws with replacement where the data is too short for that."""
        rng, wanted = torch.Generator().manual_seed(seed), self.rounds * self.batch_size
        if wanted <= len(rows.y):
            return torch.randperm(len(rows.y), generator=rng)[:wanted]
        return torch.randint(len(rows.y), (wanted,), generator=rng)

    def batches(self, rows: Data, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
        batches = self.order(rows, seed).split(self.batch_size)
        return ((rows.x[batch], rows.y[batch]) for batch in batches)


def training_loss(rows: Data) -> losses.Loss:
    return losses.squared if rows.y.is_floating_point() else losses.cross_entropy


def seed_of(seed: int, name: str) -> int:
    return zlib.crc32(f"{seed} {name}".encode())


def _grid(
    networks: Mapping[str, Callable[..., nn.Module]],
    adam: Sequence[float] = (),
    sgd: Sequence[float] = (),
) -> dict[str, Recipe]:
    optimizers: dict[str, Any] = {f"adam{lr:g}": partial(torch.optim.Adam, lr=lr) for lr in adam}
    optimizers |= {f"sgd{lr:g}": partial(torch.optim.SGD, lr=lr, momentum=0.9) for lr in sgd}
    return {
        f"{shape}-{setting}": Recipe(network, optimizer)
        for shape, network in networks.items()
        for setting, optimizer in optimizers.items()
    }


def _mlps(*shapes: Sequence[int]) -> dict[str, Callable[..., nn.Module]]:
    return {
        "mlp" + "x".join(map(str, hidden)) if hidden else "linear": partial(
            models.mlp, hidden=hidden
        )
        for hidden in shapes
    }


_VISION = _grid(_mlps([], [32], [256]) | {"cnn": models.cnn}, adam=[3e-5, 3e-4, 3e-3, 1e-1])
_TABULAR = _grid(_mlps([], [16], [64], [64, 64]), adam=[3e-4, 3e-3, 3e-2])
_SMALL = _grid(_mlps([], [8], [64], [32, 32]), adam=[1e-3, 1e-2])
_DEEP = _grid(_mlps([], [8], [64], [48, 48, 48]), adam=[5e-4, 3e-3, 5e-2])
_HARES = _grid(_mlps([], [4], [8]), adam=[1e-2, 5e-2])
_TORTOISES = _grid(_mlps([48, 48, 48], [96, 96]), adam=[7e-4])
_MIXED = _grid(_mlps([], [64], [128, 64], [32, 32, 32]), adam=[1e-3, 1e-2], sgd=[3e-3, 5e-2])
_TIES = _grid(_mlps([32], [40], [48], [64]), adam=[2e-3, 3e-3, 4e-3])
_THIRTY_TWO = _grid(
    _mlps([], [8], [64], [32, 32]), [1e-4, 1e-3, 5e-3, 3e-2, 0.2], [1e-3, 2e-2, 0.3]
)
_SIXTY_FOUR = _grid(
    _mlps([], [4], [8], [16], [32], [96], [16, 16], [48, 48]),
    adam=[1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3],
)
_SQUARED = scores.SquaredError(scale=4)

_CONVOLUTIONS = {
    "cnn8": partial(models.cnn, channels=[8]),
    "cnn16x16": partial(models.cnn, channels=[16, 16]),
}
_PICTURES = _grid(_mlps([], [64]) | _CONVOLUTIONS, adam=[3e-4, 3e-3, 3e-2])
_REGULARISED = {
    "dropout": partial(models.mlp, hidden=[128], dropout=0.2),
    "norm": partial(models.mlp, hidden=[64, 64], batch_norm=True),
}
_VARIED = _grid(_mlps([], [32]) | _REGULARISED, adam=[1e-3, 1e-2], sgd=[0.05])
_ALIKE = _grid(_mlps([48], [56], [64], [72], [80]), adam=[3e-3, 5e-3])

_TUNING = [
    Task("fashion", data.fashion, _VISION, 32, 1875),
    Task("parity", generated.parity, _DEEP, 64, 2500),
    Task("segments", data.segments, _TABULAR, 16, 2000),
    Task("friedman", generated.friedman, _TABULAR, 128, 1500, _SQUARED),
    Task("doctor_visits", data.doctor_visits, _SMALL, 8, 2000, _SQUARED),
    Task("affairs", data.affairs, _SMALL, 1, 4800),
    Task("teacher32", partial(generated.teacher, 12, 24, 5, 0.15), _THIRTY_TWO, 4, 2000),
    Task("small_fashion", data.small_fashion, _MIXED, 48, 1250),
    Task("rings", generated.rings, _HARES | _TORTOISES, 64, 3000),
    Task("shuttle", data.shuttle, _TABULAR, 32, 1250),
    Task("near_ties", partial(generated.teacher, 10, 8, 3, 0.4), _TIES, 128, 1500),
    Task("approval", data.approval, _SMALL, 1, 800, scores.AbsoluteError(scale=4)),
    Task("bananas", data.bananas, _SMALL, 2, 2000),
    Task("teacher64", partial(generated.teacher, 20, 16, 4, 0.2), _SIXTY_FOUR, 32, 2000),
]
_HELD_OUT = [
    Task("tops", data.tops, _PICTURES, 16, 1500),
    Task("footwear", data.footwear, _MIXED, 8, 2250),
    Task("upper_half", data.upper_half, _VARIED, 96, 625),
    Task("inpainting", data.inpainting, _TABULAR, 32, 1680, _SQUARED),
    Task("phishing", data.phishing, _SMALL, 1, 1000),
    Task("yeast", data.yeast, _SMALL, 2, 900),
    Task("any_visit", data.any_visit, _VARIED, 16, 1000, scores.brier),
    Task("co2", data.co2, _DEEP, 16, 2000, scores.AbsoluteError(scale=2)),
    Task("waveform", generated.waveform, _TABULAR, 4, 2000),
    Task("blob_ties", partial(generated.blobs, 8, 40, 4, 0.6), _ALIKE, 128, 1200),
    Task("checkerboard", generated.checkerboard, _DEEP, 64, 2500),
    Task("spirals", generated.spirals, _HARES | _TORTOISES, 32, 3000),
    Task("ripples", generated.ripples, _THIRTY_TWO, 64, 1500, _SQUARED),
    Task("blobs64", partial(generated.blobs, 12, 60, 6, 0.7), _SIXTY_FOUR, 16, 2000),
]
TASKS = {task.name: task for task in _TUNING + [replace(t, held_out=True) for t in _HELD_OUT]}
