"""Any values as the few types that `torch.load(weights_only=True)` accepts, and back.

A value of another type is saved as its contents. On loading, its type comes from the value that
stands in the same place in the expert as it was built, never from the file.
"""

import copy
from collections import Counter, OrderedDict
from collections.abc import Mapping, Sequence, Set
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._common.tensors import same

_ATOMS = (type(None), bool, int, float, str, bytes, complex, torch.Size, torch.dtype, torch.device)
_DICTS = (dict, OrderedDict, Counter)
_TYPE = "$type"


def to_plain(value: Any) -> Any:
    """A copy on the CPU. A tensor that stands in several places, as tied weights do, stays one."""
    return _plain(value, {}, ())


def _plain(value: Any, tensors: dict[int, tuple[Tensor, Tensor]], within: tuple[int, ...]) -> Any:
    if type(value) in _ATOMS:
        return value
    if isinstance(value, Tensor):
        if id(value) not in tensors:
            tensors[id(value)] = (value, value.detach().to("cpu", copy=True))
        return tensors[id(value)][1]
    if isinstance(value, np.generic):
        return _plain(value.item(), tensors, within)
    if id(value) in within:
        return {_TYPE: type(value).__name__, "contents": None}
    within = (*within, id(value))
    if type(value) in _DICTS:
        plain = copy.copy(value)  # Keeps a module state's `_metadata`.
        plain.clear()
        for key, item in value.items():
            key = key.item() if isinstance(key, np.generic) else key
            plain[key] = _plain(item, tensors, within)
        return plain
    if type(value) in (tuple, list):
        return type(value)(_plain(item, tensors, within) for item in value)
    for kind in () if isinstance(value, Enum) else (int, float, str):
        if isinstance(value, kind):
            return kind(value)
    return {_TYPE: type(value).__name__, "contents": _plain(_contents(value), tensors, within)}


def from_plain(saved: Any, built: Any) -> Any:
    """What `to_plain` was given, sharing no memory with `saved`."""
    if type(saved) in (tuple, list):
        olds = built if isinstance(built, tuple | list) else ()
        items = (from_plain(x, olds[i] if i < len(olds) else None) for i, x in enumerate(saved))
        return type(saved)(items)
    if isinstance(built, np.floating) and type(saved) is float:
        # Its precision is part of the arithmetic. Before NumPy 2, that may have widened it.
        return type(built)(saved) if float(type(built)(saved)) == saved else np.float64(saved)
    if type(saved) not in _DICTS:
        return saved.detach().clone() if isinstance(saved, Tensor) else copy.deepcopy(saved)
    if _TYPE not in saved:
        by_key, restored = built if isinstance(built, Mapping) else {}, copy.copy(saved)
        for key, item in saved.items():
            restored[key] = from_plain(item, by_key.get(key))
        return restored
    kind, contents = saved[_TYPE], saved["contents"]
    if kind == "ndarray":
        return np.array(contents["values"], dtype=contents["dtype"]).reshape(contents["shape"])
    if contents is None:
        return built
    if type(built).__name__ != kind:
        if isinstance(contents, tuple):
            raise ValueError(f"it holds a {kind}, where the expert as built has {built!r}")
        return from_plain(contents, None)
    if same(to_plain(built), saved):
        return built
    return _filled(built, from_plain(contents, _contents(built)))


def _contents(value: Any) -> Any:
    """None for what has no state to speak of, and a tuple for what is no container."""
    if isinstance(value, np.ndarray):
        return {"values": value.tolist(), "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Sequence | Set) and not isinstance(value, Enum):
        return list(value)
    if _saves_itself(value):
        return (value.state_dict(),)
    try:
        return None if callable(value) else (*value.__reduce_ex__(2), None)[1:3]
    except TypeError:  # A lock, or an open file.
        return None


def _filled(built: Any, contents: Any) -> Any:
    """Something of `built`'s type with these contents."""
    if isinstance(contents, dict | list):
        if not hasattr(built, "clear"):
            return (
                getattr(built, "_make", list)(contents) if isinstance(contents, list) else contents
            )
        made = copy.copy(built)
        made.clear()
        (made.extend if hasattr(made, "extend") else made.update)(contents)
        return made
    if _saves_itself(built):
        built.load_state_dict(*contents)
        return built
    arguments, state = contents
    made = built.__reduce_ex__(2)[0](*arguments)
    if state is not None and hasattr(made, "__setstate__"):
        made.__setstate__(state)
    elif state is not None:
        for table in state if isinstance(state, tuple) else (state,):  # Its dict, and its slots.
            for name, item in (table or {}).items():
                object.__setattr__(made, name, item)
    return made


def _saves_itself(value: Any) -> bool:
    return not isinstance(value, type) and hasattr(value, "load_state_dict")
