"""The models, the data, and the plain loop that a round is compared with."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from experiments.speed.timing import Batches, Round
from mlcb_torch import models

BUDGET, POOL_SIZE, BATCH_SIZE, LEARNING_RATE = 4, 16, 32, 1e-3


class Workload(NamedTuple):
    architecture: Callable[..., nn.Module]
    input_shape: tuple[int, ...]
    classes: int
    block: int
    """Rounds that are timed together. Enough to hold the logger's occasional writes."""

    def model(self) -> nn.Module:
        return self.architecture(self.input_shape, self.classes)

    def blocks(self, count: int) -> list[Batches]:
        """Fresh batches with noisy labels. A loss near 0 would make slow subnormal numbers."""
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(count, self.block, BATCH_SIZE, *self.input_shape, generator=generator)
        signal = x.flatten(3)[..., : self.classes]
        y = (signal + torch.randn(signal.shape, generator=generator)).argmax(-1)
        return [list(zip(xs, ys, strict=True)) for xs, ys in zip(x, y, strict=True)]


def small_mlp(input_shape: tuple[int, ...], outputs: int) -> nn.Module:
    return models.mlp(input_shape, outputs, hidden=64)


MLP = Workload(small_mlp, (20,), 5, block=100)
CNN = Workload(models.cnn, (1, 28, 28), 10, block=10)


def plain_loop(workload: Workload, fused: bool | None = None) -> Round:
    """Trains `BUDGET` models and does nothing else."""
    networks = [workload.model() for _ in range(BUDGET)]
    optimizers = [torch.optim.Adam(n.parameters(), LEARNING_RATE, fused=fused) for n in networks]

    def play(x: Tensor, y: Tensor) -> None:
        for network, optimizer in zip(networks, optimizers, strict=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(x), y).backward()
            optimizer.step()

    return play
