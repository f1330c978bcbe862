"""A function of the user's as text that is the same in every process, to tell two apart."""

import dataclasses
import zlib
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

_PLAIN = (bool, int, float, str)


def describe(function: Any) -> str:
    """Its name and plain settings. For one that has no lasting name, a checksum of its code."""
    if isinstance(function, partial):
        settings = [*function.args, *sorted(function.keywords.items())]
        return f"{describe(function.func)}{_plain(settings)}"
    if isinstance(function, MethodType):
        function = function.__func__
    if not isinstance(function, FunctionType):
        is_record = dataclasses.is_dataclass(function)
        settings = (
            sorted(vars(function).items()) if is_record and hasattr(function, "__dict__") else []
        )
        return f"{getattr(function, '__name__', type(function).__name__)}{_plain(settings)}"
    name, code = function.__name__, function.__code__
    if name == "<lambda>":
        parts = code.co_code + repr((code.co_names, _plain(code.co_consts))).encode()
        name = f"lambda {zlib.crc32(parts):08x}"
    settings = list(function.__defaults__ or ())
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # Not yet assigned.
            settings.append(cell.cell_contents)
    return f"{name}{_plain(settings)}"


def _plain(settings: Any) -> str:
    pairs = [each if type(each) is tuple and len(each) == 2 else (None, each) for each in settings]
    shown = [
        f"{key}={value!r}" if isinstance(key, str) else repr(value)
        for key, value in pairs
        if isinstance(value, _PLAIN)
    ]
    return f"({', '.join(shown)})" if shown else ""
