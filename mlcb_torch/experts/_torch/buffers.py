"""What a forward pass may change in a model: its buffers and its extra state."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from mlcb_torch._common.loss_parts import loss_modules
from mlcb_torch._common.torch_private import BatchNorm, buffer_names

Slot = tuple[nn.Module, str]
"""Where a buffer lives. A forward pass may put a new tensor there, so the tensor is not kept."""

LARGEST_VARIABLE = 2**16
"""A tensor that is a plain attribute, and has more values than this, is taken for a constant."""
_LARGEST_STEP_PART = 2**22
"""A module with more weights than this, which a loss only refers to, is taken for a teacher."""
_NORMS = (BatchNorm, nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d)


def slot_names(layer: nn.Module) -> list[str]:
    """Its buffers, and the tensors that it keeps like buffers without having registered them."""
    return buffer_names(layer) + [
        name
        for name, value in vars(layer).items()
        if isinstance(value, Tensor)
        and not value.requires_grad
        and value.numel() <= LARGEST_VARIABLE
    ]


def is_statistic(layer: nn.Module, name: str) -> bool:
    """Whether this is a norm layer's running figure, which keeps its shape and rests in eval."""
    return (
        name in ("running_mean", "running_var", "num_batches_tracked")
        and isinstance(layer, _NORMS)
        and getattr(layer, name) is not None
    )


def has_extra_state(layer: nn.Module) -> bool:
    kind = type(layer)
    return (
        kind.get_extra_state is not nn.Module.get_extra_state
        and kind.set_extra_state is not nn.Module.set_extra_state
    )


def state_holder(function: Any, model: nn.Module) -> nn.Module | None:
    """The module that a loss or step is, or those with buffers that it calls, but not the model."""
    inside = set(model.modules())
    if isinstance(owner := getattr(function, "__self__", function), nn.Module):
        return None if owner in inside else owner
    # Their parameters change only if the optimizer holds them, and are then saved anyway.
    called = [
        part
        for part in loss_modules(function)
        if inside.isdisjoint(part.modules()) and list(part.buffers())
        if sum(w.numel() for w in part.parameters() if not is_lazy(w)) <= _LARGEST_STEP_PART
    ]
    return nn.ModuleList(called) if called else None


def is_plain(tensor: Tensor) -> bool:
    is_float = type(tensor) in (Tensor, nn.Parameter) and tensor.dtype is torch.float32
    return is_float and tensor.is_cpu and tensor.is_contiguous()


def is_like(one: Any, other: Any) -> bool:
    """Whether `other` can be written into `one` without loss."""
    return (
        isinstance(one, Tensor)
        and isinstance(other, Tensor)
        and (one.shape, one.dtype, one.device) == (other.shape, other.dtype, other.device)
        and not (one.is_sparse or one.is_sparse_csr)
        and 0 not in one.stride()  # An expanded view cannot be written to.
    )


def put(layer: nn.Module, name: str, value: Tensor | None) -> None:
    """Copy `value` into a slot, in place where it fits, so that shared buffers stay shared."""
    if value is not None and is_like(present := getattr(layer, name, None), value):
        present.detach().copy_(value.detach())  # type: ignore[union-attr]
    else:
        setattr(layer, name, None if value is None else value.detach().clone())


class Backup:
    """A forward pass moves BatchNorm's statistics, say, before a bad batch can show itself."""

    def __init__(self, slots: Iterable[Slot], stateful: Iterable[nn.Module]) -> None:
        self._buffers = [
            (layer, name, value, None if value is None else value.detach().clone())
            for layer, name in slots
            if isinstance(value := getattr(layer, name, None), Tensor | None)
        ]
        self._extras = [(layer, copy.deepcopy(layer.get_extra_state())) for layer in stateful]

    def restore(self) -> None:
        for layer, name, original, saved in self._buffers:
            if getattr(layer, name, None) is not original:
                setattr(layer, name, original)
            put(layer, name, saved)
        for layer, extra in self._extras:
            layer.set_extra_state(extra)
