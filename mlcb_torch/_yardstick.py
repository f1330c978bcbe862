"""Applies the pool's score, and holds it to its contract."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._tensors import leaves, to_device
from mlcb_torch.bounds import Feedback
from mlcb_torch.scores import ScaledError, Score

_SATURATION_MIN_EXAMPLES = 200
_SATURATION_SHARE = 0.3


class ScoreError(ValueError):
    """The score function broke its contract. That is neither an expert's nor the batch's fault."""


class Yardstick:
    def __init__(self, score: Score, bounded: bool) -> None:
        if not callable(score):
            raise TypeError(f"score must be a function score(outputs, y), got {score!r}.")
        self._score, self._bounded = score, bounded
        self._watching = isinstance(score, ScaledError) and score.clip
        self._watched = self._saturated = 0

    def measure(self, outputs: Any, y: Any) -> tuple[Tensor, Feedback]:
        """The score of each example, and their summary. Call with gradients off."""
        if tensors := leaves(outputs):
            y = to_device(y, tensors[0].device)
        scores, rows = self._score(outputs, y), leaves(y)[0].shape[0]
        if not isinstance(scores, Tensor):
            scores = torch.as_tensor(scores)
        if scores.shape != (rows,):
            if scores.shape != (rows, 1):
                raise ScoreError(
                    f"score must give one value per example, {rows} here, but it gave the shape "
                    f"{tuple(scores.shape)}. For a torch loss, pass reduction='none'."
                )
            scores = scores.squeeze(1)
        values = scores.double().numpy(force=True)
        low, high = np.minimum.reduce(values), np.maximum.reduce(values)
        if not math.isfinite(high - low):
            raise ArithmeticError("the score of its outputs is not finite")
        if self._bounded and (low < 0 or high > 1):
            raise ScoreError(
                f"score gave {low if low < 0 else high:g}, outside [0, 1]. Rescale or clip it, or "
                "use MLCB(bound=...) with a bound for unbounded scores from mlcb_torch.bounds."
            )
        mean = float(np.add.reduce(values)) / rows
        centred = values - mean
        return scores, Feedback(rows, mean, float(centred.dot(centred)) / rows)

    def watch_saturation(self, served_scores: Tensor) -> None:
        """Warn once if a clipped score is mostly at 1, where it cannot tell experts apart."""
        if not self._watching:
            return
        self._watched += len(served_scores)
        self._saturated += int((served_scores >= 1).sum())
        share = self._saturated / self._watched
        if self._watched >= _SATURATION_MIN_EXAMPLES and share > _SATURATION_SHARE:
            self._watching = False
            warnings.warn(
                f"{self._score!r} saturates: {share:.0%} of the served scores are clipped to 1, so "
                "it can hardly tell the experts apart. Raise its scale or standardise the target.",
                stacklevel=3,
            )
