"""Every private name of torch's that the experts use, each with what stands in if it is gone."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.overrides import has_torch_function

_MODULES = import_module("torch.nn.modules.module")
_OPTIMIZERS = import_module("torch.optim.optimizer")
_CALL_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_CALL_HOOKS = tuple(f"_global{name}" for name in _CALL_HOOKS)
_set_grad_enabled = getattr(import_module("torch._C"), "_set_grad_enabled", torch.set_grad_enabled)

add_each: Any = getattr(torch, "_foreach_add", None)
add_each_: Any = getattr(torch, "_foreach_add_", None)
multiply_each_: Any = getattr(torch, "_foreach_mul_", None)
fused_adam_: Any = getattr(torch, "_fused_adam_", None)
fused_adamw_: Any = getattr(torch, "_fused_adamw_", None)


def has_kernels() -> bool:
    """Whether the five above exist. Without them, an optimizer takes its own steps."""
    return all((add_each, add_each_, multiply_each_, fused_adam_, fused_adamw_))


class GradientMode:
    """`torch.enable_grad()` or `torch.no_grad()`, in a third of the time."""

    __slots__ = ("_before", "_enabled")

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled

    def __enter__(self) -> None:
        self._before = torch.is_grad_enabled()
        _set_grad_enabled(self._enabled)

    def __exit__(self, *failure: object) -> None:
        _set_grad_enabled(self._before)


def lerp_each(targets: list[Tensor], sources: list[Tensor], share: float) -> None:
    if targets and (together := getattr(torch, "_foreach_lerp_", None)):
        together(targets, sources, share)
        return
    for target, source in zip(targets, sources, strict=True):
        target.lerp_(source, share)


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    if targets and (together := getattr(torch, "_foreach_copy_", None)):
        together(targets, sources)
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def backward(roots: list[Tensor], slopes: list[Tensor]) -> None:
    """`torch.autograd.backward` without the checks of its arguments, which small models feel."""
    engine = getattr(torch.autograd, "_engine_run_backward", None)
    if engine is None or has_torch_function(roots):
        torch.autograd.backward(roots, slopes)
    else:
        engine(tuple(roots), tuple(slopes), False, False, (), True, accumulate_grad=True)


def skip_graph_check(optimizer: Optimizer) -> None:
    """For an optimizer on the CPU, which need not ask in each step about a GPU's graphs."""
    for name in ("_accelerator_graph_capture_health_check", "_cuda_graph_capture_health_check"):
        if getattr(optimizer, name, None) is not None:
            setattr(optimizer, name, lambda: None)


def touched_rows(gradient: Tensor) -> Tensor:
    """The rows of a sparse gradient, perhaps with repeats, as merging them means sorting."""
    indices = getattr(gradient, "_indices", None)
    return (gradient.coalesce().indices() if indices is None else indices())[0]


def touched_values(gradient: Tensor) -> Tensor:
    """The values of a sparse gradient whose rows are in order and have no repeats."""
    values = getattr(gradient, "_values", None)
    return gradient.coalesce().values() if values is None else values()


def buffer_names(layer: nn.Module) -> list[str]:
    """The fallback misses a buffer for as long as it is None."""
    if isinstance(buffers := getattr(layer, "_buffers", None), dict):
        return list(buffers)
    return [name for name, _ in layer.named_buffers(recurse=False, remove_duplicate=False)]


def is_batch_norm(layer: nn.Module) -> bool:
    public = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
    return isinstance(layer, getattr(nn.modules.batchnorm, "_BatchNorm", public))


def uncompiled(model: nn.Module) -> nn.Module:
    return getattr(model, "_orig_mod", model)


def is_compiled(layer: nn.Module) -> bool:
    return uncompiled(layer) is not layer or bool(getattr(layer, "_compiled_call_impl", True))


def inner_schedules(schedule: Any) -> Sequence[Any]:
    """The parts of a `SequentialLR` or a `ChainedScheduler`."""
    return getattr(schedule, "_schedulers", ())


# Where a table of hooks cannot be found, hooks are assumed, and torch's own route is taken.


def may_have_call_hooks(layer: nn.Module) -> bool:
    return any(getattr(layer, name, True) for name in _CALL_HOOKS)


def may_have_global_call_hooks() -> bool:
    for name in _GLOBAL_CALL_HOOKS:  # noqa: SIM110 - a generator would take twice as long
        if getattr(_MODULES, name, True):
            return True
    return False


def may_have_gradient_hooks(weight: Tensor) -> bool:
    return bool(
        getattr(weight, "_backward_hooks", True)
        or getattr(weight, "_post_accumulate_grad_hooks", True)
    )


def may_have_step_hooks(optimizer: Optimizer) -> bool:
    return bool(
        getattr(optimizer, "_optimizer_step_pre_hooks", True)
        or getattr(optimizer, "_optimizer_step_post_hooks", True)
        or getattr(_OPTIMIZERS, "_global_optimizer_pre_hooks", True)
        or getattr(_OPTIMIZERS, "_global_optimizer_post_hooks", True)
    )
