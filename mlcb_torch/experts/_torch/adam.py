"""Adam's step without `Optimizer.step`'s bookkeeping, which is most of a small model's step.

It does the same arithmetic in the same order on the optimizer's own state, so the result is the
same to the bit. Anything out of the ordinary is left to the optimizer.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Adam, AdamW, Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

_CACHE_SIZED = 2**16
"""Past this many values, one pass per operation over all tensors is slower than torch's order."""


class _Tensors(NamedTuple):
    weights: list[Tensor]
    grads: list[Tensor]
    means: list[Tensor]
    squares: list[Tensor]
    steps: list[Tensor]


def try_lean_step(optimizer: Optimizer) -> bool:
    """Step `optimizer` and return True, or do nothing and return False. Gradients must be off."""
    if not _is_plain_adam(optimizer):
        return False
    group, states = optimizer.param_groups[0], optimizer.state
    tensors = _Tensors(group["params"], [], [], [], [])
    for weight in tensors.weights:
        grad, state = weight.grad, states.get(weight)
        if grad is None or not state or grad.is_sparse:
            return False
        if not weight.is_cpu or weight.dtype is not torch.float32:
            return False
        tensors.grads.append(grad)
        tensors.means.append(state["exp_avg"])
        tensors.squares.append(state["exp_avg_sq"])
        tensors.steps.append(state["step"])
    decoupled = type(optimizer) is AdamW or group.get("decoupled_weight_decay", False)
    if group["fused"]:
        _fused_step(tensors, group, decoupled)
        return True
    counts = set(map(Tensor.item, tensors.steps))
    if len(counts) != 1 or sum(map(Tensor.numel, tensors.weights)) > _CACHE_SIZED:
        return False
    _foreach_step(tensors, group, decoupled, counts.pop() + 1)
    return True


def _is_plain_adam(optimizer: Optimizer) -> bool:
    if type(optimizer) not in (Adam, AdamW) or len(optimizer.param_groups) != 1:
        return False
    group = optimizer.param_groups[0]
    return not (
        "step" in vars(optimizer)  # Wrapped, as by a learning-rate scheduler.
        or optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or _global_optimizer_pre_hooks
        or _global_optimizer_post_hooks
        or group["amsgrad"]
        or group["maximize"]
        or group["capturable"]
        or group["differentiable"]
        or not isinstance(group["lr"], float)
        or not isinstance(group["betas"][0], float)
    )


@lru_cache(maxsize=256)
def _constant(value: float) -> Tensor:
    """Given a Python number, each operation on each tensor would make and cast a new tensor."""
    return torch.full((), value, dtype=torch.float32, device="cpu")


def _fused_step(tensors: _Tensors, group: dict[str, Any], decoupled: bool) -> None:
    weights, grads, means, squares, steps = tensors
    torch._foreach_add_(steps, _constant(1.0), alpha=1.0)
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


def _foreach_step(tensors: _Tensors, group: dict[str, Any], decoupled: bool, count: float) -> None:
    weights, grads, means, squares, steps = tensors
    rate, (beta1, beta2), decay = group["lr"], group["betas"], group["weight_decay"]
    torch._foreach_add_(steps, _constant(1.0), alpha=1.0)
    if decay and decoupled:
        torch._foreach_mul_(weights, _constant(1 - rate * decay))
    elif decay:
        torch._foreach_add_(grads, weights, alpha=decay)
    torch._foreach_lerp_(means, grads, 1 - beta1)
    torch._foreach_mul_(squares, _constant(beta2))
    torch._foreach_addcmul_(squares, grads, grads, 1 - beta2)
    roots = torch._foreach_sqrt(squares)
    torch._foreach_div_(roots, _constant((1 - beta2**count) ** 0.5))
    torch._foreach_add_(roots, _constant(group["eps"]), alpha=1.0)
    torch._foreach_addcdiv_(weights, means, roots, -rate / (1 - beta1**count))
