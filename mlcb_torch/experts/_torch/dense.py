"""A stock MLP's passes without module calls or a graph, which cost more than its arithmetic.

They run the kernels that autograd would, on the same layouts, so the result is the same to the bit.
A model with any other layer, or with a hook, is left to torch.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules import module as torch_module

_LAYERS = frozenset((nn.Linear, nn.ReLU))
_relu_backward = torch.ops.aten.threshold_backward.default


class DensePass:
    """The forward pass, kept for `backward`. Call both with gradients off."""

    def __init__(self, layers: list[Any], x: Tensor) -> None:
        self._steps: list[tuple[Tensor, Tensor | None, Tensor | None]] = []
        """Each layer's input, weight and bias. A ReLU has no weight."""
        for layer in layers:
            weight, bias = layer._parameters.get("weight"), layer._parameters.get("bias")
            self._steps.append((x, weight, bias))
            x = x.relu() if weight is None else functional.linear(x, weight, bias)
        self.outputs = x

    @classmethod
    def attempt(cls, model: nn.Module, x: Any) -> "DensePass | None":
        if type(model) is not nn.Sequential or type(x) is not Tensor or not x.is_cpu:
            return None
        children = list(model._modules.values())
        first = children[0] if children else None
        layers = children[1:] if type(first) is nn.Flatten else children
        if not layers or not _LAYERS.issuperset(map(type, layers)) or not _are_plain(layers):
            return None
        if _has_global_hooks() or any(map(_is_customised, (model, *children))):
            return None
        if type(first) is nn.Flatten:
            x = x.flatten(first.start_dim, first.end_dim)
        if x.ndim != 2 or not x.is_contiguous() or torch.is_autocast_enabled("cpu"):
            return None
        return cls(layers, x.clone())  # A kernel's rounding may depend on its input's alignment.

    def backward(self) -> None:
        """Carry `outputs.grad` on to the weights."""
        grad: Any = self.outputs.grad
        for depth in reversed(range(len(self._steps))):
            x, weight, bias = self._steps[depth]
            if weight is None:
                grad = _relu_backward(grad, x, 0)
                continue
            weight.grad = grad.t().mm(x)
            if bias is not None:
                bias.grad = grad.sum(0)
            if depth:
                grad = grad.mm(weight)


def _are_plain(layers: list[Any]) -> bool:
    """Whether all weights are ordinary fp32 parameters that are trained, and none is used twice."""
    seen = set()
    for layer in layers:
        if type(layer) is nn.Linear and len(layer._parameters) != 2:
            return False
        for weight in layer._parameters.values():
            if weight is not None and (
                type(weight) is not nn.Parameter
                or id(weight) in seen
                or weight.dtype is not torch.float32
                or not (weight.requires_grad and weight.is_cpu and weight.is_contiguous())
                or weight._backward_hooks
                or weight._post_accumulate_grad_hooks
            ):
                return False
            seen.add(id(weight))
    return True


def _is_customised(module: Any) -> bool:
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or module._compiled_call_impl
        or "forward" in module.__dict__
    )


def _has_global_hooks() -> bool:
    return bool(
        torch_module._global_forward_hooks
        or torch_module._global_forward_pre_hooks
        or torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
    )
