"""From a target's own units to what a model predicts, and back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common.targets import shaped_like
from mlcb_torch.streams.table._encode.fitting import centre_and_scale

_LARGEST_SCORE = 1e6
_DIGITS = 6
_REACH = 3.0
_TRUSTED_FROM = 3
"""The farthest values may be mistakes or codes. The third farthest is taken to be real."""


@dataclass(frozen=True)
class TargetScale:
    """A standard score. `centre` and `scale` are the export's format."""

    centre: float
    scale: float
    reach: float = _REACH
    """In standard deviations: the error up to which the loss is squared."""

    @classmethod
    def fit(cls, values: np.ndarray, version: int) -> "TargetScale":
        """A long tail counts in full, as it may be most of the mean. A stray value does not."""
        centre, scale = centre_and_scale(values)
        if version == 1:
            return cls(centre, scale)
        middle = float(np.quantile(values, 0.5, method="nearest"))
        with np.errstate(over="ignore"):
            offsets = ((values - middle) / scale).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        if not len(distances := np.unique(np.abs(offsets[offsets != 0]))):
            return cls(centre, scale)
        limit = _REACH * float(distances[-_TRUSTED_FROM:][0])
        kept = offsets.clip(-limit, limit)
        spread = float(kept.std())
        return cls(middle + float(kept.mean()) * scale, spread * scale, max(_REACH, limit / spread))

    def describe(self) -> dict[str, Any]:
        return {"centre": self.centre, "scale": self.scale}

    def encode(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            scores = ((values - self.centre) / self.scale).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        return scores.astype(np.float32)[:, None]

    def decode(self, outputs: Tensor) -> list[float]:
        # Further digits would be float32's noise.
        places = _DIGITS - 1 - math.floor(math.log10(self.scale))
        return [round(self.centre + self.scale * score, places) for score in outputs[:, 0].tolist()]

    def loss(self, outputs: Tensor, y: Tensor) -> Tensor:
        wanted = shaped_like(outputs, y).to(outputs.dtype)
        return functional.huber_loss(outputs, wanted, delta=self.reach)


def decode_numbers(outputs: Tensor, preprocessing: Mapping[str, Any]) -> list[float]:
    """A regression model's outputs, of shape [rows, outputs], in the target's own units."""
    fields = {key: value for key, value in preprocessing["target"].items() if key != "name"}
    return TargetScale(**fields).decode(outputs)
