"""Adam's step without `Optimizer.step`'s bookkeeping, which is most of a small model's step.

It runs the same kernels in the same order on the optimizer's own state, so the result is the same
to the bit. Anything out of the ordinary is left to the optimizer.
"""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Adam, AdamW, Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

_PLAIN_DTYPES = (torch.float32, torch.float64)
_CACHE_SIZED = 2**16
"""Past this many values, one pass per operation over all tensors is slower than torch's order."""


def try_lean_step(optimizer: Optimizer) -> bool:
    """Step `optimizer` and return True, or do nothing and return False. Gradients must be off."""
    if not _is_plain_adam(optimizer):
        return False
    group = optimizer.param_groups[0]
    weights: list[Tensor] = group["params"]
    grads, means, squares, steps = [], [], [], []
    size = 0
    for weight in weights:
        grad, state = weight.grad, optimizer.state.get(weight)
        if grad is None or not state or grad.is_sparse:
            return False
        if not weight.is_cpu or weight.dtype not in _PLAIN_DTYPES:
            return False
        size += weight.numel()
        grads.append(grad)
        means.append(state["exp_avg"])
        squares.append(state["exp_avg_sq"])
        steps.append(state["step"])
    if not weights or (size > _CACHE_SIZED and not group["fused"]):
        return False

    decoupled = type(optimizer) is AdamW or group.get("decoupled_weight_decay", False)
    torch._foreach_add_(steps, [_ONE] * len(steps))
    step = _fused_step if group["fused"] else _foreach_step
    step(group, decoupled, weights, grads, means, squares, steps)
    return True


_ONE = torch.ones((), device="cpu", dtype=torch.float32)


def _is_plain_adam(optimizer: Optimizer) -> bool:
    if type(optimizer) not in (Adam, AdamW) or len(optimizer.param_groups) != 1:
        return False
    watched = (
        "step" in vars(optimizer)  # Wrapped, as by a learning-rate scheduler.
        or optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
    )
    group = optimizer.param_groups[0]
    unusual = (
        group["amsgrad"] or group["maximize"] or group["capturable"] or group["differentiable"]
    )
    numbers = isinstance(group["lr"], float) and isinstance(group["betas"][0], float)
    return numbers and not watched and not unusual


def _fused_step(
    group: dict[str, Any],
    decoupled: bool,
    weights: list[Tensor],
    grads: list[Tensor],
    means: list[Tensor],
    squares: list[Tensor],
    steps: list[Tensor],
) -> None:
    kernel = torch._fused_adamw_ if decoupled else torch._fused_adam_
    kernel(
        weights,
        grads,
        means,
        squares,
        [],
        steps,
        lr=group["lr"],
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        weight_decay=group["weight_decay"],
        eps=group["eps"],
        amsgrad=False,
        maximize=False,
    )


def _foreach_step(
    group: dict[str, Any],
    decoupled: bool,
    weights: list[Tensor],
    grads: list[Tensor],
    means: list[Tensor],
    squares: list[Tensor],
    steps: list[Tensor],
) -> None:
    rate, (beta1, beta2), decay = group["lr"], group["betas"], group["weight_decay"]
    if decay and decoupled:
        torch._foreach_mul_(weights, 1 - rate * decay)
    elif decay:
        torch._foreach_add_(grads, weights, alpha=decay)
    torch._foreach_lerp_(means, grads, 1 - beta1)
    torch._foreach_mul_(squares, beta2)
    torch._foreach_addcmul_(squares, grads, grads, 1 - beta2)
    counts = [step.item() for step in steps]
    roots = torch._foreach_sqrt(squares)
    torch._foreach_div_(roots, [(1 - beta2**count) ** 0.5 for count in counts])
    torch._foreach_add_(roots, group["eps"])
    torch._foreach_addcdiv_(weights, means, roots, [-rate / (1 - beta1**n) for n in counts])
