"""Lining targets up with outputs, for the built-in losses and scores."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mlcb_torch._common.readback import require
from mlcb_torch._common.refusal import Refusal
from mlcb_torch._common.tensors import logits_of

IGNORED = -100
"""The label that torch's losses skip."""

FOR_REGRESSION = (
    "For regression, give each expert a loss= such as mlcb_torch.losses.squared and the selector "
    "a score= such as mlcb_torch.scores.SquaredError()."
)
# Soft labels that were rounded or kept in half precision do not sum to exactly 1.
_SUM_TOLERANCE = 0.03


class ScoreError(Refusal):
    """The score does not suit the task, or broke its contract. No expert or batch is at fault."""


class Labels(NamedTuple):
    classes: Tensor
    """As int64, with 0 where the label is skipped."""
    counted: Tensor | None
    """False where the label is skipped. It may be None if none is."""


def skipping(y: Any, label: int | None) -> Any:
    """`y` with −100 in the place of the `label` that a loss has as its `ignore_index`."""
    if label is None or not isinstance(y, Tensor):
        return y
    y = y if y.is_floating_point() else y.long()
    return y.masked_fill(y == label, IGNORED)


def output_tensor(outputs: Any) -> Tensor:
    if not isinstance(tensor := logits_of(outputs), Tensor):
        raise TypeError(
            f"The model returned a {type(outputs).__name__}, but the built-in losses and scores "
            "need one tensor, or an object with `logits`. Return one, or pass your own loss= and "
            "score=."
        )
    return tensor


def is_causal(outputs: Any) -> bool:
    """Whether this is the output object of a causal language model."""
    return "CausalLM" in type(outputs).__name__


def class_logits(outputs: Any) -> Tensor:
    """The logits with their classes in dimension 1, as torch's losses want them."""
    if isinstance(outputs, Tensor):
        return outputs
    logits = output_tensor(outputs)
    if logits.ndim != 3:
        return logits
    if is_causal(outputs):
        raise ScoreError(
            "A causal language model predicts the token after each label's position. Give each "
            "expert loss=mlcb_torch.losses.next_token and the selector "
            "score=mlcb_torch.scores.next_token."
        )
    return logits.transpose(1, 2)  # An output object holds a sequence as [B, T, classes].


def is_binary(logits: Tensor) -> bool:
    """Whether there is one logit for each example, or for each position of a one-channel mask."""
    return logits.ndim == 1 or logits.shape[1] == 1


def shaped_like(outputs: Tensor, y: Tensor) -> Tensor:
    """`y` in the shape of `outputs`. Broadcasting [B] against [B, 1] would be silently wrong."""
    if y.shape == outputs.shape:
        return y
    if y.squeeze().shape != outputs.squeeze().shape or y.shape[:1] != outputs.shape[:1]:
        raise _mismatch(outputs, y)
    return y.reshape(outputs.shape)


def binary_targets(logits: Tensor, y: Tensor) -> tuple[Tensor, Tensor | None]:
    """Each logit's target from 0 to 1, or 0 if it is skipped, and which count: None for all."""
    y = shaped_like(logits, y)
    targets = y if y.is_floating_point() else y.float()
    if targets.is_cpu:
        low, high = targets.aminmax()
        if low.item() >= 0 and high.item() <= 1:
            return targets, None
    counted = targets != IGNORED
    targets = targets.masked_fill(~counted, 0)

    def error() -> ValueError:
        seen = targets.cpu()
        return _out_of_range(seen, 2) if torch.equal(seen, seen.round()) else _not_labels()

    require(((targets >= 0) & (targets <= 1)).all(), error)
    return targets, counted


def are_distributions(y: Tensor) -> Tensor:
    """Whether each row gives a chance to each class, as one-hot and soft labels do."""
    y = y.float()
    return ((y.sum(dim=1) - 1).abs() <= _SUM_TOLERANCE).all() & (y >= 0).all()


def soft_labels(logits: Tensor, y: Tensor) -> Tensor | None:
    """`y` as each class's chance, if it has a value for each of several logits."""
    if y.shape != logits.shape or is_binary(logits):
        return None
    require(
        are_distributions(y),
        lambda: ScoreError(
            "The targets have the outputs' shape, but a row of them does not sum to 1, so they "
            "are not one class each. For multi-label rows or masks, pass "
            f"score=mlcb_torch.scores.hamming. {FOR_REGRESSION}"
        ),
    )
    return y.float()


