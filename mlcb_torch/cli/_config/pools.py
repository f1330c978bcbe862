"""A pool's config, spelled out as recipes. Nothing that a recipe names is imported here.

A *recipe* has all that one expert is built from. Its *params* are those of its settings in which
it differs from the others, under the keys that the pool's file has for them.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf, open_dict

from mlcb_torch.cli._config.errors import check_keys
from mlcb_torch.cli._config.specs import Spec
from mlcb_torch.cli._shipped import SHIPPED

_TRAINING = (
    "lr_scheduler",
    "lr_scheduler_every",
    "accumulate",
    "loss",
    "step",
    "closure",
    "averaging",
    "regret_bound",
    "clip_grad_norm",
    "autocast",
)
_SETTINGS = ("model", "optimizer", *_TRAINING)
KEYS = ("experts", "models", "optimizers", "grid", "space", "sampler", "picture_size", *_SETTINGS)
_NAMED = {"model": "models", "optimizer": "optimizers"}
"""The settings for which a pool can list named alternatives, and the keys that it does so under."""
_ADAM = {"_target_": "torch.optim.Adam"}
_SHIPPED_SPACES = {"tabular": "tabular_space", "default": "vision_space"}


class Candidate(NamedTuple):
    recipe: Spec
    """A whole expert's `_target_`, or a model with its optimizer and other settings."""
    params: dict[str, Any]


def candidates(pool: Any) -> dict[str, Candidate]:
    """By name, the experts that a pool lists. Those of its space are drawn later."""
    check_keys("pool", pool, KEYS)
    has_space = bool(entries(pool, "space"))
    found: dict[str, Candidate] = {}
    for name, listed in itertools.chain([] if has_space else _grid(pool), _one_by_one(pool)):
        if name in found:
            raise ValueError(f"The pool has two experts named {name}. Rename or drop one.")
        if "_target_" not in listed.recipe and listed.recipe.get("model") is None:
            raise ValueError(f"The expert {name} needs a model, or a _target_ for a whole expert.")
        found[name] = listed
    if not found and not has_space:
        raise ValueError("The pool is empty. List some under its key experts or models.")
    return found


def candidate(pool: Spec, chosen: Mapping[str, Any]) -> Candidate:
    """`chosen` names its model and optimizer, if there are several, and gives each axis' value."""
    recipe, params = _shared(pool), dict(chosen)
    for setting, names in alternatives(pool).items():
        spec = entries(pool, _NAMED[setting])[chosen.get(setting, names[0])]
        recipe = _overlaid(recipe, {setting: spec})
        if len(names) == 1:
            params.pop(setting, None)
    for key, value in chosen.items():
        recipe = recipe if key in _NAMED else _with(recipe, split_axis(key)[1], value)
    return Candidate(recipe, params)


def recipes(pool: Any) -> dict[str, Spec]:
    """All that decides which experts there are: each listed one's recipe, and any `space`."""
    found = {name: listed.recipe for name, listed in candidates(pool).items()}
    if entries(pool, "space"):
        found["space"] = {key: pool[key] for key in pool if key != "experts"}
    return found


def recipe_of(pool: Any, name: str, params: Mapping[str, Any] | None) -> Spec:
    """That of a listed expert, or of the one drawn with `params`. Empty if there is none."""
    if name in (listed := candidates(pool)):
        return listed[name].recipe
    return candidate(pool, params).recipe if params and entries(pool, "space") else {}


def use_shipped_space(config: DictConfig, overrides: Sequence[str]) -> None:
    """Put the space for the same kind of data in the place of a pool that nobody has chosen."""
    if any(text.lstrip("+~").startswith("pool") for text in overrides):
        return
    for default, space in _SHIPPED_SPACES.items():
        if config.get("pool") == OmegaConf.load(SHIPPED / "pool" / f"{default}.yaml"):
            with open_dict(config):
                config.pool = OmegaConf.load(SHIPPED / "pool" / f"{space}.yaml")


def entries(pool: Spec, key: str) -> dict[str, Any]:
    if not isinstance(given := pool.get(key) or {}, Mapping):
        raise ValueError(f"pool.{key} must have the form name: settings, got {given!r}.")
    return {str(name): value for name, value in given.items() if value is not None}


def alternatives(pool: Spec) -> dict[str, list[str]]:
    return {key: names for key, plural in _NAMED.items() if (names := list(entries(pool, plural)))}


def combinations(pool: Spec) -> list[dict[str, str]]:
    names = alternatives(pool)
    return [dict(zip(names, each, strict=True)) for each in itertools.product(*names.values())]


