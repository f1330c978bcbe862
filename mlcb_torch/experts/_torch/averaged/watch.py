"""Notices, in a few microseconds, that something was set on a module or taken from it."""

from collections.abc import Iterable, Iterator
from itertools import chain
from operator import is_
from typing import Any, NamedTuple

from torch import nn

ABSENT = object()
MODULE_TABLES = frozenset(k for k, v in vars(nn.Module()).items() if isinstance(v, dict))
"""The attributes in which any module keeps its weights, buffers, layers and hooks."""


class Change(NamedTuple):
    layer: nn.Module
    is_attribute: bool
    """Or else it is an entry in one of the layer's tables."""
    key: Any
    old: Any
    new: Any


class Watch:
    """Remembers what these layers hold, by identity. `caches` adds their other dicts."""

    def __init__(self, layers: Iterable[nn.Module], caches: bool = False) -> None:
        self._layers = layers = list(layers)
        self._classes = list(map(type, layers))
        self._tables = [
            (layer, table, dict(table)) for layer in layers for table in _tables(layer, caches)
        ]
        self._empty = [table for _, table, held in self._tables if not held]
        self._views = [table.values() for _, table, held in self._tables if held]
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

    def undo(self) -> None:
        for _, table, held in self._tables:
            table.clear()
            table.update(held)


def _tables(layer: nn.Module, caches: bool) -> list[dict[Any, Any]]:
    attributes = vars(layer)
    named = (value for name, value in attributes.items() if caches or name in MODULE_TABLES)
    return [attributes, *(value for value in named if isinstance(value, dict))]