def class_labels(logits: Tensor, y: Tensor) -> Labels:
    """`y` as labels for `logits`, checked to be in range. Soft labels give their likeliest."""
    if is_binary(logits):
        targets, counted = binary_targets(logits, y)
        counted = None if counted is None else without_class_dim(counted)
        return Labels(without_class_dim((targets > 0.5).long()), counted)
    if (chances := soft_labels(logits, y)) is not None:
        return Labels(chances.argmax(dim=1), None)
    if y.ndim == logits.ndim and y.shape[1] == 1:
        y = y.squeeze(1)
    if y.shape != logits.shape[:1] + logits.shape[2:]:
        raise _mismatch(logits, y)
    if y.is_floating_point():
        require((y == y.round()).all(), _not_labels)
    y, classes = y.long(), logits.shape[1]
    if y.is_cpu:
        low, high = y.aminmax()
        if low.item() >= 0 and high.item() < classes:
            return Labels(y, None)
    counted, fits = y != IGNORED, (y >= 0) & (y < classes)
    require((fits | ~counted).all(), lambda: _out_of_range(y.cpu()[counted.cpu()], classes))
    return Labels(y.masked_fill(~fits, 0), counted)


def likeliest(logits: Tensor) -> Tensor:
    """The class that is predicted. A single logit predicts 1 when it is positive."""
    return without_class_dim(logits > 0).long() if is_binary(logits) else logits.argmax(dim=1)


def class_counts(logits: Tensor, classes: Tensor, counted: Tensor | None) -> Tensor:
    """How often each class is among `classes`. `bincount` would read from a device."""
    ones = torch.ones_like(classes) if counted is None else counted.long()
    counts = classes.new_zeros(2 if is_binary(logits) else logits.shape[1])
    return counts.scatter_add(0, classes.flatten(), ones.flatten()).float()


def labels_and_answers(outputs: Any, y: Tensor, as_tags: bool) -> Tensor:
    """[2, classes]: how often each class is the label, and how often it is predicted."""
    if as_tags:
        logits = output_tensor(outputs)
        logits, y = logits.flatten(), shaped_like(logits, y).flatten()
    else:
        logits = class_logits(outputs)
    labels, counted = class_labels(logits, y)
    return torch.stack(
        [class_counts(logits, each, counted) for each in (labels, likeliest(logits))]
    )


def without_class_dim(binary: Tensor) -> Tensor:
    return binary if binary.ndim == 1 else binary.squeeze(1)


def next_token_losses(outputs: Any, y: Tensor) -> tuple[Tensor, Tensor]:
    """The log loss of each position's prediction of the next label, and which of them count."""
    logits = output_tensor(outputs)
    if is_causal(outputs) and y.ndim == 2 and logits.shape[1] > y.shape[1]:
        # Prompt tuning puts virtual tokens in front, which have no labels.
        y = torch.nn.functional.pad(y.long(), (logits.shape[1] - y.shape[1], 0), value=IGNORED)
    if logits.ndim != 3 or y.shape != logits.shape[:2]:
        raise ValueError(
            "next_token needs logits of shape [B, T, V] and unshifted labels of shape [B, T], got "
            f"{tuple(logits.shape)} and {tuple(y.shape)}."
        )
    # Shifting the labels spares a copy of the logits, which are far larger.
    following = torch.cat([y[:, 1:].long(), torch.full_like(y[:, :1].long(), IGNORED)], dim=1)
    rows = logits.flatten(0, 1).float()
    labels = class_labels(rows, following.flatten()).classes
    losses = torch.nn.functional.cross_entropy(rows, labels, reduction="none").view(y.shape)
    counted = following != IGNORED
    return losses.masked_fill(~counted, 0), counted


def _not_labels() -> ScoreError:
    return ScoreError(f"The targets are not class labels. {FOR_REGRESSION}")


def _out_of_range(labels: Tensor, classes: int) -> ValueError:
    label = labels.min() if labels.min() < 0 else labels.max()
    return ValueError(
        f"The label {int(label)} is out of range: the outputs have {classes} classes, so labels "
        f"must be 0 to {classes - 1}, or {IGNORED} where there is none."
        + (f" {FOR_REGRESSION}" if classes == 2 else "")
    )


def _mismatch(outputs: Tensor, y: Tensor) -> ValueError:
    remedy = "Give one target per example."
    if outputs.ndim == 3 and y.shape == outputs.shape[:2]:
        remedy = (
            "The classes must be in dimension 1: return logits.transpose(1, 2), or for a language "
            "model use losses.next_token and score=scores.next_token."
        )
    return ValueError(
        f"Targets of shape {tuple(y.shape)} do not fit outputs of shape {tuple(outputs.shape)}. "
        + remedy
    )
