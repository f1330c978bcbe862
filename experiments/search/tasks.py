"""Each task is some rows and a space. Both searches draw from the same function."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from math import inf
from typing import NamedTuple

from optuna import Trial
from torch import Tensor, nn, optim
from torch.nn import functional

from experiments.search import data


class Parts(NamedTuple):
    model: nn.Module
    optimizer: optim.Optimizer
    schedule: optim.lr_scheduler.LRScheduler | None = None


@dataclass(frozen=True)
class Task:
    title: str
    rows: Callable[[], data.Rows]
    sizes: tuple[float, int, int]
    """How many rows are for training, validation and test."""
    draw: Callable[[Trial], Parts]
    batch_size: int
    updates_per_second: int
    """Of a middling candidate in a plain loop. The length of Optuna's trials is a multiple."""
    is_regression: bool = False
    validation_batch: int = 250

    @property
    def loss(self) -> Callable[[Tensor, Tensor], Tensor]:
        return functional.mse_loss if self.is_regression else functional.cross_entropy


def _adamw(trial: Trial, model: nn.Module, low: float = 1e-5, high: float = 1e-1) -> Parts:
    rate = trial.suggest_float("lr", low, high, log=True)
    decay = trial.suggest_float("weight_decay", 1e-4, 1, log=True)
    trained = [weight for weight in model.parameters() if weight.requires_grad]
    return Parts(model, optim.AdamW(trained, rate, weight_decay=decay, fused=True))


def _layers(widths: Sequence[int], outputs: int, dropout: float, act: str = "ReLU") -> nn.Module:
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths):
        layers += [nn.Linear(before, after), getattr(nn, act)(), nn.Dropout(dropout)]
    return nn.Sequential(*layers, nn.Linear(widths[-1], outputs))


def _mlp(inputs: int, outputs: int, trial: Trial) -> Parts:
    width, depth = trial.suggest_int("width", 16, 512, log=True), trial.suggest_int("depth", 1, 3)
    dropout = trial.suggest_float("dropout", 0, 0.6)
    return _adamw(trial, _layers([inputs, *[width] * depth], outputs, dropout))


def _cnn(trial: Trial) -> Parts:
    width = trial.suggest_categorical("channels", [4, 8, 16, 32])
    norm = nn.BatchNorm2d if trial.suggest_categorical("norm", [False, True]) else nn.Identity
    layers: list[nn.Module] = []
    for before, after in ((1, width), (width, 2 * width)):
        layers += [nn.Conv2d(before, after, 3, padding=1), nn.MaxPool2d(2), norm(after), nn.ReLU()]
    head = _layers([18 * width, 64], 10, trial.suggest_float("dropout", 0, 0.6))
    return _adamw(trial, nn.Sequential(*layers, nn.Flatten(), head))


@cache
def _pretrained_resnet() -> nn.Module:
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, in_chans=1, num_classes=10)


def _resnet(trial: Trial) -> Parts:
    """The first three stages of a ResNet-18, of which the last one to three are trained."""
    parts = dict(_pretrained_resnet().named_children())
    kept = ("conv1", "bn1", "act1", "maxpool", "layer1", "layer2", "layer3", "global_pool")
    body = copy.deepcopy(nn.Sequential(*(parts[name] for name in kept)))
    body[: 7 - trial.suggest_int("stages", 1, 3)].requires_grad_(False)
    head = _layers([256], 10, 0)
    return _adamw(trial, nn.Sequential(body, head))


def _any_optimizer(trial: Trial) -> Parts:
    """A conditional space: each layer has a width, and each optimizer its own settings."""
    depth = trial.suggest_int("depth", 1, 3)
    widths = [trial.suggest_int(f"width_{layer}", 8, 256, log=True) for layer in range(depth)]
    model = _layers([73, *widths], 2, trial.suggest_float("dropout", 0, 0.6))
    if trial.suggest_categorical("optimizer", ["AdamW", "SGD"]) == "AdamW":
        return _adamw(trial, model)
    rate = trial.suggest_float("sgd_lr", 1e-3, 1, log=True)
    momentum = trial.suggest_float("momentum", 0.5, 0.99)
    decay = trial.suggest_float("sgd_decay", 1e-6, 1e-2, log=True)
    return Parts(model, optim.SGD(model.parameters(), rate, momentum, 0, decay, fused=True))


