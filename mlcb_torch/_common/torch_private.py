"""Every private member of torch that the package uses.

tests/experts/test_private_names.py fails when one of them moves, or is named in another file.
"""

# ruff: noqa: SLF001

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as modules
from torch.nn.modules.batchnorm import _BatchNorm
from torch.optim import Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

# Each takes lists of tensors, in one call.
add_each: Any = torch._foreach_add
add_each_: Any = torch._foreach_add_
copy_each_: Any = torch._foreach_copy_
lerp_each_: Any = torch._foreach_lerp_
multiply_each_: Any = torch._foreach_mul_
fused_adam_: Any = torch._fused_adam_
fused_adamw_: Any = torch._fused_adamw_
find_non_finite_: Any = torch._amp_foreach_non_finite_check_and_unscale_

BatchNorm = _BatchNorm
"""The base of all of them, lazy and synchronised ones too."""


def writes_to(tensor: Tensor) -> int | None:
    """How often it was written to, if torch keeps count. A write through `.data` is not counted."""
    return None if tensor.is_inference() else tensor._version


def touched_rows(gradient: Tensor) -> Tensor:
    """The rows of a sparse gradient, perhaps with repeats, as merging them means sorting."""
    return gradient._indices()[0]


def buffer_names(layer: nn.Module) -> list[str]:
    """Those too that are None for now."""
    return list(layer._buffers.keys())


def uncompiled(model: nn.Module) -> nn.Module:
    return getattr(model, "_orig_mod", model)


def is_compiled(layer: nn.Module) -> bool:
    return uncompiled(layer) is not layer or layer._compiled_call_impl is not None


def inner_schedules(schedule: Any) -> Sequence[Any]:
    """The parts of a `SequentialLR` or a `ChainedScheduler`."""
    return getattr(schedule, "_schedulers", ())


def forward_hooks(layer: nn.Module) -> list[Any]:
    return [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()]


def has_call_hooks(layer: nn.Module) -> bool:
    return bool(forward_hooks(layer) or layer._backward_hooks or layer._backward_pre_hooks)


def has_global_call_hooks() -> bool:
    return bool(
        modules._global_forward_hooks
        or modules._global_forward_pre_hooks
        or modules._global_backward_hooks
        or modules._global_backward_pre_hooks
    )


def has_gradient_hooks(weights: list[Tensor]) -> bool:
    return any(weight._backward_hooks or weight._post_accumulate_grad_hooks for weight in weights)


def has_step_hooks(optimizer: Optimizer) -> bool:
    return bool(
        optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
    )
