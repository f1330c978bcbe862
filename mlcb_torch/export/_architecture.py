"""A model's architecture as data, so that it is built again without running any code.

It is not stored as a program: `torch.export.load` unpickles parts of its archive without
restriction, and `torch.jit.load` runs the code in its own.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.torch_private import uncompiled
from mlcb_torch.export._layers import build_layers, describe_layers
from mlcb_torch.export._likeness import difference, plain_name
from mlcb_torch.pretrained import _description as pretrained


def describe_architecture(
    model: nn.Module, weights: Mapping[str, Any], description: Mapping[str, Any]
) -> dict[str, Any]:
    """The description's `layers` or `network`, if they prove to give this very model again."""
    try:
        if (layers := describe_layers(uncompiled(model))) is not None:
            found: dict[str, Any] = {"layers": layers}
        else:
            found = {"network": pretrained.describe(uncompiled(model))}
        if (rebuilt := build_architecture(found)) is None:
            return {}
        rebuilt.load_state_dict(weights, assign=True)
    except Exception as error:  # It then counts as the user's own network. The export stands.
        reraise_interrupt(error)
        return {}
    is_alike = _classes(rebuilt) == _classes(model) and not difference(rebuilt, description)
    return found if is_alike else {}


def is_described(description: Mapping[str, Any]) -> bool:
    return description.get("layers") is not None or description.get("network") is not None


def build_architecture(description: Mapping[str, Any]) -> nn.Module | None:
    """None if it is not described. Load the weights with `assign=True`."""
    if not is_described(description):
        return None
    if description.get("layers") is not None:
        return build_layers(description["layers"])
    with torch.random.fork_rng(devices=[]):
        return pretrained.build(description["network"])


def _classes(model: nn.Module) -> dict[str, type]:
    parts = model.named_modules(remove_duplicate=False)
    return {plain_name(name): type(uncompiled(part)) for name, part in parts}
