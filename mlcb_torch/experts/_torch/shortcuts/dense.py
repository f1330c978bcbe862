"""A stock MLP's passes without module calls or a graph, which cost more than its arithmetic.

They run the kernels that autograd would, on the same layouts, so the result is the same to the bit.
A model with any other layer, or with a hook, is left to torch.
"""

from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from mlcb_torch._common import torch_private as private
from mlcb_torch.experts._torch.buffers import is_plain

_ALIGNMENT = 64
"""Of a new tensor, in bytes."""
_IS_TRAINED = attrgetter("requires_grad")
_relu_backward = torch.ops.aten.threshold_backward.default
_Layer = tuple[Tensor | None, Tensor | None]
"""A weight and a bias. A ReLU has no weight."""


class DensePass(NamedTuple):
    layers: list[_Layer]
    inputs: list[Tensor]
    outputs: Tensor

    def backward(self, grad: Any) -> None:
        """Carry the outputs' gradient on to the weights. Gradients must be off."""
        for depth in reversed(range(len(self.layers))):
            x, (weight, bias) = self.inputs[depth], self.layers[depth]
            if weight is None:
                grad = _relu_backward(grad, x, 0)
                continue
            weight.grad = grad.t().mm(x)
            if bias is not None:
                bias.grad = grad.sum(0)
            if depth:
                grad = grad.mm(weight)


class DenseStack(NamedTuple):
    """It holds for as long as the model's structure does."""

    flatten: nn.Flatten | None
    layers: list[_Layer]
    weights: list[Tensor]

    @classmethod
    def of(cls, model: nn.Module) -> "DenseStack | None":
        if type(model) is not nn.Sequential or any(map(_is_customised, model.modules())):
            return None
        children: list[Any] = list(model)
        flatten = children.pop(0) if children and type(children[0]) is nn.Flatten else None
        if not children or not {nn.Linear, nn.ReLU}.issuperset(map(type, children)):
            return None
        layers = [(getattr(c, "weight", None), getattr(c, "bias", None)) for c in children]
        weights = [weight for layer in layers for weight in layer if weight is not None]
        if len(set(map(id, weights))) < len(weights) or not all(map(is_plain, weights)):
            return None
        return cls(flatten, layers, weights)

    def forward_to_train(self, x: Any) -> DensePass | None:
        """Gradients must be on. Its outputs are a leaf, whose gradient `backward` takes."""
        if not all(map(_IS_TRAINED, self.weights)) or private.has_gradient_hooks(self.weights):
            return None
        private.set_grad_enabled(False)
        try:
            dense = self.forward(x)
        finally:
            private.set_grad_enabled(True)
        if dense is not None:
            dense.outputs.requires_grad_()
        return dense

    def forward(self, x: Any) -> DensePass | None:
        """Gradients must be off."""
        if type(x) is not Tensor or not x.is_cpu or private.has_global_call_hooks():
            return None
        if self.flatten is not None:
            x = x.flatten(self.flatten.start_dim, self.flatten.end_dim)
        if x.ndim != 2 or not x.is_contiguous() or torch.is_autocast_enabled("cpu"):
            return None
        if x.data_ptr() % _ALIGNMENT:  # A kernel's rounding may depend on it.
            x = x.clone()
        inputs = []
        for weight, bias in self.layers:
            inputs.append(x)
            x = x.relu() if weight is None else functional.linear(x, weight, bias)
        return DensePass(self.layers, inputs, x)


def _is_customised(layer: nn.Module) -> bool:
    return "forward" in vars(layer) or private.has_call_hooks(layer) or private.is_compiled(layer)
