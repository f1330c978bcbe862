"""What bandit experts and their streams agree on: how actions are numbered and scored."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._common.checks import whole_number


def action_loss(outputs: Tensor, y: Tensor) -> Tensor:
    """The score of a distribution over actions, where `y[i, a]` is action a's loss in row i."""
    if outputs.ndim != 2 or outputs.shape != y.shape:
        raise ValueError(
            f"Targets of shape {tuple(y.shape)} do not fit outputs of shape "
            f"{tuple(outputs.shape)}. Give one loss per row and action."
        )
    # Rounding can carry a mixture just past its largest loss, and so past 1.
    return torch.minimum((outputs * y).sum(dim=1), y.amax(dim=1))


def own_slots(name: str, chosen: Iterable[int] | None, outputs: int) -> np.ndarray:
    """`chosen` as distinct indices below `outputs`; all of them if it is None."""
    outputs = whole_number("outputs", outputs)
    if chosen is None:
        return np.arange(outputs)
    slots = np.array(list(chosen) if isinstance(chosen, Iterable) else [])
    whole = slots.ndim == 1 and slots.dtype.kind in "iu"
    if not whole or len(set(slots)) < len(slots) or slots.min() < 0 or slots.max() >= outputs:
        raise ValueError(
            f"{name} must list distinct whole numbers from 0 to {outputs - 1}, got {chosen!r}."
        )
    return slots
