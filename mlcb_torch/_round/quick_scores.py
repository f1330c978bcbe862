"""The commonest scores for several experts' outputs at once, on the CPU, in a few NumPy calls.

Each gives the very values of its twin in `scores.py`, or None if anything needs a closer look.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch import scores
from mlcb_torch._common.tensors import is_finite_array

Quick = Callable[[np.ndarray, np.ndarray], np.ndarray | None]
"""From outputs [experts, rows, width] and targets [rows] to scores [experts, rows]."""


def quick_form(score: Any) -> Quick | None:
    if type(score) in (scores.SquaredError, scores.AbsoluteError):
        return partial(_scaled_error, score)
    if score is scores.zero_one:
        return _zero_one
    return _cross_entropy if score is scores.cross_entropy else None


def apply_quickly(quick: Quick, outputs: Sequence[Any], y: Any) -> np.ndarray | None:
    try:
        if outputs[0].ndim > 2 or y.shape[1:] not in ((), (1,)):
            return None
        stacked, targets = np.array(list(map(Tensor.numpy, outputs))), y.numpy().reshape(-1)
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError):
        return None
    if stacked.dtype != np.float32 or stacked.shape[1:2] != targets.shape or not stacked.size:
        return None
    if not is_finite_array(stacked):
        return None
    return quick(stacked if stacked.ndim == 3 else stacked[:, :, None], targets)


def _zero_one(logits: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    return logits.argmax(2) != y if _are_labels(y, logits.shape[2]) else None


def _cross_entropy(logits: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    experts, rows, classes = logits.shape
    if _are_labels(y, classes):
        joined = torch.from_numpy(logits.reshape(-1, classes))
        labels = torch.from_numpy(np.concatenate([y] * experts))
        each = functional.cross_entropy(joined, labels, reduction="none")
    elif classes == 1 and y.min() >= 0 and y.max() <= 1:
        joined = torch.from_numpy(logits.reshape(-1))
        labels = torch.from_numpy(np.concatenate([y] * experts).astype(np.float32))
        each = functional.binary_cross_entropy_with_logits(joined, labels, reduction="none")
    else:
        return None
    return each.numpy().astype(np.float64).reshape(experts, rows)


def _scaled_error(score: scores.ScaledError, values: np.ndarray, y: np.ndarray) -> Any:
    if values.shape[2] != 1:
        return None
    miss = np.abs(values[:, :, 0].astype(np.float64) - y) / score.scale
    errors = miss * miss if score.power == 2 else miss
    return np.minimum(errors, 1.0) if score.clip else errors


def _are_labels(y: np.ndarray, classes: int) -> bool:
    # Read as unsigned, a negative label is too large. Bytes are quicker to search than arrays.
    return classes > 1 and y.dtype == np.int64 and 1 not in (y.view(np.uint64) >= classes).tobytes()
