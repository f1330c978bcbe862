"""The paper's model selection among generalised linear models: its stream and its models."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch._common.targets import shaped_like
from mlcb_torch.streams.base import GeneratedStream
from mlcb_torch.streams.generated import on_sphere
from mlcb_torch.streams.protocol import StreamInfo

__all__ = ["LINKS", "GLMStream", "LinkModel"]

_E, _HALF_PI = math.e, math.pi / 2
LINKS: tuple[Callable[[Tensor], Tensor], ...] = (
    lambda z: (z + 1) / 2,
    lambda z: z.square(),
    lambda z: (z.exp() - 1 / _E) / (_E - 1 / _E),
    lambda z: (2 * z).sigmoid(),
    lambda z: (z**3 + 1) / 2,
    lambda z: (_HALF_PI * z).atan() / (2 * math.atan(_HALF_PI)) + 0.5,
    lambda z: softplus(z) / math.log1p(_E),
    lambda z: z.abs() ** 1.5 / 2,
    lambda z: (1 - (math.pi * z).cos()) / 2,
    lambda z: torch.logaddexp(z, -z) / math.log1p(_E),
)


class LinkModel(nn.Module):
    """ŷ = f(w·x), with f = `LINKS[link]`.

    Args:
        link: From 0 to 9.
        features: How many of x's first columns it uses.
        seed: Fixes the start, of norm 0.5. Models with one seed and size start alike.
    """

    def __init__(self, link: int, features: int = 5, seed: int = 0) -> None:
        super().__init__()
        self.link = _checked_link(link)
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        start = on_sphere(rng, 1, whole_number("features", features), 0.5)[0]
        self.weight = nn.Parameter(torch.tensor(start, dtype=torch.float32))

    def forward(self, x: Tensor) -> Tensor:
        return LINKS[self.link](x[:, : self.weight.shape[0]] @ self.weight)

    def extra_repr(self) -> str:
        return f"link={self.link}, features={len(self.weight)}"


class GLMStream(GeneratedStream):
    """y = f(w*·x) plus noise, with x uniform on a sphere. The seed also draws w*.

    Experts train on ½(ŷ − y)² and are scored by the same, clipped to 1.

    Args:
        link: Which of `LINKS` is f.
        features: The dimension d.
        radius: Of the sphere.
        noise: The noise's standard deviation.
        degrees_of_freedom: Above 2. Makes the noise Student's t instead of Gaussian and leaves the
            score unclipped, so the scheduler needs a bound for unbounded scores.
    """

    def __init__(
        self,
        link: int = 9,
        features: int = 5,
        radius: float = 2.0,
        noise: float = 0.02,
        degrees_of_freedom: float | None = None,
        *,
        batch_size: int = 1,
        seed: int = 0,
    ) -> None:
        self._link, features = _checked_link(link), whole_number("features", features)
        self._radius = number("radius", radius)
        self._freedom = degrees_of_freedom
        if clipped := degrees_of_freedom is None:
            self._noise = number("noise", noise, 0, 0.3, closed=True)  # More, and clips move L*.
        else:
            self._noise = number("noise", noise, closed=True)
            self._freedom = number("degrees_of_freedom", degrees_of_freedom, 2)
        settings = {
            "link": self._link,
            "features": features,
            "radius": self._radius,
            "noise": self._noise,
            "degrees_of_freedom": self._freedom,
        }
        super().__init__(settings, batch_size=batch_size, seed=seed)
        rng = self.problem_rng()
        direction = rng.standard_cauchy(features)
        self.weight = direction / np.linalg.norm(direction) * rng.uniform(0.7, 0.95)
        """w*."""
        self.info = StreamInfo(
            "regression",
            (features,),
            1,
            endless=True,
            loss=_half_squared,
            score=_clipped_half_squared if clipped else _half_squared,
            optimal_loss=self._noise**2 / 2,
        )

    def draw(self, rng: np.random.Generator, rows: int) -> tuple[Tensor, Tensor]:
        x = on_sphere(rng, rows, len(self.weight), self._radius)
        clean = LINKS[self._link](torch.from_numpy(x @ self.weight)).numpy()
        if (freedom := self._freedom) is None:
            y = clean + rng.normal(0, self._noise, rows)
        else:
            y = clean + self._noise * math.sqrt(1 - 2 / freedom) * rng.standard_t(freedom, rows)
        return torch.from_numpy(x.astype(np.float32)), torch.from_numpy(y.astype(np.float32))


def _half_squared(outputs: Tensor, y: Tensor) -> Tensor:
    return (shaped_like(y, outputs) - y).square() / 2


def _clipped_half_squared(outputs: Tensor, y: Tensor) -> Tensor:
    return _half_squared(outputs, y).clamp(max=1)


def _checked_link(link: int) -> int:
    if whole_number("link", link, 0) >= len(LINKS):
        raise ValueError(f"link must be from 0 to {len(LINKS) - 1}, got {link}.")
    return int(link)
