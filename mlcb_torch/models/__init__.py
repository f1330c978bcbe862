"""Built-in networks. Each takes the shape of one example and the number of outputs."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.models._table_inputs import TableInputs

__all__ = ["cnn", "from_torchvision", "linear", "mlp", "table_mlp"]

_ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU, "tanh": nn.Tanh}
# The sides that torchvision's families need at least (VGG, AlexNet) or exactly (ViT, Inception).
_USUAL_SIDES = (32, 64, 224, 299)


def linear(input_shape: Sequence[int], outputs: int) -> nn.Sequential:
    """One affine map of the flattened input."""
    return mlp(input_shape, outputs, hidden=())


def mlp(
    input_shape: Sequence[int],
    outputs: int,
    hidden: Sequence[int] | int = (256,),
    dropout: float = 0.0,
    activation: str = "relu",
    batch_norm: bool = False,
) -> nn.Sequential:
    """Fully connected layers of the `hidden` widths, then a linear head."""
    number("dropout", dropout, 0, 1, closed=True)
    if activation not in _ACTIVATIONS:
        raise ValueError(f"activation must be one of {list(_ACTIVATIONS)}, got {activation!r}.")
    layers: list[nn.Module] = [nn.Flatten()] if len(input_shape) > 1 else []
    width = math.prod(input_shape)
    for next_width in _widths("hidden", hidden):
        layers.append(nn.Linear(width, next_width))
        if batch_norm:
            layers.append(nn.BatchNorm1d(next_width))
        layers.append(_ACTIVATIONS[activation]())
        if dropout:
            layers.append(nn.Dropout(dropout))
        width = next_width
    return nn.Sequential(*layers, nn.Linear(width, whole_number("outputs", outputs)))


def table_mlp(
    input_shape: Sequence[int],
    outputs: int,
    hidden: Sequence[int] | int = (128, 128),
    dropout: float = 0.0,
    activation: str = "relu",
    *,
    waves: int = 16,
    frequency: float = 1.0,
    ramps: int = 0,
    sample: Tensor | None = None,
) -> nn.Sequential:
    """An MLP that can follow sharp bends in each number, and embeds large categories.

    Args:
        waves: How many cosines of learned frequency each number is encoded by.
        frequency: Their spread at the start, in cycles for each unit of the input.
        ramps: How many piecewise-linear ramps, between its quantiles, each number is encoded by.
        sample: Some examples' inputs, as in a table's `StreamInfo`. They tell numbers from flags.
            Without them, every input is taken for a standardised number.
    """
    if sample is None:
        normal = torch.special.ndtri(torch.linspace(0, 1, 259)[1:-1])
        sample = normal[:, None].expand(-1, math.prod(input_shape))
    first = TableInputs.fitted(
        sample.flatten(1).float().cpu(),
        whole_number("waves", waves, 0),
        whole_number("ramps", ramps, 0),
        number("frequency", frequency),
    )
    rest = mlp([first.out_features], outputs, hidden, dropout, activation)
    return nn.Sequential(*[nn.Flatten()] * (len(input_shape) > 1), first, *rest)


def cnn(
    input_shape: Sequence[int], outputs: int, channels: Sequence[int] | int = (16, 32)
) -> nn.Sequential:
    """3×3 convolutions of stride 2, each with BatchNorm and ReLU, then a linear head."""
    depth, height, width = _image_shape(input_shape)
    layers: list[nn.Module] = []
    for next_depth in _widths("channels", channels):
        convolution = nn.Conv2d(depth, next_depth, 3, stride=2, padding=1)
        layers += [convolution, nn.BatchNorm2d(next_depth), nn.ReLU()]
        depth, height, width = next_depth, math.ceil(height / 2), math.ceil(width / 2)
    head = nn.Linear(depth * height * width, whole_number("outputs", outputs))
    return nn.Sequential(*layers, nn.Flatten(), head)


def from_torchvision(
    input_shape: Sequence[int],
    outputs: int,
    name: str,
    weights: str | None = None,
    resize: int | None = None,
    **options: Any,
) -> nn.Module:
    """A classifier of `torchvision.models`, fitted to the images' channels and size.

    Args:
        name: Such as `"resnet18"`.
        weights: Such as `"DEFAULT"`, which torchvision downloads. The head starts afresh.
        resize: The side to scale images to. Unless given, they are scaled only if the network
            cannot take them as they are.
        options: For the network's constructor.
    """
    from torchvision import models  # Takes a second to import.

    shape = _image_shape(input_shape)
    if name not in (known := models.list_models(module=models)):
        raise ValueError(f"torchvision has no classifier {name!r}. It has: {', '.join(known)}.")
    if weights is None:
        network = models.get_model(name, num_classes=outputs, **options)
    else:
        network = models.get_model(name, weights=weights, **options)
        _replace_head(network, outputs)
    if hasattr(network, "aux_logits"):  # With side heads, it would return a tuple in training.
        network.aux_logits = False
        for side_head in ("AuxLogits", "aux1", "aux2"):
            setattr(network, side_head, None)
    _fit_channels(network, shape[0])
    sides = (None, *_USUAL_SIDES) if resize is None else (whole_number("resize", resize),)
    for side in sides:
        scaled = (
            nn.Sequential(nn.Upsample((side, side), mode="bilinear"), network) if side else None
        )
        if _accepts(model := network if scaled is None else scaled, shape):
            return model
    raise ValueError(f"{name} cannot take these images. Set resize to a side that it accepts.")


def _widths(name: str, widths: Sequence[int] | int) -> list[int]:
    listed = widths if isinstance(widths, Sequence) and not isinstance(widths, str) else [widths]
    return [whole_number(f"Each of {name}", width) for width in listed]


def _image_shape(input_shape: Sequence[int]) -> tuple[int, int, int]:
    if len(input_shape) != 3:
        raise ValueError(
            "This network takes images of shape [channels, height, width], but the examples have "
            f"shape {list(input_shape)}. Choose another pool."
        )
    channels, height, width = input_shape
    return channels, height, width


def _replace_head(network: nn.Module, outputs: int) -> None:
    layers = [(n, m) for n, m in network.named_modules() if isinstance(m, nn.Linear | nn.Conv2d)]
    path, old = layers[-1]
    if isinstance(old, nn.Linear):
        network.set_submodule(path, nn.Linear(old.in_features, outputs))
    else:
        network.set_submodule(path, nn.Conv2d(old.in_channels, outputs, 1))


def _fit_channels(network: nn.Module, channels: int) -> None:
    """Make the first convolution answer grey images as it would their RGB copies."""
    first = next(module for module in network.modules() if isinstance(module, nn.Conv2d))
    if first.in_channels != channels:
        merged = first.weight.detach().sum(dim=1, keepdim=True) / channels
        first.weight = nn.Parameter(merged.repeat(1, channels, 1, 1))
        first.in_channels = channels
        if hasattr(network, "transform_input"):  # It indexes three channels.
            vars(network)["transform_input"] = False


def _accepts(model: nn.Module, shape: tuple[int, ...]) -> bool:
    try:
        with torch.no_grad():
            model.eval()(torch.zeros(1, *shape))
    except (RuntimeError, AssertionError):
        return False
    finally:
        model.train()
    return True
