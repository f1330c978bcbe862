"""A pretrained network under a new linear head, for texts or for pictures."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.checks import whole_number
from mlcb_torch.pretrained import _pictures, _texts
from mlcb_torch.pretrained._libraries import library
from mlcb_torch.pretrained._tuning import check_tuning, copy_to_tune

_SMALLEST_SIDE = 64


def text_classifier(
    outputs: int,
    name: str = "sentence-transformers/all-MiniLM-L6-v2",
    tune: str = "full",
    *,
    max_tokens: int | None = _texts.MAX_TOKENS,
    share: float = 0.25,
    rank: int = 8,
    targets: Sequence[str] | None = None,
    device: str | torch.device = "cpu",
    preprocessing: Mapping[str, Any] | None = None,
) -> nn.Module:
    """A model from a list of texts to `outputs` values for each.

    It has the `.tokenizer`, the `.network` of transformers, and a `.head` on the mean of the
    tokens' last hidden states. Models of one `name` and `device` share their frozen weights.

    Args:
        outputs: The number of classes, or 1 for a number.
        name: A model of the Hugging Face hub, or a folder that `save_pretrained` wrote.
        tune, share, rank, targets: What is trained besides the head, as for `tuned_copy`.
        max_tokens: A longer text is cut off. None leaves only the checkpoint's own limit.
        preprocessing: The stream's, if there is one, to check that it gives texts.
    """
    check_tuning(tune, share, rank)
    whole_number("outputs", outputs)
    if max_tokens is not None:
        whole_number("max_tokens", max_tokens, 2)
    if preprocessing is not None and not _texts.gives_texts(preprocessing):
        raise ValueError("This network reads texts, which the stream does not give.")
    base = _base(name, device, timm_channels=None)
    if max_tokens not in base.tokenizers:
        base.tokenizers[max_tokens] = _texts.tokenizer_for(base.network, max_tokens, {})
    network = copy_to_tune(base.network, tune, (), share, rank, targets)
    return _texts.TextModel(network, base.tokenizers[max_tokens]).add_head(["a"], outputs)


def image_classifier(
    input_shape: Sequence[int],
    outputs: int,
    name: str = "timm/resnet18.a1_in1k",
    tune: str = "full",
    *,
    size: int | None = None,
    processor: bool = True,
    share: float = 0.25,
    rank: int = 8,
    targets: Sequence[str] | None = None,
    device: str | torch.device = "cpu",
    preprocessing: Mapping[str, Any] | None = None,
) -> nn.Module:
    """A model from grey or colour pictures, as bytes or in [0, 1], to `outputs` values for each.

    It has the `.network` of timm or transformers, which gets the pictures prepared as it was
    trained, and a `.head`. Models of one `name` and `device` share their frozen weights.

    Args:
        input_shape: One picture's [channels, height, width].
        outputs: The number of classes, or 1 for a number.
        name: A model of timm or of the Hugging Face hub, or a folder that holds one.
        tune, share, rank, targets: What is trained besides the head, as for `tuned_copy`.
        size: The side that the network gets the pictures in. Unless given, a checkpoint's image
            processor decides. Otherwise it is their own but at least 64, or the network's own if
            it takes no other.
        processor: If False, only the mean and deviation of the checkpoint's processor are used.
        preprocessing: The stream's, if there is one. Its standardising is undone.
    """
    check_tuning(tune, share, rank)
    whole_number("outputs", outputs)
    grey = _pictures.picture_shape(input_shape)[0] == 1
    channels = (3 if grey else input_shape[0]) if _timm_name(name) else None
    base = _base(name, device, channels)
    network = copy_to_tune(base.network, tune, (), share, rank, targets)
    recipe = None if channels is None else timm_recipe(base.network, _headless(channels))
    model = _pictures.fit_to_pictures(
        network,
        input_shape,
        _pictures.own_preparation(base.network, {}, only_statistics=not processor),
        preprocessing or {},
        size=size,
        smallest=_SMALLEST_SIDE,
        timm=recipe,
    )
    return model.add_head(torch.zeros(1, *input_shape, device=device), outputs)


def timm_recipe(network: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """What `timm.create_model` needs to make this network again, without its weights."""
    settings = network.pretrained_cfg
    tagged = f"{settings['architecture']}.{settings.get('tag')}"
    known = tagged in library("timm").list_pretrained(tagged)
    return {**arguments, "model_name": tagged if known else settings["architecture"]}


@dataclass
class _Base:
    network: Any
    device: torch.device
    tokenizers: dict[int | None, _texts.Tokenizer] = field(default_factory=dict)
    """By their `max_tokens`."""

    def is_untouched(self) -> bool:
        """Moving, casting or unfreezing one of its copies does the same to the shared weights."""
        fresh = (self.device, torch.float32, False)
        return all((w.device, w.dtype, w.requires_grad) == fresh for w in self.network.parameters())


_bases: dict[tuple[Any, ...], _Base] = {}


def _base(name: str, device: str | torch.device, timm_channels: int | None) -> _Base:
    """The frozen network, which a process loads once."""
    source, device = _located(name), torch.empty(0, device=device).device
    edited = max((file.stat().st_mtime_ns for file in Path(source).glob("*")), default=None)
    key = (source, edited, device, timm_channels)
    if key not in _bases or not _bases[key].is_untouched():
        with _loading(name):
            if timm_channels is None:
                loader = library("transformers").AutoModel
                network = loader.from_pretrained(
                    source, trust_remote_code=False, dtype=torch.float32
                )
                _texts.drop_decoder(network)
            else:
                arguments = _headless(timm_channels)
                network = library("timm").create_model(_timm_name(name), True, **arguments)
        _bases[key] = _Base(network.to(device, torch.float32).requires_grad_(False), device)
    return _bases[key]


@contextmanager
def _loading(name: str) -> Iterator[None]:
    """With random numbers of its own: a head must not depend on whether its model came first."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        try:
            yield
        except (OSError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"Cannot load {name} ({str(error).strip().splitlines()[0]}). Check the name and "
                "the connection, or give a folder that holds the model."
            ) from error


def _headless(channels: int) -> dict[str, int]:
    return {"num_classes": 0, "in_chans": channels}


def _located(name: str) -> str:
    folder = Path(name).expanduser()
    return str(folder.resolve()) if folder.is_dir() else name


def _timm_name(name: str) -> str | None:
    """What timm calls the model, or None if it is one of transformers."""
    if (config := Path(_located(name), "config.json")).is_file():
        is_timm = "architecture" in json.loads(config.read_bytes())
        return f"local-dir:{config.parent}" if is_timm else None
    name = name.removeprefix("timm/")
    return name if "/" not in name or name.startswith(("hf-hub:", "local-dir:")) else None
