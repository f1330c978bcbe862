"""How large a model is, in a way that is fair to layers that share their weights."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch import nn
from torch.nn.modules.conv import _ConvNd

from mlcb_torch._common.tensors import leaves

_SHARING = (_ConvNd, nn.RNNBase, nn.RNNCellBase, nn.MultiheadAttention)


def weight_uses(model: nn.Module, run: Callable[[nn.Module], object]) -> int:
    """The number of weights, each counted once for every position of an example that it meets.

    `run(model)` is a forward pass. It is spared unless a layer convolves, recurs or attends.
    """
    # torch.compile would build the hooks into its graph.
    model = getattr(model, "_orig_mod", model)
    layers = [layer for layer in model.modules() if isinstance(layer, (*_SHARING, nn.Linear))]
    if not any(isinstance(layer, _SHARING) for layer in layers):
        return _weights(model)
    positions: Counter[nn.Module] = Counter()

    def note(layer: nn.Module, inputs: Any, outputs: Any) -> None:
        first = leaves(outputs)[0]
        channels = layer.out_channels if isinstance(layer, _ConvNd) else first.shape[-1]
        positions[layer] += first.numel() // channels

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(note))
        rows = len(leaves(run(model))[0])
    reuses = sum(_weights(layer) * max(count / rows - 1, 0) for layer, count in positions.items())
    return _weights(model) + round(reuses)


def _weights(module: nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters())
