"""Training losses for `TorchExpert(loss=...)`.

They take a tensor or an output object with `logits`, and targets of shape [B] or [B, 1] alike.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common import targets

__all__ = ["Loss", "cross_entropy", "next_token", "squared"]

Loss = Callable[[Any, Any], Tensor]


def cross_entropy(outputs: Any, y: Tensor) -> Tensor:
    """Cross-entropy on logits; binary where there is one logit. A label of −100 is skipped."""
    logits = targets.class_logits(outputs)
    if targets.is_binary(logits):
        wanted, counted = targets.binary_targets(logits, y)
        binary = functional.binary_cross_entropy_with_logits
        if counted is None:
            return binary(logits, wanted.to(logits.dtype))
        each = binary(logits, wanted.to(logits.dtype), reduction="none")
        return each.masked_fill(~counted, 0).sum() / counted.sum()
    if y.shape == logits.shape:
        y = y.to(logits.dtype)
    elif y.dtype != torch.int64 or y.ndim == logits.ndim or not y.is_cpu:
        y, counted_labels = targets.class_labels(logits, y)
        y = y if counted_labels is None else y.masked_fill(~counted_labels, targets.IGNORED)
    return functional.cross_entropy(logits, y)


def next_token(outputs: Any, y: Tensor) -> Tensor:
    """A causal language model's loss: logits [B, T, V] against unshifted labels [B, T].

    Position t predicts label t + 1, and a label of −100 is skipped.
    """
    each, counted = targets.next_token_losses(outputs, y)
    return each.sum() / counted.sum()


def squared(outputs: Any, y: Tensor) -> Tensor:
    """Mean squared error."""
    values = targets.output_tensor(outputs)
    return functional.mse_loss(values, targets.shaped_like(values, y).to(values.dtype))
