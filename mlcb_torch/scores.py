"""Measures for `Selector(score=...)`: one value in [0, 1] per example, lower is better."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from mlcb_torch._common.checks import number
from mlcb_torch._common.targets import class_indices, is_binary, shaped_like

__all__ = ["AbsoluteError", "Score", "SquaredError", "brier", "zero_one"]

Score = Callable[[Any, Any], Tensor]


def zero_one(outputs: Tensor, y: Tensor) -> Tensor:
    """1 where the largest logit is not the label's. A single logit predicts 1 when positive."""
    labels = class_indices(outputs, y)
    guesses = outputs.reshape(-1) > 0 if is_binary(outputs) else outputs.argmax(dim=1)
    return _per_example((guesses != labels).float())


def brier(outputs: Tensor, y: Tensor) -> Tensor:
    """Half the squared distance from the logits' probabilities to the one-hot label."""
    labels = class_indices(outputs, y)
    if is_binary(outputs):
        return (outputs.reshape(-1).float().sigmoid() - labels).square()
    chances = outputs.float().softmax(dim=1)
    of_label = chances.gather(1, labels.unsqueeze(1)).squeeze(1)
    # Rounding can push the expanded square just outside its range.
    return _per_example((chances.square().sum(dim=1) + 1) / 2 - of_label).clamp(0, 1)


@dataclass(frozen=True)
class ScaledError:
    """An error in units of `scale`, averaged over an example's outputs and clipped to 1.

    Choose `scale` as the largest miss that you care to tell apart. With `clip=False` the score is
    unbounded and needs a scheduler whose bound allows that.
    """

    scale: float = 1.0
    clip: bool = True
    power: ClassVar[int]

    def __post_init__(self) -> None:
        number("scale", self.scale)

    def __call__(self, outputs: Tensor, y: Tensor) -> Tensor:
        miss = (outputs.double() - shaped_like(outputs, y).double()).abs() / self.scale
        errors = _per_example(miss**self.power)
        return errors.clamp(max=1) if self.clip else errors


class SquaredError(ScaledError):
    """min(1, ((ŷ − y) / scale)²); without the minimum if `clip=False`."""

    power = 2


class AbsoluteError(ScaledError):
    """min(1, |ŷ − y| / scale); without the minimum if `clip=False`."""

    power = 1


def _per_example(values: Tensor) -> Tensor:
    return values if values.ndim == 1 else values.flatten(1).mean(dim=1)
