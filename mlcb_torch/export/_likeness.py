"""Whether a model that was built again is the one that was exported.

Weights do not tell: hooks and patched methods are in no `state_dict`. So the export also holds a
list of those, and the model's outputs for one fixed input.
"""

import inspect
import math
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.calling import call
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.tensors import logits_of, to_device
from mlcb_torch._common.torch_private import (
    COMPILED_PART,
    forward_hook_kinds,
    layer_versions,
    uncompiled,
)
from mlcb_torch.pretrained._texts import gives_texts

_PROBED_OUTPUTS = 16
_PROBED_TEXTS = ["Is this the model that was exported?", "Yes."]


def plain_name(name: str) -> str:
    """A weight's or submodule's name as it is without `torch.compile`."""
    return ".".join(part for part in name.split(".") if part != COMPILED_PART)


def renamed(state: dict[str, Any], rename: Callable[[str], str]) -> dict[str, Any]:
    """A module's state under other names. Its layers' versions follow."""
    result = OrderedDict((rename(name), value) for name, value in state.items())
    if isinstance(state, OrderedDict):
        layer_versions(result).update({rename(n): v for n, v in layer_versions(state).items()})
    return result


def outputs_of(model: nn.Module, x: Any) -> Any:
    x = to_device(x, next(model.parameters(), torch.empty(0)).device)
    with torch.no_grad():
        return logits_of(call(model, x))


def probe(model: nn.Module, description: Mapping[str, Any]) -> list[float] | None:
    """The first outputs for a fixed input, or None if the model does not take that."""
    shape = description["input_shape"]
    x: Any = torch.arange(math.prod(shape), dtype=torch.float32).sin().reshape(1, *shape)
    if gives_texts(description["preprocessing"]):
        x = list(_PROBED_TEXTS)
    elif getattr(model, "main_input_name", None) == "input_ids":
        x = (x.abs() * 4).long()
    try:
        with _evaluating(model):
            values = outputs_of(model, x).flatten()[:_PROBED_OUTPUTS].float().tolist()
    except Exception as error:  # Made-up input must not cost a run its export.
        reraise_interrupt(error)
        return None
    return values if all(map(math.isfinite, values)) else None


def patches(model: nn.Module) -> list[str]:
    """The hooks and the replaced methods on the model and its parts, as phrases."""
    found = set()
    for name, part in model.named_modules():
        where = plain_name(name) or "the whole model"
        found |= {f"a {hook} on {where}" for hook in forward_hook_kinds(part)}
        if uncompiled(part) is part:  # Compiling is done by such a patch.
            methods = (key for key in vars(part) if inspect.isfunction(getattr(type(part), key, 0)))
            found |= {f"a patched {method} on {where}" for method in methods}
    return sorted(found)


def difference(model: nn.Module, description: Mapping[str, Any]) -> str | None:
    """How the model, with the exported weights, is unlike the one described."""
    if lost := sorted(set(description.get("patches", ())) - set(patches(model))):
        more = f" and {len(lost) - 1} more" if len(lost) > 1 else ""
        return f"was exported with {lost[0]}{more}, which it now lacks. Add that as in training."
    if (then := description["probe"]) is None:
        return None
    now = probe(model, description) or []
    slack = 0.01 * max(map(abs, then)) + 1e-4  # Wide enough for another device's arithmetic.
    if len(now) == len(then) and all(abs(a - b) <= slack for a, b in zip(now, then, strict=True)):
        return None
    return "answers differently than when it was exported. Has its code changed since?"


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    """In eval mode, and without compiling for a new shape."""
    modes = {part: part.training for part in model.modules()}
    may_compile = "torch._dynamo" in sys.modules
    try:
        with torch.compiler.set_stance("force_eager") if may_compile else nullcontext():
            model.eval()
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode
