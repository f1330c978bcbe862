"""A plain stack of known layers as data, so that it is rebuilt without running any code."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.torch_private import forward_hooks
from mlcb_torch.models._table_inputs import TableInputs

_BATCH_NORM = ("num_features", "eps", "momentum", "affine", "track_running_stats")
_WINDOW = ("kernel_size", "stride", "padding", "dilation")
_ARGUMENTS: dict[str, tuple[str, ...]] = {
    "Linear": ("in_features", "out_features", "bias"),
    "Conv2d": ("in_channels", "out_channels", *_WINDOW, "groups", "bias", "padding_mode"),
    "MaxPool2d": (*_WINDOW, "ceil_mode"),
    "BatchNorm1d": _BATCH_NORM,
    "BatchNorm2d": _BATCH_NORM,
    "LayerNorm": ("normalized_shape", "eps", "elementwise_affine", "bias"),
    "Flatten": ("start_dim", "end_dim"),
    "Dropout": ("p",),
    "GELU": ("approximate",),
    "ReLU": (),
    "SiLU": (),
    "Tanh": (),
    "TableInputs": tuple(inspect.signature(TableInputs).parameters),
}
_CLASSES = {name: getattr(nn, name, TableInputs) for name in _ARGUMENTS}


def describe_layers(model: nn.Module) -> list[dict[str, Any]] | None:
    """Each layer's class and its arguments. None for any other kind of model."""
    if type(model) is not nn.Sequential or not all(map(_is_known, model)):
        return None
    if any(map(forward_hooks, model.modules())):
        return None
    layers = [{"type": type(layer).__name__, "args": _arguments(layer)} for layer in model]
    same_keys = build_layers(layers).state_dict().keys() == model.state_dict().keys()
    return layers if same_keys else None


def build_layers(layers: Sequence[Mapping[str, Any]]) -> nn.Sequential:
    """Without storage and without drawing random numbers. Load weights with `assign=True`."""
    for layer in layers:
        if layer["type"] not in _ARGUMENTS or set(layer["args"]) - set(_ARGUMENTS[layer["type"]]):
            raise ValueError(f"The layer {layer!r} is unknown to this version. Upgrade mlcb_torch.")
    with torch.device("meta"):
        return nn.Sequential(*(_CLASSES[layer["type"]](**layer["args"]) for layer in layers))


def _is_known(layer: nn.Module) -> bool:
    return type(layer) in _CLASSES.values()


def _arguments(layer: nn.Module) -> dict[str, Any]:
    return {
        name: layer.bias is not None if name == "bias" else getattr(layer, name)
        for name in _ARGUMENTS[type(layer).__name__]
    }
