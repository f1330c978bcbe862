"""How large a model is, in a way that is fair to convolutions."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd


def weight_uses(model: nn.Module, run: Callable[[nn.Module], object]) -> int:
    """The number of weights, with a convolution's counted once for each position of its output.

    `run(model)` is a forward pass. Only a model with convolutions needs one.
    """
    # torch.compile would build the hooks into its graph.
    model = getattr(model, "_orig_mod", model)
    positions = {layer: 1 for layer in model.modules() if isinstance(layer, _ConvNd)}

    def note(layer: Any, inputs: Any, outputs: Tensor) -> None:
        positions[layer] = math.prod(outputs.shape[-len(layer.kernel_size) :])

    if positions:
        with ExitStack() as hooks:
            for layer in positions:
                hooks.enter_context(layer.register_forward_hook(note))
            run(model)
    reuses = sum(_weights(layer) * (count - 1) for layer, count in positions.items())
    return _weights(model) + reuses


def _weights(module: nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters())
