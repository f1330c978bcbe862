"""From a `_target_` and its arguments, as plain values, to the object.

`hydra.utils.instantiate` cannot offer an argument only to targets that take it, and the partials
that it makes are too slow to call in every round.
"""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from mlcb_torch.cli._config.errors import suggestion

Spec = Mapping[str, Any]
_RESERVED = ("_target_", "_args_", "_partial_", "_convert_", "_recursive_", "_fit_", "_weights_")


def locate(path: object) -> Callable[..., Any]:
    try:
        found = pkgutil.resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"Cannot import {path} ({error}). Give module.name, where the module is installed or "
            "is a file in the working directory."
        ) from error
    if not callable(found):
        raise ValueError(f"{path} is not a class or function.")
    return found


def checked_target(spec: Spec) -> Callable[..., Any]:
    """Raises if the target cannot be imported, or does not take one of the spec's arguments."""
    parameters = _parameters(target := locate(spec["_target_"]))
    if parameters is not None and all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
        for key in spec.keys() - parameters.keys() - set(_RESERVED):
            hint = suggestion(key, parameters) if parameters else "It takes none."
            raise ValueError(f"{spec['_target_']} has no argument {key}. {hint}")
    return target


def build(spec: Any, *first: Any, **offered: Any) -> Any:
    """Call the spec's target with `first`, then with the spec's own arguments.

    An `offered` argument is added if the target names it and the spec has no value for it.
    """
    if not isinstance(spec, Mapping) or "_target_" not in spec:
        raise ValueError(f"Expected a _target_ with its arguments, got {spec!r}.")
    target = checked_target(spec)
    read = _nested if spec.get("_recursive_", True) else lambda value: value
    positional = [*first, *read(spec.get("_args_", []))]
    named = {key: read(value) for key, value in spec.items() if key not in _RESERVED}
    if (parameters := _parameters(target)) is not None:
        free = list(parameters)[len(positional) :]
        named |= {k: v for k, v in offered.items() if k in free and named.get(k) is None}
    if spec.get("_partial_") and not first:
        return functools.partial(target, *positional, **named)
    return target(*positional, **named)


def build_function(spec: Any) -> Any:
    """A loss, step, score or bound, from a dotted path or a spec. A class is instantiated."""
    spec = {"_target_": spec} if isinstance(spec, str) else spec
    if isinstance(spec, Mapping) and "_target_" in spec and "_partial_" not in spec:
        target = locate(spec["_target_"])
        if not inspect.isclass(target):
            return target if len(spec) == 1 else build({**spec, "_partial_": True})
    return build(spec)


def parameters_of(path: object) -> list[str]:
    return list(_parameters(locate(path)) or ())


def _nested(value: Any) -> Any:
    if isinstance(value, Mapping):
        return build(value) if "_target_" in value else {k: _nested(v) for k, v in value.items()}
    return [_nested(item) for item in value] if isinstance(value, list) else value


def _parameters(target: Callable[..., Any]) -> Mapping[str, inspect.Parameter] | None:
    try:
        return inspect.signature(target).parameters
    except ValueError:  # Written in C.
        return None
