"""Notices, in a few microseconds, that something was set on a module or taken from it."""

from collections.abc import Iterable, Iterator
from itertools import chain
from operator import is_
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

ABSENT = object()
MODULE_TABLES = frozenset(k for k, v in vars(nn.Module()).items() if isinstance(v, dict))
"""The attributes in which any module keeps its weights, buffers, layers and hooks."""
_DEEPEST, _LONGEST = 3, 256
"""Anything longer is taken for data or a log, which would be slow to follow."""
_NO_SETTINGS = (nn.Module, Tensor, type, FunctionType, ModuleType, Optimizer, LRScheduler)


class Change(NamedTuple):
    layer: nn.Module
    is_attribute: bool
    """Or else it is an entry in one of the layer's tables."""
    key: Any
    old: Any
    new: Any


class Watch:
    """Remembers what these layers hold, by identity.

    With `caches` that includes their dicts, to be put back. Without, it includes the settings that
    they keep a step away, as in `self.config.temperature` or a hook's object.
    """

    def __init__(self, layers: Iterable[nn.Module], caches: bool = False) -> None:
        self._layers = layers = list(layers)
        self._classes = list(map(type, layers))
        self._tables = [
            (layer, table, dict(table)) for layer in layers for table in _tables(layer, caches)
        ]
        self._empty = [table for _, table, held in self._tables if not held]
        self._views = [table.values() for _, table, held in self._tables if held]
        own = {id(table) for _, table, _ in self._tables}
        self._settings = [
            (layer, name, view, list(view))
            for layer in (() if caches else layers)
            for name, value in vars(layer).items()
            for root in (value.values() if id(value) in own else [value])
            for view in _views_within(root, _DEEPEST)
        ]
        self._views += [view for _, _, view, _ in self._settings]
        self._held = list(chain.from_iterable(self._views))

    def sees_change(self) -> bool:
        now = list(chain.from_iterable(self._views))
        return (
            any(self._empty)
            or len(now) != len(self._held)
            or not all(map(is_, now, self._held))
            or list(map(type, self._layers)) != self._classes
        )

    def sees_new_class(self) -> bool:
        """A lazy layer, for one, turns into another kind in its first forward pass."""
        return list(map(type, self._layers)) != self._classes

    def changes(self) -> Iterator[Change]:
        for layer, table, held in self._tables:
            for key in table.keys() | held.keys() if table or held else ():
                old, new = held.get(key, ABSENT), table.get(key, ABSENT)
                if old is not new:
                    yield Change(layer, table is vars(layer), key, old, new)

    def changed_within(self) -> Iterator[tuple[nn.Module, str]]:
        """The attributes that hold the same object as before, with other settings inside."""
        for layer, name, view, held in self._settings:
            if len(view) != len(held) or not all(map(is_, view, held)):
                yield layer, name

    def undo(self) -> None:
        for _, table, held in self._tables:
            table.clear()
            table.update(held)


def _tables(layer: nn.Module, caches: bool) -> list[dict[Any, Any]]:
    attributes = vars(layer)
    named = (value for name, value in attributes.items() if caches or name in MODULE_TABLES)
    return [attributes, *(value for value in named if isinstance(value, dict))]


def _views_within(value: Any, depth: int) -> Iterator[Any]:
    """Live views of what a dict, a list or an object holds, and of what that holds in turn."""
    value = value.__self__ if isinstance(value, MethodType) else value
    if not depth or isinstance(value, _NO_SETTINGS):
        return
    table = value if isinstance(value, dict | list) else getattr(value, "__dict__", None)
    if isinstance(table, dict | list) and len(table) <= _LONGEST:
        yield (view := table.values() if isinstance(table, dict) else table)
        for inner in view:
            yield from _views_within(inner, depth - 1)
