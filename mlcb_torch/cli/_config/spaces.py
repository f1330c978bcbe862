"""A pool's `space`: its ranges, and the candidates that an Optuna trial draws from them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from mlcb_torch._common.checks import number
from mlcb_torch.cli._config import pools
from mlcb_torch.cli._config.errors import check_keys
from mlcb_torch.cli._config.specs import Spec


def draw(pool: Spec, trial: Any) -> pools.Candidate:
    names = {
        setting: trial.suggest_categorical(setting, listed) if len(listed) > 1 else listed[0]
        for setting, listed in pools.alternatives(pool).items()
    }
    return _candidate(pool, names, lambda key, given: _suggest(trial, key, given))


def outlines(pool: Spec) -> list[Spec]:
    """A recipe for each model and optimizer, with None for what is drawn. Checks the ranges."""
    if pools.entries(pool, "grid"):
        raise ValueError("A pool has a grid or a space. Move the grid's lists under pool.space.")
    if not pools.entries(pool, "models") and pool.get("model") is None:
        raise ValueError("pool.space needs pool.model, or several under pool.models.")
    for key, given in pools.axes(pool, "space").items():
        if isinstance(given, Mapping):
            _check_interval(f"pool.space.{key}", given)
    return [_candidate(pool, names, lambda *_: None).recipe for names in pools.combinations(pool)]


def _candidate(pool: Spec, names: dict[str, str], value_of: Callable[..., Any]) -> pools.Candidate:
    values = {
        key: value_of(key, given)
        for key, given in pools.axes(pool, "space").items()
        if pools.split_axis(key)[0].items() <= names.items()
    }
    return pools.candidate(pool, names | values)


def _suggest(trial: Any, key: str, given: Any) -> Any:
    if isinstance(given, list):
        return trial.suggest_categorical(key, given)
    return (trial.suggest_int if _is_whole(given) else trial.suggest_float)(key, **given)


def _is_whole(interval: Spec) -> bool:
    return all(isinstance(value, int) for value in interval.values())


def _check_interval(key: str, given: Spec) -> None:
    check_keys(key, given, ("low", "high", "log", "step"))
    low, high = (number(f"{key}.{end}", given.get(end), -math.inf) for end in ("low", "high"))
    if low > high:
        raise ValueError(f"{key}.low must not be above its high, got {low:g} and {high:g}.")
    if not isinstance(is_log := given.get("log", False), bool):
        raise ValueError(f"{key}.log must be true or false, got {is_log!r}.")
    if is_log and low <= 0:
        raise ValueError(f"{key}.low must be above 0 on a log scale, got {low:g}.")
    if "step" in given and number(f"{key}.step", given["step"]) and is_log:
        raise ValueError(f"{key} can have a step or a log scale, but not both.")
    if _is_whole(given) and (low, high) == (0, 1):
        raise ValueError(
            f"{key} has whole numbers as its ends, so it would only ever be 0 or 1. Write "
            "{low: 0.0, high: 1.0} for all that lies between, or else [0, 1]."
        )
