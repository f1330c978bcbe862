"""Where models of transformers and peft go wrong in silence. This imports neither library."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

HALVES = (torch.bfloat16, torch.float16)


def unfuse(model: nn.Module) -> None:
    """Turn off the fused path of torch's encoders if it would skip a part, such as an adapter."""
    for part in model.modules():
        if isinstance(part, nn.TransformerEncoder | nn.TransformerEncoderLayer):
            inner = (type(layer) for layer in part.modules() if layer is not part)
            if not all(kind.__module__.startswith("torch.") for kind in inner):
                vars(part).update(activation_relu_or_gelu=0, use_nested_tensor=False)


def unread_weights(model: nn.Module) -> list[str]:
    """Those that transformers drew at random, because the checkpoint lacked them."""
    # It marks the weights that it has read.
    read = {name: getattr(w, "_is_hf_initialized", False) for name, w in model.named_parameters()}
    return [name for name in read if not read[name]] if any(read.values()) else []


def _unsaved_by_peft(model: Any) -> list[str]:
    """What is not as in the checkpoint, or will not stay so, and is no part of an adapter."""
    frozen = [name for name in unread_weights(model) if not model.get_parameter(name).requires_grad]
    moving = [
        name
        for name, layer in model.named_modules()
        if layer.training and getattr(layer, "running_mean", None) is not None
    ]
    of_adapters = {"original_module", *getattr(model, "peft_config", ())}
    return [name for name in frozen + moving if of_adapters.isdisjoint(name.split("."))]


def _needs_labels(model: Any) -> bool:
    """Whether it is an encoder and decoder that makes the decoder's inputs of the `labels`."""
    is_pair = getattr(getattr(model, "config", None), "is_encoder_decoder", False) is True
    return is_pair and hasattr(model, "can_generate") and model.can_generate()


def pitfalls(model: nn.Module, optimizers: list[Any], x: Any) -> Iterator[str]:
    """What to warn of at an expert's first batch."""
    given = x if isinstance(x, Mapping) else ()
    if _needs_labels(model) and not any(key.startswith(("labels", "decoder_")) for key in given):
        yield (
            "The model has a decoder, but x gives it no inputs. Put the labels into x too, as "
            'x["labels"] (in the command, by stream.target_in_x=true), or it cannot learn from '
            "the earlier ones."
        )
    for group in (group for optimizer in optimizers for group in optimizer.param_groups):
        halves = [w.detach() for w in group["params"] if w.requires_grad and w.dtype in HALVES]
        if halves and (rate := group.get("initial_lr", group.get("lr"))):
            lost = sum(int((weight + float(rate) == weight).sum()) for weight in halves)
            if (share := lost / sum(map(torch.numel, halves))) > 0.25:
                yield (
                    f"{share:.0%} of the trained weights are too coarse in {halves[0].dtype} for a "
                    f"step of {float(rate):g}, so they will hardly move. Load the model in float32 "
                    "and give the expert autocast instead."
                )
                break
    if type(model).__module__.startswith("peft.") and (names := _unsaved_by_peft(model)):
        yield (
            f"A saved adapter will lack {names[0]} and so answer differently: the checkpoint had "
            "no such weight, or its statistics move in training. Add its layer to the adapter's "
            "modules_to_save, or put a normalisation in eval mode."
        )
