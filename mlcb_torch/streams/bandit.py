"""Streams for experts that act without inputs: x has no columns and y is the round's outcome."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._common.actions import action_loss, own_slots
from mlcb_torch._common.checks import number
from mlcb_torch._common.targets import shaped_like
from mlcb_torch.streams.base import GeneratedStream
from mlcb_torch.streams.generated import on_sphere
from mlcb_torch.streams.protocol import StreamInfo

__all__ = ["BanditStream", "QuadraticStream"]

_NOISES = ("bernoulli", "gaussian", "student")


class BanditStream(GeneratedStream):
    """`y[i, a]` is the loss of action a in row i, independent of all others.

    Args:
        means: Each action's mean loss.
        noise: `"bernoulli"` gives losses of 0 or 1. `"gaussian"` and `"student"` add symmetric
            noise, and so need a scheduler with a bound for unbounded scores.
        noise_scale: Multiplies that noise.
        degrees_of_freedom: Of Student's t. Only moments of a lower order are finite.
        actions: Each expert's actions by its name, which make every L*_k known.
    """

    def __init__(
        self,
        means: Sequence[float],
        noise: str = "bernoulli",
        noise_scale: float = 1.0,
        degrees_of_freedom: float = 3.0,
        actions: Mapping[str, Iterable[int]] | None = None,
        *,
        batch_size: int = 1,
        seed: int = 0,
    ) -> None:
        if noise not in _NOISES:
            raise ValueError(f"noise must be one of {', '.join(_NOISES)}, got {noise!r}.")
        self._means, self._noise = _vector("means", means), noise
        if noise == "bernoulli" and not 0 <= self._means.min() <= self._means.max() <= 1:
            raise ValueError(f"means must lie in [0, 1] for Bernoulli losses, got {means}.")
        self._scale = number("noise_scale", noise_scale, closed=True)
        self._freedom = number("degrees_of_freedom", degrees_of_freedom, 1)
        settings = {
            "means": self._means.tolist(),
            "noise": noise,
            "noise_scale": self._scale,
            "degrees_of_freedom": self._freedom,
        }
        super().__init__(settings, batch_size=batch_size, seed=seed)
        optima = {
            name: float(self._means[own_slots("actions", own, len(self._means))].min())
            for name, own in (actions or {}).items()
        }
        self.info = StreamInfo(
            "bandit",
            (0,),
            len(self._means),
            endless=True,
            score=action_loss,
            optimal_loss=min(optima.values(), default=float(self._means.min())),
            expert_optima=optima,
        )

    def draw(self, rng: np.random.Generator, rows: int) -> tuple[Tensor, Tensor]:
        shape = (rows, len(self._means))
        if self._noise == "bernoulli":
            losses = (rng.random(shape) < self._means).astype(float)
        elif self._noise == "gaussian":
            losses = self._means + self._scale * rng.standard_normal(shape)
        else:
            losses = self._means + self._scale * rng.standard_t(self._freedom, shape)
        return torch.empty(rows, 0), torch.from_numpy(losses)


class QuadraticStream(GeneratedStream):
    """y is a point of the unit ball near `target`, and the point u scores ‖u − y‖²/4.

    On the unit ball that score is convex, 1-Lipschitz and within [0, 1].

    Args:
        target: The best point.
        noise: How far from it y lies, in a random direction.
        coordinates: Those that each expert moves, by its name, which make every L*_k known.
    """

    def __init__(
        self,
        target: Sequence[float],
        noise: float = 0.1,
        coordinates: Mapping[str, Iterable[int]] | None = None,
        *,
        batch_size: int = 1,
        seed: int = 0,
    ) -> None:
        self._target, self._noise = _vector("target", target), number("noise", noise, closed=True)
        if (reach := np.linalg.norm(self._target) + self._noise) > 1:
            raise ValueError(f"The length of target plus noise must be at most 1, got {reach:g}.")
        settings = {"target": self._target.tolist(), "noise": self._noise}
        super().__init__(settings, batch_size=batch_size, seed=seed)
        floor, optima = self._noise**2 / 4, {}
        for name, own in (coordinates or {}).items():
            missed = np.delete(self._target, own_slots("coordinates", own, len(self._target)))
            optima[name] = floor + float(missed @ missed) / 4
        self.info = StreamInfo(
            "bandit",
            (0,),
            len(self._target),
            endless=True,
            score=_quarter_squared_distance,
            optimal_loss=min(optima.values(), default=floor),
            expert_optima=optima,
        )

    def draw(self, rng: np.random.Generator, rows: int) -> tuple[Tensor, Tensor]:
        points = self._target + on_sphere(rng, rows, len(self._target), self._noise)
        return torch.empty(rows, 0), torch.from_numpy(points)


def _quarter_squared_distance(outputs: Tensor, y: Tensor) -> Tensor:
    return (outputs - shaped_like(outputs, y)).square().sum(dim=1) / 4


def _vector(name: str, values: Any) -> np.ndarray:
    try:
        vector = np.array(list(values), dtype=float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.ndim != 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a list of finite numbers, got {values!r}.")
    return vector
