"""Steps that are so few calls of torch's kernels that even copying to a flat vector costs more.

They are SGD's and fused Adam's, for float32 weights on the CPU, on the optimizer's own state.
"""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from mlcb_torch.experts._torch import private

_DECOUPLED = "decoupled_weight_decay"


class DirectGroup:
    """Some weights of one parameter group. `holds` must come before each `step`."""

    def __init__(self, optimizer: Optimizer, index: int, weights: list[Tensor]) -> None:
        self._index, self._weights = index, weights
        self._is_sgd = type(optimizer) is optim.SGD

    @classmethod
    def of(cls, optimizer: Optimizer, index: int, weights: list[Tensor]) -> "DirectGroup | None":
        if type(optimizer) not in (optim.SGD, optim.Adam, optim.AdamW) or not private.has_kernels():
            return None
        group = cls(optimizer, index, weights)
        return group if group.holds(optimizer) else None

    def holds(self, optimizer: Optimizer) -> bool:
        """Whether the options are of the usual kind and the state is there."""
        try:
            group = self._group = optimizer.param_groups[self._index]
            if group["maximize"] or group["foreach"] or type(group["lr"]) is not float:
                return False
            keys: tuple[str, ...]
            if self._is_sgd:
                is_usual = not group["fused"] and not isinstance(group["weight_decay"], Tensor)
                keys = ("momentum_buffer",) if group["momentum"] else ()
            else:
                # In older versions of torch, a group does not say whether its decay is decoupled.
                is_usual = group["fused"] and not group["amsgrad"] and _DECOUPLED in group
                keys = ("exp_avg", "exp_avg_sq", "step")
            states: list[Any] = list(map(optimizer.state.get, self._weights)) if keys else []
            self._state = [[state[key] for state in states] for key in keys]
        except (IndexError, KeyError, TypeError):
            return False
        return bool(is_usual) and not (keys and any(part is None for part in self._state[0]))

    def step(self, gradients: list[Tensor]) -> list[Tensor]:
        """Returns the weights, which are yet to be checked."""
        (_sgd if self._is_sgd else _fused_adam)(self._group, self._weights, gradients, *self._state)
        return self._weights


def _sgd(group: Any, weights: list[Tensor], slopes: list[Tensor], *state: list[Tensor]) -> None:
    if group["weight_decay"]:
        slopes = private.add_each(slopes, weights, alpha=group["weight_decay"])
    if momentum := group["momentum"]:
        (speeds,) = state
        private.multiply_each_(speeds, _constant(float(momentum)))
        private.add_each_(speeds, slopes, alpha=1 - group["dampening"])
        slopes = private.add_each(slopes, speeds, alpha=momentum) if group["nesterov"] else speeds
    private.add_each_(weights, slopes, alpha=-group["lr"])


def _fused_adam(
    group: Any, weights: list[Tensor], slopes: list[Tensor], *state: list[Tensor]
) -> None:
    means, squares, counts = state
    private.add_each_(counts, _constant(1.0), alpha=1.0)
    kernel = private.fused_adamw_ if group[_DECOUPLED] else private.fused_adam_
    kernel(
        *(weights, slopes, means, squares, [], counts),
        lr=group["lr"],
        beta1=float(group["betas"][0]),
        beta2=float(group["betas"][1]),
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        amsgrad=False,
        maximize=False,
    )


@lru_cache(maxsize=256)
def _constant(value: float) -> Tensor:
    """Given a Python number, each operation on each tensor would make and cast a new tensor."""
    return torch.full((), value, dtype=torch.float32, device="cpu")
