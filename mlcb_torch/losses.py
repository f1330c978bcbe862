"""Training losses for `TorchExpert(loss=...)` that accept targets of shape [B] or [B, 1]."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common.targets import class_indices, is_binary, shaped_like

__all__ = ["Loss", "cross_entropy", "squared"]

Loss = Callable[[Any, Any], Tensor]


def cross_entropy(outputs: Tensor, y: Tensor) -> Tensor:
    """Cross-entropy on logits; binary cross-entropy where there is one logit per example."""
    if is_binary(outputs):
        targets = shaped_like(outputs, y).to(outputs.dtype)
        return functional.binary_cross_entropy_with_logits(outputs, targets)
    if y.shape == outputs.shape:
        y = y.to(outputs.dtype)
    elif y.dtype != torch.int64 or y.ndim == outputs.ndim:
        y = class_indices(outputs, y)
    return functional.cross_entropy(outputs, y)


def squared(outputs: Tensor, y: Tensor) -> Tensor:
    """Mean squared error."""
    return functional.mse_loss(outputs, shaped_like(outputs, y).to(outputs.dtype))
