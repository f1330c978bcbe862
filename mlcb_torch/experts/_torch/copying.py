"""Copies of a model that run on their own weights, which `deepcopy` alone does not ensure.

`deepcopy` keeps functions by reference, so a patched `forward` or a hook that closes over the model
would go on running the original. It also refuses locks, and tensors that are part of a graph.
"""

import copy
import weakref
from collections.abc import Iterable
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn
from torch.jit import ScriptModule
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from mlcb_torch._common.interrupts import reraise_interrupt

Memo = dict[int, Any]
"""As for `deepcopy`: what stands for each object in the copy, by the object's id."""

_LONGEST_SEARCHED = 1000
"""A longer list that a function refers to is taken for data, not for parts of the model."""


def keeping(shared: Iterable[Any]) -> Memo:
    return {id(each): each for each in shared}


def copy_module(model: nn.Module, memo: Memo | None = None) -> nn.Module:
    return Copier(memo).copy(model)


class Copier:
    def __init__(self, memo: Memo | None = None) -> None:
        self._memo = {} if memo is None else memo
        self._redirected: Memo = {}
        self.is_sure = True
        """False once a function has led to an object through which it may reach the original."""

    def copy(self, value: Any) -> Any:
        before = dict(self._memo)
        try:
            copied = _deepcopy(value, self._memo)
        except (TypeError, RuntimeError, ValueError, AttributeError) as error:
            reraise_interrupt(error)
            self._memo.clear()
            self._memo.update(before | keeping(_uncopyable(value)))
            copied = _deepcopy(value, self._memo)
        if isinstance(value, nn.Module):
            self._note_scripted_weights(value, copied)
        for key, made in list(self._memo.items()):
            if key not in before and key not in (id(made), id(self._memo)):
                self._redirect_within(made)
        return copied

    def _note_scripted_weights(self, model: nn.Module, copied: nn.Module) -> None:
        """TorchScript clones its weights behind the memo's back, and not as leaves."""
        for layer, twin in zip(model.modules(), copied.modules(), strict=False):
            if isinstance(layer, ScriptModule) and twin is not layer:
                for name, weight in layer.named_parameters(recurse=False):
                    own = getattr(twin, name).detach().requires_grad_(weight.requires_grad)
                    setattr(twin, name, self._memo.setdefault(id(weight), own))

    def _redirect_within(self, made: Any) -> None:
        if isinstance(made, nn.Module) and parametrize.is_parametrized(made):
            # Removing a parametrization alters the class, which both would otherwise have.
            kind = type(made)
            made.__class__ = type(kind.__name__, kind.__bases__, dict(vars(kind)))
        table = made if isinstance(made, dict | list) else getattr(made, "__dict__", None)
        if not isinstance(table, dict | list):
            return
        for key, value in list(table.items() if isinstance(table, dict) else enumerate(table)):
            is_kept = isinstance(value, FunctionType | MethodType | partial | weakref.ref | tuple)
            if is_kept and (redirected := self._redirect(value)) is not value:
                table[key] = redirected

    def _redirect(self, value: Any) -> Any:
        """`value`, or its like that refers to the copy wherever `value` refers to the original."""
        if id(value) in self._memo:
            return self._memo[id(value)]
        if id(value) not in self._redirected:
            self._redirected[id(value)] = (value, value)  # Ends a cycle, and keeps the id in use.
            self._redirected[id(value)] = (value, self._remade(value))
        return self._redirected[id(value)][1]

    def _remade(self, value: Any) -> Any:
        if isinstance(value, FunctionType):
            return self._remade_function(value)
        if isinstance(value, MethodType):
            parts = (value.__func__, value.__self__)
            return value if (new := self._remade(parts)) is parts else MethodType(*new)
        if type(value) is partial:
            given = (value.func, value.args, value.keywords)
            new = self._remade(given)
            return value if new is given else partial(new[0], *new[1], **new[2])
        if type(value) is weakref.ref and isinstance(self._memo.get(id(value())), nn.Module):
            return weakref.ref(self._memo[id(value())])
        if type(value) in (tuple, list, dict) and len(value) <= _LONGEST_SEARCHED:
            old = list(value.values() if type(value) is dict else value)
            new = [self._redirect(item) for item in old]
            if all(a is b for a, b in zip(old, new, strict=True)):
                return value
            return dict(zip(value, new, strict=True)) if type(value) is dict else type(value)(new)
        if hasattr(value, "__dict__") and not isinstance(value, type | ModuleType | Tensor):
            self.is_sure = False
        return value

    def _remade_function(self, function: FunctionType) -> FunctionType:
        cells = tuple(map(self._remade_cell, function.__closure__ or ()))
        scope = function.__globals__
        moved = {}
        for name in _names(function.__code__) & scope.keys():
            value = scope[name]
            from_elsewhere = isinstance(value, FunctionType) and value.__globals__ is not scope
            if not from_elsewhere and (new := self._redirect(value)) is not value:
                moved[name] = new
        defaults = (function.__defaults__, function.__kwdefaults__)
        new_defaults = self._remade(defaults)
        same_cells = all(a is b for a, b in zip(cells, function.__closure__ or (), strict=True))
        if same_cells and not moved and new_defaults is defaults:
            return function
        scope = _Scope(scope, moved) if moved else scope
        remade = FunctionType(function.__code__, scope, function.__name__, new_defaults[0], cells)
        remade.__kwdefaults__ = new_defaults[1]
        vars(remade).update(self._remade(dict(vars(function))))
        return remade

    def _remade_cell(self, cell: CellType) -> CellType:
        try:
            value = cell.cell_contents
        except ValueError:  # Not yet assigned.
            return cell
        return cell if (new := self._redirect(value)) is value else CellType(new)


class _Scope(dict[str, Any]):
    """A module's globals as they are at any time, but for a few names."""

    def __init__(self, scope: dict[str, Any], moved: dict[str, Any]) -> None:
        # Python reads the names with two underscores without asking `__missing__`.
        super().__init__({k: v for k, v in scope.items() if k.startswith("__")} | moved)
        self._scope = scope

    def __missing__(self, name: str) -> Any:
        return self._scope[name]


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


class _Detaching(TorchFunctionMode):
    """Lets `deepcopy` pass a tensor that was computed, as `weight_norm` and pruning leave them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def _deepcopy(value: Any, memo: Memo) -> Any:
    with _Detaching():
        return copy.deepcopy(value, memo)


def _uncopyable(whole: Any) -> list[Any]:
    """The innermost things in `whole` that cannot be copied. A copy can share them."""
    layers = list(whole.modules()) if isinstance(whole, nn.Module) else []
    sound = keeping([*layers, *(whole.parameters() if layers else ())])

    def fails(value: Any) -> bool:
        try:
            _deepcopy(value, dict(sound))
        except Exception as error:
            reraise_interrupt(error)
            return True
        return False

    suspects = [value for layer in layers for value in vars(layer).values()] or [whole]
    waiting, found, seen = list(filter(fails, suspects)), [], set()
    while waiting:
        if id(value := waiting.pop()) not in seen:
            seen.add(id(value))
            inner = list(filter(fails, _parts(value)))
            waiting += inner
            found += [] if inner else [value]
    return found


def _parts(value: Any) -> list[Any]:
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, tuple | list):
        return list(value)
    return list((value if isinstance(value, dict) else getattr(value, "__dict__", {})).values())
