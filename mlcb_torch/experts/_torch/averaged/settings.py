"""Values that a model keeps one step away, as in `self.config.temperature` or a hook's object."""

from collections.abc import Iterable, Iterator
from numbers import Number
from operator import is_
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from torch import Tensor, nn

from mlcb_torch.experts._torch.averaged.watch import MODULE_TABLES
from mlcb_torch.experts._torch.buffers import LARGEST_VARIABLE
from mlcb_torch.experts._torch.copying import Memo

_DEEPEST, _LONGEST = 3, 256
"""Anything longer is taken for data or a log, which would be slow to follow."""
_CODE = (nn.Module, Tensor, type, FunctionType, ModuleType)


class _Table(NamedTuple):
    """A dict, a list, or an object's attributes."""

    original: Any
    copied: Any
    held: list[Any]


class NestedSettings:
    """Passes on to a model's copy the numbers, texts and small tensors that are set in there."""

    def __init__(self, layers: Iterable[nn.Module], memo: Memo) -> None:
        self._found: dict[tuple[int, str], list[_Table]] = {}
        self._tables: list[_Table] | None = None
        for layer in layers:
            for name in vars(layer):
                self.replace(layer, name, memo)

    def replace(self, layer: nn.Module, name: str, memo: Memo) -> None:
        """Follow this attribute, which has just been copied with `memo`."""
        value = vars(layer)[name]
        is_own_table = name in MODULE_TABLES and isinstance(value, dict)
        roots = value.values() if is_own_table else [value]
        if found := [table for root in roots for table in _tables(root, memo, _DEEPEST)]:
            self._found[id(layer), name], self._tables = found, None
        elif self._found.pop((id(layer), name), None):
            self._tables = None

    def pass_on(self) -> bool:
        """Whether anything had changed."""
        if self._tables is None:  # Many layers may have the same config.
            every = (table for found in self._found.values() for table in found)
            self._tables = list({id(table.copied): table for table in every}.values())
        has_changed = False
        for original, copied, held in self._tables:
            now = _values(original)
            if len(now) > _LONGEST or (len(now) == len(held) and all(map(is_, now, held))):
                continue
            held[:], has_changed = now, True
            if isinstance(original, dict):
                for key in copied.keys() - original.keys():
                    del copied[key]
                for key, value in original.items():
                    if _is_plain(value):
                        copied[key] = _copy_of(value)
            elif all(map(_is_plain, original)):
                copied[:] = map(_copy_of, original)
        return has_changed


def _tables(value: Any, memo: Memo, depth: int) -> Iterator[_Table]:
    value = value.__self__ if isinstance(value, MethodType) else value
    if not depth or isinstance(value, _CODE) or (copied := memo.get(id(value), value)) is value:
        return
    if not isinstance(value, dict | list):
        value, copied = getattr(value, "__dict__", None), getattr(copied, "__dict__", None)
    if isinstance(copied, dict | list) and len(value) <= _LONGEST:
        yield _Table(value, copied, list(_values(value)))
        for inner in _values(value):
            yield from _tables(inner, memo, depth - 1)


def _values(table: Any) -> Any:
    return table.values() if isinstance(table, dict) else table


def _is_plain(value: Any) -> bool:
    if type(value) is tuple:
        return all(_is_plain(item) and not isinstance(item, Tensor) for item in value)
    if isinstance(value, Tensor):
        is_weight = value.requires_grad and value.is_leaf
        return type(value) is Tensor and not is_weight and value.numel() <= LARGEST_VARIABLE
    return isinstance(value, Number | str | None)


def _copy_of(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else value
