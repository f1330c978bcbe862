"""From a target's own units to what a model predicts, and back."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common.targets import shaped_like
from mlcb_torch.streams.table._fitting import centre_and_scale

_LARGEST_SCORE = 1e6
_DIGITS = 6


@dataclass(frozen=True)
class TargetScale:
    """A standard score. The fields are the export's format."""

    centre: float
    scale: float

    @classmethod
    def fit(cls, values: np.ndarray) -> "TargetScale":
        return cls(*centre_and_scale(values))

    def describe(self) -> dict[str, Any]:
        return asdict(self)

    def encode(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            scores = ((values - self.centre) / self.scale).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        return scores.astype(np.float32)[:, None]

    def decode(self, outputs: Tensor) -> list[float]:
        # Further digits would be float32's noise.
        places = _DIGITS - 1 - math.floor(math.log10(self.scale))
        return [round(self.centre + self.scale * score, places) for score in outputs[:, 0].tolist()]

    @staticmethod
    def loss(outputs: Tensor, y: Tensor) -> Tensor:
        """Squared up to three standard deviations, where the score stops too, and linear beyond."""
        return functional.huber_loss(outputs, shaped_like(outputs, y).to(outputs.dtype), delta=3.0)


def decode_numbers(outputs: Tensor, preprocessing: Mapping[str, Any]) -> list[float]:
    """A regression model's outputs, of shape [rows, outputs], in the target's own units."""
    fields = {key: value for key, value in preprocessing["target"].items() if key != "name"}
    return TargetScale(**fields).decode(outputs)