def _scheduled(trial: Trial) -> Parts:
    """The rate warms up, and then halves at a steady pace."""
    width, depth = trial.suggest_int("width", 16, 256, log=True), trial.suggest_int("depth", 1, 4)
    act = trial.suggest_categorical("activation", ["ReLU", "GELU", "Tanh"])
    model, optimizer, _ = _adamw(trial, _layers([26, *[width] * depth], 1, 0, act))
    warm_up = trial.suggest_int("warm_up", 1, 300, log=True)
    half_life = trial.suggest_float("half_life", 300, 30_000, log=True)

    def factor(step: int) -> float:
        return min((step + 1) / warm_up, 1) * 0.5 ** (step / half_life)

    return Parts(model, optimizer, optim.lr_scheduler.LambdaLR(optimizer, factor))


def _letters(trial: Trial) -> Parts:
    """Whole numbers and choices only."""
    size = trial.suggest_int("embedding", 4, 32, step=4)
    widths = [trial.suggest_categorical("width", [32, 64, 128, 256, 512])]
    widths *= trial.suggest_int("depth", 1, 3)
    act = trial.suggest_categorical("activation", ["ReLU", "GELU", "Tanh"])
    head = _layers([size * data.CONTEXT, *widths], data.LETTERS, 0, act)
    model = nn.Sequential(nn.Embedding(data.LETTERS, size), nn.Flatten(), head)
    rate = trial.suggest_categorical("lr", [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2])
    return Parts(model, optim.AdamW(model.parameters(), rate, fused=True))


class _Topics(nn.Module):
    def __init__(self, layers: int, dropout: float) -> None:
        super().__init__()
        self.layers = copy.deepcopy(data.minilm().encoder.layer[4 : 4 + layers]).train()
        self.head = nn.Sequential(nn.Dropout(dropout), nn.Linear(384, len(data.TOPICS)))

    def forward(self, states: Tensor) -> Tensor:
        for layer in self.layers:
            states = layer(states)
        return self.head(states.mean(1))


def _minilm(trial: Trial) -> Parts:
    model = _Topics(trial.suggest_int("layers", 1, 2), trial.suggest_float("dropout", 0, 0.5))
    return _adamw(trial, model, 1e-5, 1e-2)


TUNING = {
    "cnn": Task("A small CNN", partial(data.pictures, 14), (inf, 2000, 8000), _cnn, 64, 180),
    "few": Task(
        "An MLP on 3,000 rows",
        data.flat_pictures,
        (3000, 2000, 20_000),
        partial(_mlp, 196, 10),
        64,
        1000,
    ),
    "regression": Task(
        "Regression on 48,000 rows",
        data.lower_halves,
        (inf, 2000, 10_000),
        partial(_mlp, 98, 1),
        64,
        1000,
        is_regression=True,
    ),
    "resnet": Task(
        "Fine-tuning a ResNet",
        partial(data.pictures, 28),
        (inf, 320, 1500),
        _resnet,
        16,
        22,
        validation_batch=64,
    ),
}
"""The search's constants were chosen on these."""

UNSEEN = {
    "churn": Task("Churn, conditional", data.churn, (inf, 1000, 1500), _any_optimizer, 64, 1200),
    "diamonds": Task(
        "Diamonds, with a schedule",
        data.diamonds,
        (inf, 3000, 10_000),
        _scheduled,
        128,
        700,
        is_regression=True,
        validation_batch=500,
    ),
    "letters": Task("Next letter, discrete", data.letters, (inf, 3000, 20_000), _letters, 128, 550),
    "minilm": Task(
        "Fine-tuning MiniLM", data.topics, (inf, 240, 800), _minilm, 8, 35, validation_batch=40
    ),
}
TASKS = TUNING | UNSEEN
