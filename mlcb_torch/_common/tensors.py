"""Helpers for tensors that may be nested in tuples, lists, mappings and dataclasses."""

import copy
import dataclasses
import math
from collections import UserDict
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._common.torch_private import find_non_finite_

_IS_CPU = attrgetter("is_cpu")
_SMALL = 2**15
_UNSCALED = torch.ones(1, dtype=torch.float32, device="cpu")


def leaves(tree: Any, kind: Any = Tensor) -> list[Any]:
    if isinstance(tree, kind):
        return [tree]
    if isinstance(tree, Mapping):
        tree = list(tree.values())
    elif _is_record(tree):
        tree = list(_fields(tree).values())
    if isinstance(tree, (tuple, list)):
        return [leaf for branch in tree for leaf in leaves(branch, kind)]
    return []


def map_leaves(change: Callable[[Any], Any], tree: Any, kind: Any = Tensor) -> Any:
    """A nest of the same types as `tree`, with `change` applied to each leaf of this `kind`."""
    if isinstance(tree, kind):
        return change(tree)
    if isinstance(tree, Mapping):
        changed: Any = copy.copy(tree) if isinstance(tree, dict | UserDict) else {}
        for key, value in tree.items():
            changed[key] = map_leaves(change, value, kind)
        return changed
    if isinstance(tree, (tuple, list)):
        items = [map_leaves(change, item, kind) for item in tree]
        return tree._make(items) if hasattr(tree, "_make") else type(tree)(items)
    if _is_record(tree):
        changed = copy.copy(tree)
        for name, value in _fields(tree).items():
            object.__setattr__(changed, name, map_leaves(change, value, kind))  # It may be frozen.
        return changed
    return tree


def _is_record(tree: Any) -> bool:
    return hasattr(type(tree), "__dataclass_fields__")


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name, None) for field in dataclasses.fields(record)}


def logits_of(outputs: Any) -> Any:
    """The `logits` of an output object or dict, as transformers returns; otherwise `outputs`."""
    if isinstance(outputs, Tensor):
        return outputs
    if isinstance(outputs, Mapping):
        return outputs.get("logits", outputs)
    return getattr(outputs, "logits", outputs)


def mixed_parts(outputs: Any) -> list[Tensor]:
    """What a blend mixes: the logits if there are any, or else every floating-point tensor."""
    return [leaf for leaf in leaves(logits_of(outputs)) if leaf.is_floating_point()]


def with_mixed(outputs: Any, parts: list[Tensor]) -> Any:
    """`outputs` with `parts` in the places of its `mixed_parts`."""
    if isinstance(outputs, Tensor):
        return parts[0]
    new = dict(zip(map(id, mixed_parts(outputs)), parts, strict=True))
    if not leaves(outputs):  # An object of the user's own, which only has the attribute.
        outputs = copy.copy(outputs)
        outputs.logits = parts[0]
        return outputs
    return map_leaves(lambda leaf: new.get(id(leaf), leaf), outputs)


def detached(tree: Any) -> Any:
    return tree.detach() if isinstance(tree, Tensor) else map_leaves(Tensor.detach, tree)


def to_device(tree: Any, device: torch.device) -> Any:
    if isinstance(tree, Tensor) and tree.device == device:
        return tree
    return map_leaves(lambda leaf: leaf.to(device), tree)


def is_finite(tensor: Tensor) -> bool:
    if not tensor.is_floating_point():
        return not tensor.is_complex() or bool(tensor.isfinite().all())
    if tensor.is_sparse:
        tensor = tensor.coalesce().values()
    # One reduction settles nearly every case; only a sum that overflowed needs the second look.
    return math.isfinite(tensor.sum().item()) or bool(tensor.isfinite().all())


def is_finite_array(array: np.ndarray) -> bool:
    return 0 not in np.isfinite(array).tobytes()  # Far cheaper than `all`.


def all_finite(tensors: list[Tensor]) -> bool:
    """Whether all are finite, without a wait on the device for each. Gradients must be off."""
    if all(map(_IS_CPU, tensors)):
        return _are_finite_on_cpu(tensors)
    total = torch.nn.utils.get_total_norm(tensors)
    return math.isfinite(total.item()) or all(map(is_finite, tensors))


def _are_finite_on_cpu(tensors: list[Tensor]) -> bool:
    """Loss scaling's check takes many tensors in one call, but a sum reads twice as fast."""
    found, small = np.zeros(1, dtype=np.float32), []
    for tensor in tensors:
        if tensor.dtype is torch.float32 and tensor.numel() <= _SMALL:
            small.append(tensor)
        elif not is_finite(tensor):
            return False
    if small:
        find_non_finite_(small, torch.from_numpy(found), _UNSCALED)
    return not found[0]


def snapshot(state: Any) -> Any:
    """A copy on the CPU, without the NumPy scalars that `weights_only=True` would refuse."""
    if isinstance(state, Tensor):
        return state.detach().to("cpu", copy=True)
    if isinstance(state, np.generic):
        return state.item()
    if isinstance(state, dict):
        copied = copy.copy(state)  # Keeps the type, and a module state's `_metadata`.
        copied.clear()
        for key, value in state.items():
            copied[snapshot(key)] = snapshot(value)
        return copied
    if isinstance(state, (tuple, list)):
        items = [snapshot(item) for item in state]
        return tuple(items) if isinstance(state, tuple) else items
    return copy.deepcopy(state)


def same(one: Any, other: Any) -> bool:
    """Whether two nested states are equal to the bit."""
    if isinstance(one, Tensor):
        return isinstance(other, Tensor) and one.dtype == other.dtype and torch.equal(one, other)
    if isinstance(one, dict):
        keys_match = isinstance(other, dict) and one.keys() == other.keys()
        return keys_match and all(same(one[key], other[key]) for key in one)
    if isinstance(one, (tuple, list)):
        return len(one) == len(other) and all(map(same, one, other))
    return bool(one == other or (one != one and other != other))
