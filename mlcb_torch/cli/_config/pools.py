"""A pool's config, spelled out as one recipe per expert."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from mlcb_torch.cli._config.errors import suggestion
from mlcb_torch.cli._config.specs import Spec

_SHARED = (
    "model",
    "optimizer",
    "lr_scheduler",
    "lr_scheduler_every",
    "accumulate",
    "loss",
    "averaging",
    "regret_bound",
    "clip_grad_norm",
    "autocast",
)
KEYS = ("experts", "models", "optimizers", "grid", "picture_size", *_SHARED)
_ADAM = {"_target_": "torch.optim.Adam"}


def recipes(pool: Any) -> dict[str, Spec]:
    """By name: a whole expert's `_target_`, or a model with its optimizer and other settings."""
    _check_keys("pool", pool, KEYS)
    shared = _overlaid(
        {"optimizer": _ADAM}, {k: pool[k] for k in _SHARED if pool.get(k) is not None}
    )
    found: dict[str, Spec] = {}
    for name, own in itertools.chain(_grid(pool), _entries(pool, "experts").items()):
        if name in found:
            raise ValueError(f"The pool has two experts named {name}. Rename or drop one.")
        if isinstance(own, Mapping) and "_target_" in own:
            found[name] = own
            continue
        _check_keys(f"The expert {name}", own, _SHARED)
        found[name] = _overlaid(shared, own)
        if found[name].get("model") is None:
            raise ValueError(f"The expert {name} needs a model, or a _target_ for a whole expert.")
    if not found:
        raise ValueError("The pool is empty. List some under its key experts or models.")
    return found


def _grid(pool: Spec) -> Iterator[tuple[str, Spec]]:
    models, optimizers, axes = (_entries(pool, key) for key in ("models", "optimizers", "grid"))
    if not models and (optimizers or axes):
        raise ValueError("pool.grid and pool.optimizers apply to pool.models, which is empty.")
    choices = [[(name, {"model": spec}) for name, spec in models.items()]]
    if optimizers:
        choices.append([(name, {"optimizer": spec}) for name, spec in optimizers.items()])
    for axis, values in axes.items():
        part, _, key = axis.rpartition(".")
        if values == []:
            raise ValueError(f"pool.grid.{axis} lists no values.")
        listed = values if isinstance(values, list) else [values]
        choices.append([(key + _label(v), {part or "optimizer": {key: v}}) for v in listed])
    for combination in itertools.product(*choices):
        recipe: Spec = {}
        for _, settings in combination:
            recipe = _overlaid(recipe, settings)
        yield "_".join(label for label, _ in combination), recipe


def _label(value: Any) -> str:
    return "-".join(map(_label, value)) if isinstance(value, list) else str(value)


def _overlaid(base: Spec, changes: Spec) -> Spec:
    """Arguments without a `_target_` amend the base's; anything else replaces it."""
    merged = dict(base)
    for key, value in changes.items():
        amends = isinstance(value, Mapping) and "_target_" not in value
        old = base.get(key)
        merged[key] = {**old, **value} if amends and isinstance(old, Mapping) else value
    return merged


def _entries(pool: Spec, key: str) -> dict[str, Any]:
    if not isinstance(entries := pool.get(key) or {}, Mapping):
        raise ValueError(f"pool.{key} must have the form name: settings, got {entries!r}.")
    return {str(name): value for name, value in entries.items() if value is not None}


def _check_keys(subject: str, settings: Any, known: tuple[str, ...]) -> None:
    if not isinstance(settings, Mapping):
        raise ValueError(f"{subject} must have the form key: value, got {settings!r}.")
    for key in settings:
        if key not in known:
            raise ValueError(f"{subject} has the unknown key {key}. {suggestion(key, known)}")
