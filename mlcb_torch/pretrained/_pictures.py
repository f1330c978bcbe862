"""A network of timm or transformers that takes pictures, prepared as it was trained on them."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.tensors import logits_of
from mlcb_torch.pretrained._libraries import library, places_beside, without_adapters
from mlcb_torch.pretrained._wrapper import Wrapper

log = logging.getLogger("mlcb_torch")

_UNCHANGED = ([0.0], [1.0])
_UNRESIZED = {"do_resize": False, "do_center_crop": False}
_TIMM_SETTINGS = ("interpolation", "crop_pct", "crop_mode", "mean", "std")


class Processor:
    """A library's own way from bytes to a network's inputs, made from plain data alone.

    Args:
        settings: The content of a `preprocessor_config.json`, or else of timm's data config.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings, self._is_timms = dict(settings), "input_size" in settings
        if self._is_timms:
            options = {key: settings[key] for key in _TIMM_SETTINGS if key in settings}
            self.own = library("timm.data").create_transform(
                tuple(settings["input_size"]), **options
            )
            return
        transformers, name = library("transformers"), settings["image_processor_type"]
        kind = getattr(transformers, name, None)
        if not isinstance(kind, type) or not issubclass(kind, transformers.BaseImageProcessor):
            raise ValueError(f"transformers has no image processor {name!r}. Upgrade it.")
        self.own = cast(Any, kind).from_dict(self.settings)

    def __call__(self, pixels: Tensor) -> Tensor:
        if self._is_timms:
            return self.own(pixels / 255)
        inputs = self.own(pixels, return_tensors="pt", input_data_format="channels_first")
        return inputs["pixel_values"].to(pixels.device)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes.


