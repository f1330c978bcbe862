"""Measures for `Selector(score=...)`: one value per example, lower is better.

They take a tensor or an output object with `logits`. Where an example has many positions, as a
mask or a sentence has, its value is the mean over those whose label is not −100. An example with
no such position gets the mean of the others, and a selector does not count it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common import targets
from mlcb_torch._common.checks import number

__all__ = [
    "AbsoluteError",
    "BalancedError",
    "Score",
    "SquaredError",
    "brier",
    "cross_entropy",
    "hamming",
    "next_token",
    "zero_one",
]

Score = Callable[[Any, Any], Tensor]


def zero_one(outputs: Any, y: Tensor) -> Tensor:
    """1 where the largest logit is not the label's. A single logit predicts 1 when positive."""
    logits = targets.class_logits(outputs)
    labels, counted = targets.class_labels(logits, y)
    return _per_example((targets.likeliest(logits) != labels).float(), counted)


def hamming(outputs: Any, y: Tensor) -> Tensor:
    """The share of wrong tags in a multi-label row or mask, given one logit for each tag."""
    logits = targets.output_tensor(outputs)
    wanted, counted = targets.binary_targets(logits, y)
    return _per_example(((logits > 0) != (wanted > 0.5)).float(), counted)


def brier(outputs: Any, y: Tensor) -> Tensor:
    """Half the squared distance from the logits' probabilities to the label's, from 0 to 1."""
    logits = targets.class_logits(outputs).float()
    if targets.is_binary(logits):
        wanted, counts = targets.binary_targets(logits, y)
        return _per_example((logits.sigmoid() - wanted.float()).square(), counts)
    chances = logits.softmax(dim=1)
    if (soft := targets.soft_labels(logits, y)) is not None:
        return _per_example((chances - soft).square().sum(dim=1) / 2).clamp(0, 1)
    labels, counted = targets.class_labels(logits, y)
    of_label = chances.gather(1, labels.unsqueeze(1)).squeeze(1)
    # Rounding can push the expanded square just outside its range.
    return _per_example((chances.square().sum(dim=1) + 1) / 2 - of_label, counted).clamp(0, 1)


def cross_entropy(outputs: Any, y: Tensor) -> Tensor:
    """Log loss in nats. It has no upper limit, which the default scheduler allows."""
    logits = targets.class_logits(outputs).float()
    if targets.is_binary(logits):
        wanted, counts = targets.binary_targets(logits, y)
        each = functional.binary_cross_entropy_with_logits(logits, wanted.float(), reduction="none")
        return _per_example(each, counts)
    if (soft := targets.soft_labels(logits, y)) is not None:
        logs = logits.log_softmax(dim=1).masked_fill(soft == 0, 0)  # A masked class's is −∞.
        return _per_example(-(soft * logs).sum(dim=1))
    labels, counted = targets.class_labels(logits, y)
    return _per_example(functional.cross_entropy(logits, labels, reduction="none"), counted)


def next_token(outputs: Any, y: Tensor) -> Tensor:
    """A causal language model's log loss in nats a token, for unshifted labels [B, T]."""
    return _per_example(*targets.next_token_losses(outputs, y))


class BalancedError:
    """0-1 error in which all classes weigh the same, however rare some are.

    Its mean is the mean of the classes' error rates, so always giving one of two classes scores
    0.5. A class's share is counted from the batch and from those that the selector has had before,
    so give each selector its own instance. One mistake on a rare class scores far above 1, which
    the default scheduler allows.
    """

    def __init__(self) -> None:
        self._counts: Tensor | None = None
        """The labels of each class so far. Replaced whole, for threads."""

    def __call__(self, outputs: Any, y: Tensor) -> Tensor:
        logits = targets.class_logits(outputs)
        labels, counted = targets.class_labels(logits, y)
        counts = targets.class_counts(logits, labels, counted)
        if (earlier := self._counts) is not None:
            counts = counts + _resized(earlier, len(counts)).float().to(counts.device)
        weights = counts.sum() / (counts > 0).sum() / counts.clamp(min=1)
        return _per_example((targets.likeliest(logits) != labels) * weights[labels], counted)

    def count(self, labels_by_class: Tensor) -> None:
        """Add a batch to the classes' shares. A selector does this once a round."""
        counts = labels_by_class.double()
        if self._counts is not None:
            length = max(len(counts), len(self._counts))
            counts = _resized(counts, length) + _resized(self._counts, length)
        self._counts = counts

    def state_dict(self) -> dict[str, Any]:
        return {"counts": None if self._counts is None else self._counts.clone()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._counts = None if state["counts"] is None else state["counts"].clone()


@dataclass(frozen=True)
class ScaledError:
    """An error in units of `scale`, averaged over an example's outputs and clipped to 1.

    Choose `scale` as the largest miss that you care to tell apart. With `clip=False` the score has
    no upper limit, which the default scheduler allows.
    """

    scale: float = 1.0
    clip: bool = True
    power: ClassVar[int]

    def __post_init__(self) -> None:
        number("scale", self.scale)

    def __call__(self, outputs: Any, y: Tensor) -> Tensor:
        values = targets.output_tensor(outputs)
        wide = torch.float64 if values.is_cpu else torch.float32  # Apple's GPUs have no float64.
        miss = (values.to(wide) - targets.shaped_like(values, y).to(wide)).abs() / self.scale
        errors = _per_example(miss**self.power)
        return errors.clamp(max=1) if self.clip else errors


class SquaredError(ScaledError):
    """min(1, ((ŷ − y) / scale)²); without the minimum if `clip=False`."""

    power = 2


class AbsoluteError(ScaledError):
    """min(1, |ŷ − y| / scale); without the minimum if `clip=False`."""

    power = 1


def _per_example(values: Tensor, counted: Tensor | None = None) -> Tensor:
    if counted is None or (counted.is_cpu and counted.all()):
        return values if values.ndim == 1 else values.flatten(1).mean(dim=1)
    positions = counted.reshape(len(values), -1).sum(dim=1)
    totals = values.masked_fill(~counted, 0).reshape(len(values), -1).sum(dim=1)
    means, labelled = totals / positions.clamp(min=1), positions > 0
    return means.where(labelled, means.sum() / labelled.sum().clamp(min=1))


def _resized(counts: Tensor, length: int) -> Tensor:
    return functional.pad(counts, (0, length - len(counts)))
