"""Frozen weights that several experts' models have in common."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch._common.refusal import Refusal
from mlcb_torch.experts._torch.copying import copy_module, keeping

_REWRITING = ("pissa", "olora", "corda", "astra", "loftq", "lora_ga")
"""peft's initialisations that move a part of the base's weights into the adapter."""
_samples: "weakref.WeakKeyDictionary[nn.Module, Tensor]" = weakref.WeakKeyDictionary()
"""For each layer of a copy, a few values of its shared weight as it was when it was copied."""


def share_frozen(model: nn.Module) -> nn.Module:
    """A copy of `model` that has the very same frozen weights, and its own trainable ones.

    Give each expert such a copy of a frozen base to put its adapter or head on. The base's weights
    then stand once in memory and in a saved state, however many experts there are.
    """
    copy = copy_module(model, keeping(w for w in model.parameters() if not w.requires_grad))
    for layer in copy.modules():
        weight = dict(layer.named_parameters(recurse=False)).get("weight")
        if type(weight) is nn.Parameter and weight.ndim > 1 and not weight.requires_grad:
            _samples[layer] = _sample(weight)
    return copy


def unshare_rewritten(model: nn.Module) -> None:
    """Where an adapter's start has rewritten a shared weight, leave the rewritten one to `model`.

    The shared weight gets back the part that the adapter took.
    """
    for host in model.modules():
        for name, config in (configs := vars(host).get("peft_config", {})).items():
            if not str(getattr(config, "init_lora_weights", "")).lower().startswith(_REWRITING):
                continue
            if len(configs) > 1:
                raise Refusal(_message(config, "Make each adapter on a copy of the base."))
            layers: list[Any] = [m for m in host.modules() if name in getattr(m, "lora_A", ())]
            for layer in layers:
                if layer.base_layer in _samples:
                    _give_back(layer, name, config)


@torch.no_grad()
def _give_back(layer: Any, name: str, config: Any) -> None:
    base = layer.base_layer
    shared, before = base.weight, _samples[base].to(base.weight)
    if torch.equal(_sample(shared), before):
        return
    restored = shared + layer.get_delta_weight(name).to(shared)
    if (_sample(restored) - before).abs().max() > 1e-4 * before.abs().max():
        remedy = "Load the base again, and put this adapter on a copy.deepcopy of it."
        raise Refusal(_message(config, remedy))
    base.weight = nn.Parameter(shared.clone(), requires_grad=False)
    shared.copy_(restored)
    del _samples[base]


def _sample(weight: Tensor) -> Tensor:
    return weight.detach()[:8, :8].clone()


def _message(config: Any, remedy: str) -> str:
    return (
        f"init_lora_weights={config.init_lora_weights!r} has rewritten the base's weights, which "
        f"other adapters share. {remedy}"
    )
