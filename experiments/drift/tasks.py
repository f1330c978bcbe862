"""Streams in which the best model changes, and streams in which nothing does."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor, nn

from experiments.benchmark import data
from experiments.benchmark.tasks import seed_of
from mlcb_torch import TorchExpert, models

ROUNDS, BATCH_SIZE = 3000, 16
_ROWS = ROUNDS * BATCH_SIZE
_SENSORS, _CHANNELS = 4, 6

Knots = Mapping[float, tuple[float, ...]]
"""Values at some points of the run, from 0 to 1. Straight lines join them."""
Source = Callable[[torch.Generator], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Task:
    source: Source
    networks: Mapping[str, Callable[[], nn.Module]]
    rates: tuple[float, ...]
    drifts: bool

    def pool(self, seed: int) -> dict[str, TorchExpert]:
        experts = {}
        for shape, network in self.networks.items():
            for rate in self.rates:
                name = f"{shape}, lr {rate:g}"
                torch.manual_seed(seed_of(seed, name))
                model = network()
                experts[name] = TorchExpert(model, torch.optim.Adam(model.parameters(), rate))
        return experts

    def batches(self, seed: int) -> list[tuple[Tensor, Tensor]]:
        x, y = self.source(torch.Generator().manual_seed(seed))
        return list(zip(x.split(BATCH_SIZE), y.split(BATCH_SIZE), strict=True))


def _along(knots: Knots) -> Tensor:
    """The values at every row of the run."""
    times, values = torch.tensor(list(knots)), torch.tensor(list(knots.values())).float()
    now = torch.arange(_ROWS) / _ROWS
    after = torch.searchsorted(times, now, right=True)
    part = (now - times[after - 1]) / (times[after] - times[after - 1])
    return values[after - 1].lerp(values[after], part[:, None])


def _rules(mix: Knots, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each row is labelled by a plane, by the sign of a product, or by another plane."""
    x = torch.randn(_ROWS, 30, generator=rng)
    first, last = (x @ torch.randn(30, 2, generator=rng)).T
    rules = torch.stack([first, x[:, 0] * x[:, 1], last], dim=1) > 0
    y = rules.gather(1, torch.multinomial(_along(mix), 1, generator=rng))[:, 0]
    return x, (y ^ (torch.rand(_ROWS, generator=rng) < 0.05)).long()


def _sensors(noise: Knots, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Four sensors read one signal, each through its own noise. The class is its largest of 3."""
    signal = torch.randn(_ROWS, 1, _CHANNELS, generator=rng)
    static = torch.randn(_ROWS, _SENSORS, _CHANNELS, generator=rng)
    level = _along(noise)[:, torch.randperm(_SENSORS, generator=rng), None]
    return (signal + level * static) / (1 + level**2).sqrt(), signal[:, 0, :3].argmax(1)


class _OneSensor(nn.Module):
    def __init__(self, sensor: int) -> None:
        super().__init__()
        self.sensor, self.network = sensor, models.mlp([_CHANNELS], 3, hidden=16)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x[:, self.sensor])


_small_fashion = cache(data.small_fashion)


def _fashion(scrambled: bool, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """One pass at 14×14. If `scrambled`, the pixels change places after a third of it."""
    rows = _small_fashion()
    order = torch.randperm(len(rows.y), generator=rng)[:_ROWS]
    x = rows.x[order]
    if scrambled:
        x[_ROWS // 3 :] = x[_ROWS // 3 :, torch.randperm(x.shape[1], generator=rng)]
    return x.view(-1, 1, 14, 14), rows.y[order]


def _segments(rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Drawn with replacement, as the table has only 2,310 rows."""
    rows = data.segments()
    order = torch.randint(len(rows.y), (_ROWS,), generator=rng)
    return rows.x[order], rows.y[order]


def _phases(*values: tuple[float, ...], fade: float = 1e-6) -> Knots:
    """Equal phases. Each turns into the next over the part `fade` of the run."""
    knots = {0.0: values[0]}
    for index in range(1, len(values)):
        change = index / len(values)
        knots |= {change - fade / 2: values[index - 1], change + fade / 2: values[index]}
    return knots | {1.0: values[-1]}


def _mlps(inputs: int, outputs: int) -> dict[str, Callable[[], nn.Module]]:
    shapes = {"linear": [], "mlp 8": [8], "mlp 64": [64]}
    return {name: partial(models.mlp, [inputs], outputs, hidden) for name, hidden in shapes.items()}


def _rule_task(*mix: tuple[float, ...], fade: float = 1e-6) -> Task:
    source = partial(_rules, _phases(*mix, fade=fade))
    return Task(source, _mlps(30, 2), (3e-4, 3e-3, 3e-2), drifts=len(mix) > 1)


def _sensor_task(*noise: tuple[float, ...], fade: float = 1e-6) -> Task:
    networks = {f"sensor {index}": partial(_OneSensor, index) for index in range(_SENSORS)}
    source = partial(_sensors, _phases(*noise, fade=fade))
    return Task(source, networks, (1e-3, 1e-2), drifts=len(noise) > 1)


def _fashion_task(scrambled: bool) -> Task:
    networks = {
        "linear": partial(models.linear, [1, 14, 14], 10),
        "mlp 64": partial(models.mlp, [1, 14, 14], 10, hidden=64),
        "cnn": partial(models.cnn, [1, 14, 14], 10, channels=(8, 16)),
    }
    return Task(partial(_fashion, scrambled), networks, (3e-4, 3e-3, 3e-2), drifts=scrambled)


_THREE_RULES = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_THREE_SENSORS = (0.2, 0.6, 1, 1.5), (1.5, 1, 0.2, 0.6), (1, 1.5, 0.6, 0.2)

TASKS = {
    "rules, abrupt": _rule_task(*_THREE_RULES),
    "rules, gradual": _rule_task(*_THREE_RULES, fade=0.2),
    "sensors, abrupt": _sensor_task(*_THREE_SENSORS),
    "sensors, gradual": _sensor_task(*_THREE_SENSORS, fade=0.3),
    # The leader's loss never moves: a sensor that was useless is repaired.
    "sensors, silent": _sensor_task((0.6, 1, 1.5, 20), *[(0.6, 1, 1.5, 0.2)] * 2),
    "fashion, scrambled": _fashion_task(scrambled=True),
    "rules, steady": _rule_task(_THREE_RULES[1]),
    "sensors, steady": _sensor_task(_THREE_SENSORS[0]),
    "fashion, steady": _fashion_task(scrambled=False),
    "segments, steady": Task(_segments, _mlps(18, 7), (3e-4, 3e-3, 3e-2), drifts=False),
}
