"""What a user's loss is made of. It is often a small function around a module."""

from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from torch import nn

_DEEPEST = 3


def loss_parts(loss: Any, depth: int = _DEEPEST) -> list[Any]:
    """The loss, then the functions and modules that it is bound to or names."""
    inner: list[Any] = []
    if isinstance(loss, partial):
        inner = [loss.func, *loss.args, *loss.keywords.values()]
    elif isinstance(loss, MethodType):
        inner = [loss.__self__, loss.__func__]
    elif isinstance(loss, FunctionType):
        if (loss.__module__ or "").partition(".")[0] not in ("torch", "mlcb_torch"):
            inner = _named_by(loss)
    elif not isinstance(loss, nn.Module | type):
        inner = list(getattr(loss, "__dict__", {}).values())
    parts = [loss]
    for each in filter(callable, inner if depth else ()):
        parts += loss_parts(each, depth - 1)
    return list({id(part): part for part in parts}.values())


def loss_modules(loss: Any) -> list[nn.Module]:
    return [part for part in loss_parts(loss) if isinstance(part, nn.Module)]


def _named_by(function: FunctionType) -> list[Any]:
    values = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # Not yet assigned.
            values.append(cell.cell_contents)
    return [*values, *(function.__defaults__ or ())]
