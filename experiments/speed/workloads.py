"""The models, the data, and the plain loop that a round is compared with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn, optim
from torch.nn import functional

from experiments.speed.timing import Batches, Round
from mlcb_torch import models

BUDGET, POOL_SIZE, LEARNING_RATE = 4, 16, 1e-3
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
_ADAM = partial(optim.Adam, lr=LEARNING_RATE)


@dataclass(frozen=True)
class Workload:
    """A pool of equal models, so that a round costs the same whichever of them train."""

    model: Callable[[], nn.Module]
    batch: Callable[[torch.Generator], tuple[Any, Tensor]]
    optimizer: Callable[..., optim.Optimizer] = _ADAM
    block: int = 100
    """Rounds that are timed together. Enough to hold the logger's occasional writes."""
    pool_size: int = POOL_SIZE
    budget: int = BUDGET
    plain_loss: Callable[[Any, Tensor], Tensor] = functional.cross_entropy
    loss: str = "cross_entropy"
    """The same loss, by its name in `mlcb_torch.losses`."""
    score: Callable[[Any], Any] = lambda scores: None
    """Picks the score, given `mlcb_torch.scores`."""

    def build(self) -> tuple[nn.Module, optim.Optimizer]:
        model = self.model()
        return model, self.optimizer(model.parameters())

    def blocks(self, count: int) -> list[Batches]:
        generator = torch.Generator().manual_seed(0)
        return [[self.batch(generator) for _ in range(self.block)] for _ in range(count)]

    def plain_loop(self) -> Round:
        """Trains `budget` models and does nothing else."""
        learners = [self.build() for _ in range(self.budget)]

        def play(x: Any, y: Tensor) -> None:
            for model, optimizer in learners:
                optimizer.zero_grad()
                self.plain_loss(model(x) if isinstance(x, Tensor) else model(**x), y).backward()
                optimizer.step()

        return play


class Custom(nn.Module):
    """The size of `small_mlp`, but with a `forward` of its own, which no special case can know."""

    def __init__(self, outputs: int = 5) -> None:
        super().__init__()
        self.hidden, self.head = nn.Linear(20, 64), nn.Linear(64, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.hidden(x).tanh())


class Clicks(nn.Module):
    def __init__(self, rows: int) -> None:
        super().__init__()
        self.table = nn.Embedding.from_pretrained(torch.zeros(rows, 8), freeze=False, sparse=True)
        self.head = nn.Sequential(nn.Flatten(), nn.Linear(80, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, ids: Tensor) -> Tensor:
        return self.head(self.table(ids)).squeeze(1)


class Factors(nn.Module):
    """Nothing but a table, as SparseAdam takes no dense gradient."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.table = nn.Embedding(rows, 8, sparse=True)
        nn.init.normal_(self.table.weight, std=0.02)

    def forward(self, ids: Tensor) -> Tensor:
        rows = self.table(ids)
        return (rows.sum(1).square() - rows.square().sum(1)).sum(1) / 2


def small_mlp(input_shape: tuple[int, ...] = (20,), outputs: int = 5) -> nn.Module:
    return models.mlp(input_shape, outputs, hidden=64)


def _minilm() -> nn.Module:
    from transformers import AutoModelForSequenceClassification

    return AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=6).train()


def _labelled(shape: tuple[int, ...], classes: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """The labels are noisy, as a loss near 0 would make slow subnormal numbers."""
    x = torch.randn(32, *shape, generator=rng)
    return x, (x.flatten(1)[:, :classes] + torch.randn(32, classes, generator=rng)).argmax(1)


def _measured(rng: torch.Generator) -> tuple[Tensor, Tensor]:
    x = torch.randn(32, 20, generator=rng)
    return x, x[:, :1] + torch.randn(32, 1, generator=rng) / 4


def _impressions(rows: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    ids = torch.randint(rows, (256, 10), generator=rng)
    return ids, (torch.rand(256, generator=rng) < 0.2).float()


def _tokens(rng: torch.Generator) -> tuple[dict[str, Tensor], Tensor]:
    ids = torch.randint(1000, 30_000, (16, 48), generator=rng)
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids)}, ids[:, 0] % 6


def custom(optimizer: Callable[..., optim.Optimizer], **options: Any) -> Workload:
    return replace(MLP, model=Custom, optimizer=partial(optimizer, lr=LEARNING_RATE, **options))


def clicks(rows: int, optimizer: Callable[..., optim.Optimizer] = optim.Adagrad) -> Workload:
    return Workload(
        partial(Clicks, rows),
        partial(_impressions, rows),
        partial(optimizer, lr=0.01),
        block=25,
        pool_size=4,
        budget=2,
        plain_loss=functional.binary_cross_entropy_with_logits,
        score=lambda scores: scores.cross_entropy,
    )


def table_alone(rows: int) -> Workload:
    return replace(clicks(rows, optim.SparseAdam), model=partial(Factors, rows))


MLP = Workload(small_mlp, partial(_labelled, (20,), 5))
FUSED_MLP = replace(MLP, optimizer=partial(_ADAM, fused=True))
CNN = Workload(partial(models.cnn, (1, 28, 28), 10), partial(_labelled, (1, 28, 28), 10), block=10)
REGRESSION = Workload(
    partial(Custom, 1),
    _measured,
    plain_loss=functional.mse_loss,
    loss="squared",
    score=lambda scores: scores.SquaredError(scale=4),
)
FINE_TUNING = Workload(
    _minilm,
    _tokens,
    partial(optim.AdamW, lr=2e-5),
    block=1,
    pool_size=3,
    budget=2,
    plain_loss=lambda outputs, y: functional.cross_entropy(outputs.logits, y),
)
