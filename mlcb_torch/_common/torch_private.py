"""Every private member of torch that the package uses.

tests/experts/test_private_names.py fails when one of them moves, or is named in another file.
"""

# ruff: noqa: SLF001

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as modules
from torch.nn.modules.batchnorm import _BatchNorm
from torch.optim import Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.overrides import has_torch_function

# Each takes lists of tensors, in one call.
add_each: Any = torch._foreach_add
add_each_: Any = torch._foreach_add_
copy_each_: Any = torch._foreach_copy_
lerp_each_: Any = torch._foreach_lerp_
multiply_each_: Any = torch._foreach_mul_
fused_adam_: Any = torch._fused_adam_
fused_adamw_: Any = torch._fused_adamw_
find_non_finite_: Any = torch._amp_foreach_non_finite_check_and_unscale_

_GRADIENT_HOOKS = attrgetter("_backward_hooks", "_post_accumulate_grad_hooks")
set_grad_enabled: Any = torch._C._set_grad_enabled
"""Not a context, which small models would feel."""
COMPILED_PART = "_orig_mod"
"""The attribute in which `torch.compile` keeps the module that it wraps."""
BatchNorm = _BatchNorm
"""The base of all of them, lazy and synchronised ones too."""


def run_backward(roots: list[Tensor], gradients: list[Tensor]) -> None:
    """`torch.autograd.backward`, keeping the graph, without the checks that small models feel."""
    if has_torch_function(roots):
        torch.autograd.backward(roots, gradients, retain_graph=True)
    else:
        torch.autograd.graph._engine_run_backward(
            tuple(roots), tuple(gradients), True, False, (), True, accumulate_grad=True
        )


def skip_graph_check(optimizer: Any) -> None:
    """For an optimizer of our own on the CPU, which need not ask in each step about GPU graphs."""
    optimizer._accelerator_graph_capture_health_check = lambda: None
    optimizer._cuda_graph_capture_health_check = lambda: None


def writes_to(tensor: Tensor) -> int | None:
    """How often it was written to, if torch keeps count. A write through `.data` is not counted."""
    return None if nn.parameter.is_lazy(tensor) or tensor.is_inference() else tensor._version


def touched_rows(gradient: Tensor) -> Tensor:
    """The rows of a sparse gradient, perhaps with repeats, as merging them means sorting."""
    return gradient._indices()[0]


def buffer_names(layer: nn.Module) -> list[str]:
    """Those too that are None for now."""
    return list(layer._buffers.keys())


def uncompiled(model: nn.Module) -> nn.Module:
    return getattr(model, COMPILED_PART, model)


def is_compiled(layer: nn.Module) -> bool:
    """By `torch.compile` or TorchScript."""
    is_wrapped = isinstance(layer, torch.jit.ScriptModule) or uncompiled(layer) is not layer
    return is_wrapped or layer._compiled_call_impl is not None


def inner_schedules(schedule: Any) -> Sequence[Any]:
    """The parts of a `SequentialLR` or a `ChainedScheduler`."""
    return getattr(schedule, "_schedulers", ())


def forward_hooks(layer: nn.Module) -> list[Any]:
    return [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()]


def forward_hook_kinds(layer: nn.Module) -> list[str]:
    tables = {"forward pre-hook": layer._forward_pre_hooks, "forward hook": layer._forward_hooks}
    return [kind for kind, hooks in tables.items() if hooks]


def layer_versions(state: dict[str, Any]) -> dict[str, Any]:
    """The table in which a module's `state_dict` notes each layer's version."""
    return vars(state).setdefault("_metadata", {})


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
    return any(chain.from_iterable(map(_GRADIENT_HOOKS, weights)))


def has_step_hooks(optimizer: Optimizer) -> bool:
    return bool(
        optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
    )
