"""Lining targets up with outputs, for the built-in losses and scores."""

from typing import Any

import torch
from torch import Tensor


def is_binary(outputs: Any) -> bool:
    """Whether `outputs` is one logit per example."""
    if not isinstance(outputs, Tensor):
        raise TypeError(
            f"The model returned a {type(outputs).__name__}, but the built-in losses and scores "
            "need one tensor. Return a tensor, or pass your own loss= and score=."
        )
    return outputs.ndim == 1 or (outputs.ndim == 2 and outputs.shape[1] == 1)


def shaped_like(outputs: Tensor, y: Tensor) -> Tensor:
    """`y` in the shape of `outputs`. Broadcasting [B] against [B, 1] would be silently wrong."""
    if y.shape == outputs.shape:
        return y
    if y.squeeze().shape != outputs.squeeze().shape or y.shape[:1] != outputs.shape[:1]:
        raise _mismatch(outputs, y)
    return y.reshape(outputs.shape)


def class_indices(logits: Tensor, y: Tensor) -> Tensor:
    """`y` as int64 labels for `logits`, checked to be in range. Soft labels give their mode."""
    if is_binary(logits):
        classes, y = 2, shaped_like(logits, y).reshape(-1)
    else:
        classes = logits.shape[1]
        if y.shape == logits.shape:
            return y.float().argmax(dim=1)
        if y.ndim == logits.ndim and y.shape[1] == 1:
            y = y.squeeze(1)
        if y.shape != logits.shape[:1] + logits.shape[2:]:
            raise _mismatch(logits, y)
    if y.dtype != torch.int64:
        if y.is_floating_point() and not torch.equal(y, y.round()):
            raise ValueError(
                "The targets are not whole class labels. For regression, give each expert a loss= "
                "such as mlcb_torch.losses.squared and the selector a score= such as "
                "mlcb_torch.scores.SquaredError()."
            )
        y = y.long()
    low, high = y.aminmax()
    if low.item() < 0 or high.item() >= classes:
        raise ValueError(
            f"The label {(low if low < 0 else high).item()} is out of range: the outputs have "
            f"{classes} classes, so labels must be 0 to {classes - 1}."
        )
    return y


def _mismatch(outputs: Tensor, y: Tensor) -> ValueError:
    return ValueError(
        f"Targets of shape {tuple(y.shape)} do not fit outputs of shape {tuple(outputs.shape)}. "
        "Give one target per example."
    )
