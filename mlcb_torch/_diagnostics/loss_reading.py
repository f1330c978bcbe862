"""How a loss reads outputs and targets, told by its type or by the real batch's gradient.

The loss itself is never called: it may keep state or draw random numbers.
"""

from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from mlcb_torch import losses
from mlcb_torch._common import targets

Wanted = Literal["values", "class logits", "tag logits"]

_KNOWN: dict[Wanted, tuple[Any, ...]] = {
    "values": (
        *(losses.squared, functional.mse_loss, functional.l1_loss, functional.huber_loss),
        *(functional.smooth_l1_loss, functional.binary_cross_entropy),
        *(nn.MSELoss, nn.L1Loss, nn.HuberLoss, nn.SmoothL1Loss, nn.BCELoss),
    ),
    "class logits": (
        *(losses.cross_entropy, losses.next_token, functional.cross_entropy, functional.nll_loss),
        *(nn.CrossEntropyLoss, nn.NLLLoss),
    ),
    "tag logits": (
        functional.binary_cross_entropy_with_logits,
        *(nn.BCEWithLogitsLoss, nn.MultiLabelSoftMarginLoss),
    ),
}
_ENOUGH_VALUES = 6
"""With fewer, a loss that mixes its targets could push them all one way by chance."""
_SURE = 0.99
"""A label that has a lower chance than this gets a gradient from any loss that counts it."""


def known_kind(loss: Any) -> Wanted | None:
    """What one of torch's losses or of ours wants. None for any other."""
    loss = loss.func if isinstance(loss, partial) else loss
    for wanted, known in _KNOWN.items():
        if any(loss is each or type(loss) is each for each in known):
            return wanted
    return None


def stated_skip(loss: Any) -> int | None:
    """The `ignore_index` of a known loss, unless it is −100."""
    settings = loss.keywords if isinstance(loss, partial) else getattr(loss, "__dict__", {})
    label = settings.get("ignore_index", targets.IGNORED)
    return None if label == targets.IGNORED else label


def seen_skip(logits: Tensor, gradient: Tensor, y: Tensor) -> int | None:
    """The one label that gets no gradient, where every other that is in doubt gets some.

    There is a label for each logit, or the classes are in dimension 1.
    """
    if y.numel() == logits.numel():
        y, pushed = y.reshape(logits.shape), gradient != 0
        in_doubt = (y < 0) | (y > 1)  # Both 0 and 1 are meant.
    else:
        y, pushed = y.reshape(logits[:, 0].shape).long(), (gradient != 0).any(dim=1)
        fitting = y.clamp(0, logits.shape[1] - 1)
        own = logits.gather(1, fitting.unsqueeze(1)).squeeze(1)
        in_doubt = (y != fitting) | ((own - logits.logsumexp(dim=1)).exp() < _SURE)
    idle = y[in_doubt & ~pushed & (y != targets.IGNORED)].unique()
    if len(idle) != 1 or not pushed.any() or pushed[y == idle].any():
        return None
    return int(idle) if idle == idle.round() else None


def seen_kind(logits: Tensor, gradient: Tensor, y: Tensor) -> Wanted | None:
    """What a loss wants, for targets from 0 to 1 in the shape of the logits."""
    as_values = (logits - y).sign()
    telling = (as_values != (logits.sigmoid() - y).sign()) & (gradient != 0) & (y >= 0)
    if not targets.is_binary(logits):
        if ignores_shift(gradient, 1):
            return "class logits"
        telling &= as_values != (logits.softmax(1) - y).sign()
    agrees = telling.sum() >= _ENOUGH_VALUES and (gradient.sign() == as_values)[telling].all()
    return "values" if agrees else None


def ignores_shift(gradient: Tensor, dim: int) -> bool:
    """Whether the loss takes a softmax along `dim`: its gradient then sums to zero there."""
    size = gradient.abs().sum()
    return bool(size > 0 and gradient.sum(dim).abs().sum() < 0.02 * size)


def pushes_other_classes(gradient: Tensor, y: Tensor) -> bool:
    """Whether the loss raises, in dimension 1, what 0-1 error would count as wrong."""
    labels, counted = targets.class_labels(gradient, y)
    pushed = (gradient != 0).any(dim=1) & (torch.tensor(True) if counted is None else counted)
    return bool(((gradient.argmin(dim=1) != labels) & pushed).sum() > 0.4 * pushed.sum())
