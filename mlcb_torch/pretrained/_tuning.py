"""Ways to fine-tune one network, each a copy that shares the weights that it leaves frozen."""

import copy
import math
from collections.abc import Sequence

from torch import nn

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch._common.libraries import unfuse, unread_weights
from mlcb_torch.pretrained._libraries import library

_WAYS = ("head", "partial", "lora", "full")


def tuned_copy(
    model: nn.Module,
    tune: str,
    *,
    head: str | Sequence[str] = (),
    share: float = 0.25,
    rank: int = 8,
    targets: Sequence[str] | None = None,
) -> nn.Module:
    """A copy of `model` to train, in which the frozen weights are `model`'s own tensors.

    `model` is frozen by this, and is never changed by training its copies. In the copy, each part
    with nothing to train is in eval mode, so its BatchNorm statistics stay as they are.

    Args:
        tune: What is trained besides the `head`. `"head"`: nothing. `"partial"`: the last layers.
            `"lora"`: low-rank adapters; the copy is then a `peft.PeftModel`. `"full"`: everything.
        head: The names of submodules that are always trained, such as `"classifier"`. With
            `"lora"`, so are those that transformers drew at random as the checkpoint lacked them.
        share: For `"partial"`, how many of the layers that have weights are trained.
        rank: For `"lora"`, the adapters' rank.
        targets: For `"lora"`, the names of the layers to adapt, or the ends of their names. Unless
            given, they are peft's choice for the architecture, or else all that can be adapted.
    """
    heads = [head] if isinstance(head, str) else list(head)
    if tune == "lora":  # Only what is trained is saved with an adapter.
        layers = dict.fromkeys(name.rpartition(".")[0] for name in unread_weights(model))
        within = tuple(f"{name}." for name in heads)
        heads += [name for name in layers if name and not f"{name}.".startswith(within)]
    return copy_to_tune(model, tune, heads, share, rank, targets)


def copy_to_tune(
    model: nn.Module,
    tune: str,
    heads: Sequence[str],
    share: float,
    rank: int,
    targets: Sequence[str] | None,
) -> nn.Module:
    check_tuning(tune, share, rank)
    if unknown := set(heads) - dict(model.named_modules()).keys():
        known = ", ".join(dict(model.named_children()))
        raise ValueError(f"head must name a submodule, such as {known}, got {min(unknown)!r}.")
    in_head = {part for name in heads for part in model.get_submodule(name).modules()}
    body = {name: part for name, part in model.named_modules() if part not in in_head}
    layers = [part for part in body.values() if list(part.parameters(recurse=False))]
    count = {"full": len(layers), "partial": math.ceil(share * len(layers))}.get(tune, 0)
    trained = [*layers[len(layers) - count :], *(() if tune == "lora" else in_head)]
    own = {id(weight) for layer in trained for weight in layer.parameters(recurse=False)}
    model.requires_grad_(False)
    shared = {id(weight): weight for weight in model.parameters() if id(weight) not in own}
    tuned = copy.deepcopy(model, dict(shared))
    for weight in tuned.parameters():
        weight.requires_grad_(id(weight) not in shared and weight.is_floating_point())
    if tune == "lora":
        tuned = with_adapters(tuned, rank, 2 * rank, targets or _lora_targets(body), heads)
    return rest_frozen_parts(tuned.train())


def check_tuning(tune: str, share: float, rank: int) -> None:
    if tune not in _WAYS:
        raise ValueError(f"tune must be one of {', '.join(_WAYS)}, got {tune!r}.")
    number("share", share, 0, 1, closed=True)
    whole_number("rank", rank)


def with_adapters(
    model: nn.Module,
    rank: int,
    alpha: float,
    targets: Sequence[str],
    heads: Sequence[str],
    task: str | None = None,
    own_convolutions: bool = True,
) -> nn.Module:
    """With `own_convolutions`, subclasses of `nn.Conv2d` get an adapter that suits them."""
    peft = library("peft")
    config = peft.LoraConfig(
        task_type=task,
        r=rank,
        lora_alpha=alpha,
        target_modules=[targets] if isinstance(targets, str) else list(targets),
        modules_to_save=list(heads) or None,
        fan_in_fan_out=any(map(_is_transposed, model.modules())),
    )
    kinds = {type(layer) for layer in model.modules() if isinstance(layer, nn.Conv2d)} - {nn.Conv2d}
    if kinds and own_convolutions:
        from mlcb_torch.pretrained._lora_convolution import LoraConvolution

        # peft documents this method, for all its underscore.
        config._register_custom_module(dict.fromkeys(kinds, LoraConvolution))  # noqa: SLF001
    adapted = peft.get_peft_model(model, config)
    unfuse(adapted)
    return adapted


def rest_frozen_parts(model: nn.Module) -> nn.Module:
    """Put each part that has weights, and trains none of them, in eval mode."""
    weights = list(model.parameters())
    if any(weight.requires_grad for weight in weights):
        for part in model.children():
            rest_frozen_parts(part)
    elif weights:
        model.eval()
    return model


def _lora_targets(body: dict[str, nn.Module]) -> list[str]:
    usual = library("peft").utils.TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING
    architecture = getattr(getattr(body[""], "config", None), "model_type", None)
    ends = usual.get(architecture, ())
    adaptable = [name for name, layer in body.items() if _can_adapt(layer)]
    return [end for end in ends if any(name.endswith(end) for name in adaptable)] or adaptable


def _can_adapt(layer: nn.Module) -> bool:
    if isinstance(layer, nn.Conv2d):
        return layer.groups == 1
    return isinstance(layer, nn.Linear) or _is_transposed(layer)


def _is_transposed(layer: nn.Module) -> bool:
    """Whether it is GPT-2's linear layer, which keeps its matrix the other way round."""
    return type(layer).__name__ == "Conv1D"