class PictureModel(Wrapper):
    """Takes pictures [B, channels, height, width], as floats or as bytes, which count in 255ths.

    Args:
        scale, shift: They become `scale` · x + `shift`, by channel. Grey fills all channels.
        size: The [height, width] that they are scaled to first, if any.
        timm: For a network of timm, the arguments of `timm.create_model` that make it.
        processor: The settings of a `Processor`, which gets the result as bytes.
    """

    scale: Tensor
    shift: Tensor

    def __init__(
        self,
        network: nn.Module,
        scale: Sequence[float],
        shift: Sequence[float],
        size: Sequence[int] | None = None,
        timm: Mapping[str, Any] | None = None,
        processor: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(network)
        self.size, self.timm = size, timm
        self.processor = None if processor is None else Processor(processor)
        for name, values in (("scale", scale), ("shift", shift)):
            by_channel = torch.tensor(values, dtype=torch.float32).reshape(-1, 1, 1)
            self.register_buffer(name, by_channel.to(self.device), persistent=False)

    def features(self, x: Tensor) -> Tensor:
        x = x / 255 if x.dtype == torch.uint8 else x
        if self.size is not None:
            shrinks = x.shape[-1] > self.size[-1]
            x = functional.interpolate(x, tuple(self.size), mode="bilinear", antialias=shrinks)
        x = x * self.scale + self.shift
        if self.processor is not None:
            x = self.processor((x * 255).round().clamp(0, 255).byte())
        outputs = logits_of(self.network(x))
        if isinstance(outputs, Tensor):
            return outputs
        states = outputs.last_hidden_state  # [B, tokens, width] or [B, width, height, width].
        return states.mean(dim=1) if states.ndim == 3 else states.mean(dim=(2, 3))

    def _save(self, network: Any, folder: Path) -> None:
        if self.timm is not None:
            options = {key: value for key, value in self.timm.items() if key != "model_name"}
            save = library("timm.models._hub").save_for_hf
            save(network, folder, model_args=options, safe_serialization=True)
            return
        network.save_pretrained(folder)
        if self.processor is not None:
            self.processor.own.save_pretrained(folder)


class Preparation(NamedTuple):
    """How a checkpoint's pictures were prepared. Either part is None if it does not say."""

    statistics: tuple[Sequence[float], Sequence[float]] | None = None
    """The mean and the standard deviation of pixels in [0, 1], by channel."""
    processor: Mapping[str, Any] | None = None


def own_preparation(network: Any, hub: Mapping[str, Any], only_statistics: bool) -> Preparation:
    """That of the network's checkpoint, which `from_pretrained` found by the options `hub`."""
    if hasattr(network, "pretrained_cfg"):
        settings = library("timm.data").resolve_model_data_config(network)
        processor = None if only_statistics else json.loads(json.dumps(settings))
        return Preparation((settings["mean"], settings["std"]), processor)
    transformers, name = library("transformers"), network.name_or_path
    own, reason = Preparation(), ""
    for place in places_beside(hub) if name else ():
        try:
            stored, _ = transformers.ImageProcessingMixin.get_image_processor_dict(name, **place)
            if not stored.get("do_normalize", True):
                own = Preparation(_UNCHANGED)
            elif "image_mean" in stored:
                own = Preparation((stored["image_mean"], stored["image_std"]))
            if only_statistics:
                return own
            loaded = transformers.AutoImageProcessor.from_pretrained(name, **place)
            return own._replace(processor=json.loads(loaded.to_json_string()))
        except (OSError, ValueError) as error:
            reason = str(error).splitlines()[0]
    if reason:
        log.warning(f"{name} has no image processor that can be used to prepare pictures. {reason}")
    return own


def fit_to_pictures(
    network: nn.Module,
    shape: Sequence[int],
    own: Preparation,
    preprocessing: Mapping[str, Any],
    *,
    size: int | None = None,
    smallest: int = 1,
    timm: Mapping[str, Any] | None = None,
) -> PictureModel:
    """Pictures of `shape` reach the network in the first of the usual sizes that it takes."""
    channels, *sides = picture_shape(shape)
    wanted, usual = _usual_input(without_adapters(network), timm)
    if channels not in (1, wanted):
        raise ValueError(f"The network takes {wanted} channels, but the pictures have {channels}.")
    if preprocessing.get("inputs") == "standardised" or own == Preparation():
        own, preprocessing = Preparation(), {}  # They are passed on as they are.
    growth = max(1, smallest / min(sides))
    sizes: list[Any] = [[round(side * growth) for side in sides], usual]
    if size is not None:
        sizes = [[whole_number("size", size)] * 2]
    elif own.processor is not None and timm is None:  # Most of timm's take a smaller size too.
        sizes.insert(0, None)
    for choice in sizes:
        scaled, processor = _steps_to(choice, wanted, own.processor)
        statistics = _UNCHANGED if processor else own.statistics or _UNCHANGED
        scale, shift = _conversion(statistics, preprocessing, wanted)
        scaled = None if scaled == sides else scaled
        model = PictureModel(network, scale, shift, scaled, timm, processor)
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


def _usual_input(network: Any, timm: Mapping[str, Any] | None) -> tuple[int, list[int]]:
    """The channels and the [height, width] that the network was made for."""
    if timm is None:
        channels = getattr(network.config, "num_channels", 3)
        size = getattr(network.config, "image_size", 224)
    else:
        channels = timm["in_chans"]
        size = timm.get("img_size", network.pretrained_cfg["input_size"][1:])
    return channels, np.broadcast_to(size, 2).tolist()


def _steps_to(size: Any, channels: int, processor: Any) -> tuple[Any, Any]:
    """The size to scale pictures to, and the processor to follow. Without `size`, that decides."""
    if processor is None or channels not in (3, np.size(processor.get("image_mean"))):
        return size, None
    if "input_size" not in processor:
        return size, processor if size is None else {**processor, **_UNRESIZED}
    is_own = processor["input_size"] == [channels, *size]  # timm's transform always resizes.
    return (None, processor) if is_own else (size, None)


def _conversion(
    statistics: Any, preprocessing: Mapping[str, Any], channels: int
) -> tuple[list[float], list[float]]:
    """The scale and shift that undo the stream's standardising and apply the network's."""
    mean, std = (
        np.array(values if np.size(values) == channels else [np.mean(values)] * channels)
        for values in statistics
    )
    black, white = preprocessing.get("deep", (0.0, 1.0))
    mean, std = black + mean * (white - black), std * (white - black)
    scale = np.array(preprocessing.get("std", 1.0)) / std
    shift = (np.array(preprocessing.get("mean", 0.0)) - mean) / std
    return scale.tolist(), shift.tolist()
