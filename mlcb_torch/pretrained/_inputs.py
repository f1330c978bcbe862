"""Giving a network its inputs as it was trained on them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from mlcb_torch._common.checks import whole_number
from mlcb_torch.pretrained._libraries import library, without_adapters
from mlcb_torch.pretrained._wrappers import PictureModel, Tokenizer

MAX_TOKENS = 128
Statistics = tuple[Sequence[float], Sequence[float]]
"""The mean and the standard deviation of pixels in [0, 1], by channel."""


def load_tokenizer(name: str, config: Any, max_tokens: int) -> Tokenizer:
    problem = f"{name or 'A network that is built from a config'} has no tokenizer that can be used"
    remedy = "Name a model of the hub, or a folder that has its tokenizer.json."
    try:
        loaded = library("transformers").AutoTokenizer.from_pretrained(
            name, trust_remote_code=False
        )
    except (OSError, ValueError) as error:
        raise ValueError(f"{problem} ({str(error).splitlines()[0]}). {remedy}") from error
    # For a folder without one, transformers makes a tokenizer that knows no word.
    if not hasattr(loaded, "backend_tokenizer") or len(loaded) <= len(loaded.all_special_ids):
        raise ValueError(f"{problem}. {remedy}")
    positions = getattr(config, "max_position_embeddings", None) or max_tokens
    return Tokenizer.of(loaded, min(max_tokens, positions))


def own_statistics(network: Any) -> Statistics | None:
    """Those that a network was trained with, if it came with them."""
    if (settings := getattr(network, "pretrained_cfg", None)) is not None:
        return settings["mean"], settings["std"]
    if not network.name_or_path:
        return None
    mixin = library("transformers").ImageProcessingMixin
    try:
        settings, _ = mixin.get_image_processor_dict(network.name_or_path)
    except OSError:
        return None
    if not settings.get("do_normalize", True):
        return [0.0], [1.0]
    return (settings["image_mean"], settings["image_std"]) if "image_mean" in settings else None


def fit_to_pictures(
    network: nn.Module,
    shape: Sequence[int],
    statistics: Statistics | None,
    preprocessing: Mapping[str, Any] | None,
    *,
    size: int | None = None,
    smallest: int = 1,
    timm: Mapping[str, Any] | None = None,
) -> PictureModel:
    """Pictures of `shape` are enlarged to `smallest`, or to the network's size if it insists."""
    channels, *sides = picture_shape(shape)
    bare = without_adapters(network)
    if timm is None:
        wanted, own = (
            getattr(bare.config, "num_channels", 3),
            getattr(bare.config, "image_size", 224),
        )
    else:
        wanted, own = timm["in_chans"], timm.get("img_size", bare.pretrained_cfg["input_size"][1:])
    if channels not in (1, wanted):
        raise ValueError(f"The network takes {wanted} channels, but the pictures have {channels}.")
    growth = max(1, smallest / min(sides))
    choices = [[round(side * growth) for side in sides], np.broadcast_to(own, 2).tolist()]
    scale, shift = _conversion(statistics, preprocessing or {}, wanted)
    for choice in choices if size is None else [[whole_number("size", size)] * 2]:
        model = PictureModel(network, scale, shift, None if choice == sides else choice, timm)
        try:
            model.dry_run(torch.zeros(1, *shape, device=model.device))
        except (AssertionError, RuntimeError, ValueError) as error:
            refusal = error
        else:
            return model
    raise ValueError(f"The network cannot take pictures of {choice} pixels: {refusal}")


def picture_shape(shape: Sequence[int]) -> Sequence[int]:
    if len(shape) != 3:
        raise ValueError(
            "This network takes pictures of shape [channels, height, width], but the examples "
            f"have shape {list(shape)}. Choose another pool."
        )
    return shape


def _conversion(
    statistics: Statistics | None, preprocessing: Mapping[str, Any], channels: int
) -> tuple[list[float], list[float]]:
    """The scale and shift that undo the stream's standardising and apply the network's."""
    if statistics is None or preprocessing.get("inputs") == "standardised":
        return [1.0] * channels, [0.0] * channels
    mean, std = (
        np.array(values if np.size(values) == channels else [np.mean(values)] * channels)
        for values in statistics
    )
    scale = np.array(preprocessing.get("std", 1.0)) / std
    shift = (np.array(preprocessing.get("mean", 0.0)) - mean) / std
    return scale.tolist(), shift.tolist()
