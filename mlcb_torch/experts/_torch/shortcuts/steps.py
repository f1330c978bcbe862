"""A stock optimizer's step at less cost, for float32 weights on the CPU.

SGD and fused Adam are so few kernels that these are called directly. Others take the flat step.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from operator import attrgetter, is_, itemgetter
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from mlcb_torch._common import torch_private as private
from mlcb_torch.experts._torch.buffers import is_plain
from mlcb_torch.experts._torch.shortcuts.flat import FlatStep
from mlcb_torch.experts._torch.shortcuts.rows import RowStep
from mlcb_torch.experts._torch.update import Gradients

_ELEMENTWISE = (
    *(optim.SGD, optim.ASGD, optim.RMSprop, optim.Rprop, optim.Adadelta, optim.Adagrad),
    *(optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam, optim.SparseAdam),
)
_IS_SPARSE, _WEIGHTS = attrgetter("is_sparse"), itemgetter("params")
_GroupStep = Callable[[dict[str, Any], Any, list[Tensor], list[Tensor]], bool]
"""Takes a group, the optimizer's state, weights and gradients. False if it has done nothing."""


class QuickStep:
    """Stands in for `optimizer.step()` while the same weights move and nobody hooks into it."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._moving: list[Tensor] = []
        self._form: list[int] = []
        self._groups: list[tuple[int, _GroupStep, list[Tensor], list[int]]] | None = None
        """A group's index, a step, the weights that it takes, and their places among the moving."""

    @classmethod
    def of(cls, optimizers: list[Optimizer]) -> "QuickStep | None":
        first = optimizers[0]
        is_stock = type(first) in _ELEMENTWISE and not first.defaults.get("differentiable")
        return cls(first) if is_stock and len(optimizers) == 1 else None

    def __call__(self, gradients: Gradients) -> Gradients:
        optimizer, (moving, values) = self._optimizer, gradients
        groups = optimizer.param_groups
        form = [*map(_IS_SPARSE, values), *map(len, map(_WEIGHTS, groups))]
        if form != self._form or not all(map(is_, moving, self._moving)):
            # The optimizer's own step comes first, and makes the state that it lacks.
            self._moving, self._form, self._groups = moving, form, None
            return gradients
        # A rate schedule wraps the step too, but only to see the first one.
        patch, stock = vars(optimizer).get("step"), type(optimizer).step
        is_patched = patch is not None and getattr(patch, "__wrapped__", None) is not stock
        if is_patched or private.has_step_hooks(optimizer):
            return gradients
        if self._groups is None:
            self._groups = list(self._plan(gradients))
        done = []
        for index, step, weights, places in self._groups:
            if step(groups[index], optimizer.state, weights, [values[i] for i in places]):
                done += places
            else:
                self._groups = None
        if len(done) == len(moving):
            return [], []
        rest = sorted(set(range(len(moving))).difference(done))
        return [moving[i] for i in rest], [values[i] for i in rest]

    def _plan(self, gradients: Gradients) -> Iterator[Any]:
        (moving, values), optimizer, kind = gradients, self._optimizer, type(self._optimizer)
        for index, group in enumerate(optimizer.param_groups):
            held = set(map(id, group["params"]))
            if group.get("foreach") or len(held) < len(group["params"]):
                continue
            for sparse in (False, True):
                places = [
                    place
                    for place, weight in enumerate(moving)
                    if id(weight) in held and values[place].is_sparse == sparse
                ]
                weights = [moving[place] for place in places]
                if not weights or not all(map(is_plain, weights)):
                    continue
                if sparse:
                    step: _GroupStep | None = RowStep.of(kind)
                else:
                    step = direct_step(kind, group) or FlatStep.of(optimizer, group, weights)
                if step is not None:
                    yield index, step, weights, places


def direct_step(kind: type[Optimizer], group: dict[str, Any]) -> _GroupStep | None:
    if group["maximize"] or type(group["lr"]) is not float:
        return None
    if kind is optim.SGD:
        return None if group["fused"] or isinstance(group["weight_decay"], Tensor) else _sgd
    # In older versions of torch, a group does not say whether its decay is decoupled.
    is_fused_adam = kind in (optim.Adam, optim.AdamW) and group["fused"] and not group["amsgrad"]
    return _fused_adam if is_fused_adam and "decoupled_weight_decay" in group else None


def _sgd(group: Any, state: Any, weights: list[Tensor], gradients: list[Tensor]) -> bool:
    momentum = group["momentum"]
    speeds = _state(state, weights, "momentum_buffer") if momentum else weights
    if not speeds or direct_step(optim.SGD, group) is None:
        return False
    if group["weight_decay"]:
        gradients = private.add_each(gradients, weights, alpha=group["weight_decay"])
    if momentum:
        private.multiply_each_(speeds, constant(float(momentum)))
        private.add_each_(speeds, gradients, alpha=1 - group["dampening"])
        nesterov = group["nesterov"]
        gradients = private.add_each(gradients, speeds, alpha=momentum) if nesterov else speeds
    private.add_each_(weights, gradients, alpha=-group["lr"])
    return True


def _fused_adam(group: Any, state: Any, weights: list[Tensor], gradients: list[Tensor]) -> bool:
    means, squares, counts = map(partial(_state, state, weights), ("exp_avg", "exp_avg_sq", "step"))
    if not (means and squares and counts) or direct_step(optim.Adam, group) is None:
        return False
    private.add_each_(counts, constant(1.0), alpha=1.0)
    kernel = private.fused_adamw_ if group["decoupled_weight_decay"] else private.fused_adam_
    kernel(
        *(weights, gradients, means, squares, [], counts),
        lr=group["lr"],
        beta1=float(group["betas"][0]),
        beta2=float(group["betas"][1]),
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        amsgrad=False,
        maximize=False,
    )
    return True


def _state(state: Any, weights: list[Tensor], key: str) -> list[Tensor]:
    """Empty unless every weight has it."""
    parts = [state[weight].get(key) for weight in weights]
    return parts if set(map(type, parts)) == {Tensor} else []


@lru_cache(maxsize=256)
def constant(value: float) -> Tensor:
    """Given a Python number, each operation on each tensor would make and cast a new tensor."""
    return torch.full((), value, dtype=torch.float32, device="cpu")