def axes(pool: Spec, group: str) -> dict[str, Any]:
    """The keys of its `grid` or `space`, each with a list of values or, in a space, an interval."""
    found = {}
    for key, given in entries({group: dict(_dotted(entries(pool, group)))}, group).items():
        (only_for, path), subject = split_axis(key), f"pool.{group}.{key}"
        check_keys(subject, {key if only_for and group == "grid" else path[0]: given}, _SETTINGS)
        for setting, name in only_for.items():
            check_keys(subject, {name: given}, alternatives(pool).get(setting, ()))
        if key in _NAMED:
            raise ValueError(f"{subject}: list the {key}s by name under pool.{_NAMED[key]}.")
        if given == []:
            raise ValueError(f"{subject} lists no values.")
        is_interval = group == "space" and isinstance(given, Mapping)
        found[key] = given if is_interval or isinstance(given, list) else [given]
    return found


def split_axis(key: str) -> tuple[dict[str, str], list[str]]:
    """For whom an axis holds, as `models.cnn.channels` does for one model, and what it sets."""
    first, *rest = path = key.split(".")
    for setting, plural in _NAMED.items():
        if first == plural and len(rest) > 1:
            return {setting: rest[0]}, [setting, *rest[1:]]
    return {}, path if rest or first in _SETTINGS else ["optimizer", first]


def _dotted(given: Spec, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """On the command line, `+pool.grid.model.hidden=[8]` nests what a file spells with dots."""
    for key, value in given.items():
        is_part = f"{prefix}{key}" in KEYS or prefix.removesuffix(".") in _NAMED.values()
        if is_part and isinstance(value, Mapping) and not value.keys() & {"low", "_target_"}:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _grid(pool: Spec) -> Iterator[tuple[str, Candidate]]:
    if not (grid := axes(pool, "grid")) and not alternatives(pool):
        return
    if not entries(pool, "models") and pool.get("model") is None:
        raise ValueError("pool.grid and pool.optimizers apply to pool.models, which is empty.")
    for names, *values in itertools.product(combinations(pool), *grid.values()):
        point = dict(zip(grid, values, strict=True))
        labels = [key.rpartition(".")[2] + _label(value) for key, value in point.items()]
        yield "_".join([*names.values(), *labels]), candidate(pool, names | point)


def _one_by_one(pool: Spec) -> Iterator[tuple[str, Candidate]]:
    for name, own in entries(pool, "experts").items():
        if isinstance(own, Mapping) and "_target_" in own:
            yield name, Candidate(own, {})
        else:
            check_keys(f"The expert {name}", own, _SETTINGS)
            yield name, Candidate(_overlaid(_shared(pool), own), dict(_as_params(own)))


def _with(base: Any, path: Sequence[str], value: Any) -> Any:
    """A copy with `value` at `path`. In a list, a number picks one item and a name goes to all."""
    if not path:
        return value
    key, *rest = path
    if isinstance(base, list) and key.isdigit():
        if int(key) >= len(base):
            raise ValueError(f"There is no item {key} in {base}. They count from 0.")
        return [_with(item, rest, value) if n == int(key) else item for n, item in enumerate(base)]
    if isinstance(base, list):
        return [_with(item, path, value) for item in base]
    if not isinstance(base, Mapping):
        base = {"_target_": base} if isinstance(base, str) else {}
    return {**base, key: _with(base.get(key), rest, value)}


def _overlaid(base: Spec, changes: Spec) -> Spec:
    """Arguments without a `_target_` amend the base's; anything else replaces it."""
    for setting, value in changes.items():
        has_arguments = isinstance(base.get(setting), Mapping | list) or setting in ("loss", "step")
        if has_arguments and isinstance(value, Mapping) and "_target_" not in value:
            for key, argument in value.items():
                base = _with(base, [setting, str(key)], argument)
        else:
            base = {**base, setting: value}
    return base


def _as_params(settings: Spec) -> Iterator[tuple[str, Any]]:
    for setting, value in settings.items():
        for key, item in value.items() if isinstance(value, Mapping) else [("_target_", value)]:
            if key == "_target_":
                yield setting, item
            else:
                yield (str(key) if setting == "optimizer" else f"{setting}.{key}"), item


def _shared(pool: Spec) -> Spec:
    given = {key: pool[key] for key in _SETTINGS if pool.get(key) is not None}
    return _overlaid({"optimizer": _ADAM}, given)


def _label(value: Any) -> str:
    return "-".join(map(_label, value)) if isinstance(value, list) else str(value)
