"""How large a model is, in a way that is fair to layers that share their weights."""

from collections import Counter
from collections.abc import Callable, Container
from contextlib import ExitStack
from typing import Any

from torch import nn

from mlcb_torch._common.tensors import leaves
from mlcb_torch._common.torch_private import uncompiled

_CONVOLUTIONS = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)
_SHARING = (*_CONVOLUTIONS, nn.RNNBase, nn.RNNCellBase, nn.MultiheadAttention)


def weight_uses(
    model: nn.Module, trained: Container[int], rows: int, run: Callable[[nn.Module], object]
) -> int:
    """The number of `trained` weights, each counted for every position of an example that it meets.

    `run(model)` is a forward pass on `rows` examples. It is spared unless a layer that is trained
    convolves, recurs or attends.
    """

    def count(part: nn.Module) -> int:
        return sum(weight.numel() for weight in part.parameters() if id(weight) in trained)

    model = uncompiled(model)  # torch.compile would build the hooks into its graph.
    layers = [m for m in model.modules() if isinstance(m, (*_SHARING, nn.Linear)) and count(m)]
    if not rows or not any(isinstance(layer, _SHARING) for layer in layers):
        return count(model)
    positions: Counter[nn.Module] = Counter()

    def note(layer: nn.Module, inputs: Any, outputs: Any) -> None:
        first = leaves(outputs)[0]
        channels = layer.out_channels if isinstance(layer, _CONVOLUTIONS) else first.shape[-1]
        positions[layer] += first.numel() // channels

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(note))
        run(model)
    reuses = sum(count(layer) * max(met / rows - 1, 0) for layer, met in positions.items())
    return count(model) + round(reuses)
