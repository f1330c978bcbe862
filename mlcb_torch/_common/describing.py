"""A function of the user's as text that is the same in every process, to tell two apart."""

import dataclasses
import inspect
import zlib
from functools import partial
from typing import Any

_PLAIN = (bool, int, float, str)


def describe(function: Any) -> str:
    """Its name, a checksum of its code, and the plain numbers and texts that it is bound to."""
    if isinstance(function, partial):
        return describe(function.func) + _shown(dict(enumerate(function.args)) | function.keywords)
    name = getattr(function, "__name__", type(function).__name__)
    if dataclasses.is_dataclass(function):
        return name + _shown(getattr(function, "__dict__", {}))
    if not inspect.isfunction(function) or str(function.__module__).startswith("mlcb_torch."):
        return name
    code, constants = function.__code__, _shown(dict(enumerate(function.__code__.co_consts)))
    checksum = zlib.crc32(code.co_code + f"{code.co_names}{constants}".encode(errors="replace"))
    try:
        bound = dict(inspect.getclosurevars(function).nonlocals)
    except ValueError:  # One of them has yet to be assigned.
        bound = {}
    return f"{name}#{checksum:08x}{_shown(bound | dict(enumerate(function.__defaults__ or ())))}"


def _shown(settings: dict[Any, Any]) -> str:
    plain = [f"{key}={value!r}" for key, value in settings.items() if isinstance(value, _PLAIN)]
    return f"({', '.join(plain)})" if plain else ""
