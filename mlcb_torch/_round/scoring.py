"""Applies the pool's score, and holds it to its contract."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch

from mlcb_torch._common.tensors import is_servable, leaves, to_device
from mlcb_torch.bounds import Feedback
from mlcb_torch.scores import ScaledError, Score, zero_one

_SATURATION_MIN_EXAMPLES = 200
_SATURATION_SHARE = 0.3


class ScoreError(ValueError):
    """The score function broke its contract. That is neither an expert's nor the batch's fault."""


class Measurement(NamedTuple):
    scores: np.ndarray
    """One per example."""
    feedback: Feedback


def _measurement(scores: np.ndarray, total: float, squares: float) -> Measurement:
    rows = len(scores)
    variance = max(0.0, squares - total * total / rows) / rows
    return Measurement(scores, Feedback(rows, total / rows, variance))


def require_servable(outputs: Any) -> Any:
    if not is_servable(outputs):
        raise FloatingPointError("its outputs contain NaN or infinity")
    return outputs


class Scorer:
    def __init__(self, score: Score, bounded: bool, fast: bool) -> None:
        if not callable(score):
            raise TypeError(f"score must be a function score(outputs, y), got {score!r}.")
        self._score, self._bounded = score, bounded
        self._counts_errors = fast and score is zero_one
        self._watching = isinstance(score, ScaledError) and score.clip
        self._watched = self._saturated = 0

    def measure(self, outputs: Any, y: Any) -> Measurement:
        """Raises if the outputs are not finite or cannot be scored."""
        if counted := self.try_counting_errors([outputs], y):
            return counted[0]
        if tensors := leaves(require_servable(outputs)):
            y = to_device(y, tensors[0].device)
        with torch.no_grad():
            scores = torch.as_tensor(self._score(outputs, y))
        rows = leaves(y)[0].shape[0]
        if scores.shape not in ((rows,), (rows, 1)):
            raise ScoreError(
                f"score must give one value per example, {rows} here, but it gave the shape "
                f"{tuple(scores.shape)}. For a torch loss, pass reduction='none'."
            )
        values = scores.cpu().double().numpy(force=True).reshape(rows)
        low, high = float(values.min()), float(values.max())
        if not math.isfinite(high * high + low * low):
            raise ArithmeticError("the score of its outputs is not finite")
        if self._bounded and (low < 0 or high > 1):
            raise ScoreError(
                f"score gave {low if low < 0 else high:g}, outside [0, 1]. Rescale or clip it, or "
                "use MLCB(bound=...) with a bound for unbounded scores from mlcb_torch.bounds."
            )
        return _measurement(values, float(values.sum()), float(np.square(values).sum()))

    def try_counting_errors(self, outputs: list[Any], y: Any) -> list[Measurement] | None:
        """`measure` for the commonest case, 0-1 error of healthy logits, in a few NumPy calls."""
        if not self._counts_errors:
            return None
        try:
            logits, labels = np.array([each.numpy() for each in outputs]), y.numpy()
            _, rows, classes = logits.shape
        except (AttributeError, RuntimeError, TypeError, ValueError):
            return None
        if classes == 1 or labels.shape != (rows,) or labels.dtype != np.int64:
            return None
        # Read as unsigned, a negative label is too large. Counting is cheaper than `any` or `all`.
        if np.count_nonzero(labels.view(np.uint64) >= classes):
            return None
        if np.count_nonzero(np.isfinite(logits)) != logits.size:
            return None
        wrong = logits.argmax(2) != labels
        return [_measurement(row, errors := int(np.count_nonzero(row)), errors) for row in wrong]

    def watch_saturation(self, served_scores: np.ndarray) -> None:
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
