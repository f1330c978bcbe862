"""Where models of transformers and peft go wrong in silence. This imports neither library."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

HALVES = (torch.bfloat16, torch.float16)
_REWRITING = ("pissa", "olora", "corda", "astra", "loftq", "lora_ga")


def unfuse(model: nn.Module) -> None:
    """Turn off the fused path of torch's encoder layers that have adapters, as it skips those."""
    for part in model.modules():
        is_encoder = isinstance(part, nn.TransformerEncoder | nn.TransformerEncoderLayer)
        if is_encoder and any(hasattr(layer, "base_layer") for layer in part.modules()):
            vars(part).update(activation_relu_or_gelu=0, use_nested_tensor=False)


def rewritten_weights(model: nn.Module) -> list[Tensor]:
    """The base's weights from which an adapter's initialisation, such as PiSSA, took a part."""
    names = {
        name
        for part in model.modules()
        for name, config in vars(part).get("peft_config", {}).items()
        if str(getattr(config, "init_lora_weights", "")).lower().startswith(_REWRITING)
    }
    layers: list[Any] = [layer for layer in model.modules() if names and hasattr(layer, "lora_A")]
    return [layer.base_layer.weight for layer in layers if not names.isdisjoint(layer.lora_A)]


def unsaved_weights(model: nn.Module) -> list[str]:
    """Frozen weights that transformers drew at random, because the checkpoint lacked them."""
    of_adapters = {"original_module", *getattr(model, "peft_config", ())}
    frozen = {
        name: getattr(weight, "_is_hf_initialized", False)  # Set on those that it has read.
        for name, weight in model.named_parameters()
        if not weight.requires_grad and of_adapters.isdisjoint(name.split("."))
    }
    return [name for name, is_read in frozen.items() if not is_read] if any(frozen.values()) else []


def needs_labels(model: Any) -> bool:
    """Whether it is an encoder and decoder that makes the decoder's inputs of the `labels`."""
    is_pair = getattr(getattr(model, "config", None), "is_encoder_decoder", False) is True
    return is_pair and hasattr(model, "can_generate") and model.can_generate()


def pitfalls(model: nn.Module, optimizers: list[Any], x: Any) -> Iterator[str]:
    """What to warn of at an expert's first batch."""
    given = x if isinstance(x, Mapping) else ()
    if needs_labels(model) and not any(key.startswith(("labels", "decoder_")) for key in given):
        yield (
            "The model has a decoder, but x gives it no inputs. Put the labels into x too, as "
            'x["labels"], or it cannot learn from the earlier ones.'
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
    if type(model).__module__.startswith("peft.") and (names := unsaved_weights(model)):
        yield (
            f"The checkpoint lacked {names[0]}, which is frozen, so a saved adapter will lack it "
            "too and answer differently. Add its layer to the adapter's modules_to_save."
        )
