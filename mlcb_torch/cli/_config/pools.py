"""A pool's config, spelled out as recipes. Nothing that a recipe names is imported here.

A *recipe* has all that one expert is built from. Its *params* are those of its settings in which
it differs from the others, under the keys that the pool's file has for them.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf, open_dict

from mlcb_torch.cli._config.errors import check_keys, suggestion
from mlcb_torch.cli._config.ranges import Choices, Interval, read_range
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


@dataclass(frozen=True)
class Ranges:
    """A pool's `space`, with its `models` and `optimizers` as choices."""

    pool: Spec
    by_key: dict[str, Choices | Interval]

    def candidate(self, choose: Callable[[str, Choices | Interval], Any]) -> Candidate:
        chosen: dict[str, Any] = {}
        for key, values in self.by_key.items():
            condition, _ = _split_condition(key)
            if condition.items() <= chosen.items():
                is_only = key in _NAMED and values == Choices([values.first])
                chosen[key] = values.first if is_only else choose(key, values)
        return _candidate(self.pool, chosen)

    def examples(self) -> Iterator[Candidate]:
        """One for each model and optimizer."""
        for names in _named_combinations(self.pool):
            yield self.candidate(lambda key, values: names.get(key, values.first))  # noqa: B023


def candidates(pool: Any) -> dict[str, Candidate]:
    """By name, the experts that a pool lists. Those of its space are drawn later."""
    check_keys("pool", pool, KEYS)
    has_space = read_space(pool) is not None
    found: dict[str, Candidate] = {}
    for name, candidate in itertools.chain([] if has_space else _grid(pool), _listed(pool)):
        if name in found:
            raise ValueError(f"The pool has two experts named {name}. Rename or drop one.")
        if "_target_" not in candidate.recipe and candidate.recipe.get("model") is None:
            raise ValueError(f"The expert {name} needs a model, or a _target_ for a whole expert.")
        found[name] = candidate
    if not found and not has_space:
        raise ValueError("The pool is empty. List some under its key experts or models.")
    return found


def read_space(pool: Spec) -> Ranges | None:
    if not (entries := _entries(pool, "space")):
        if pool.get("sampler") is not None:
            raise ValueError("pool.sampler draws from pool.space, which is empty.")
        return None
    if _entries(pool, "grid"):
        raise ValueError("A pool has a grid or a space. Move the grid's lists under pool.space.")
    if not _entries(pool, "models") and pool.get("model") is None:
        raise ValueError("pool.space needs pool.model, or several under pool.models.")
    by_key: dict[str, Choices | Interval] = {k: Choices(v) for k, v in _names(pool).items()}
    for key, given in entries.items():
        for setting, name in _split_condition(key)[0].items():
            if name not in (known := _entries(pool, _NAMED[setting])):
                hint = suggestion(name, known) if known else ""
                raise ValueError(f"pool.space.{key}: no {setting} is named {name}. {hint}")
        by_key[_checked_axis("space", key)] = read_range(f"pool.space.{key}", given)
    return Ranges(pool, by_key)


def recipes(pool: Any) -> dict[str, Spec]:
    """All that decides which experts there are: each listed one's recipe, and any `space`."""
    found = {name: candidate.recipe for name, candidate in candidates(pool).items()}
    if read_space(pool) is not None:
        if "space" in found:
            raise ValueError("A pool with a space cannot have an expert named space. Rename it.")
        found["space"] = {key: pool[key] for key in pool if key != "experts"}
    return found


def recipe_of(pool: Any, name: str, params: Mapping[str, Any] | None) -> Spec:
    """That of a listed expert, or of the one drawn with `params`. Empty if there is none."""
    if name in (listed := candidates(pool)):
        return listed[name].recipe
    if (space := read_space(pool)) is None or not params:
        return {}
    return space.candidate(lambda key, values: params.get(key, values.first)).recipe


def use_shipped_space(config: DictConfig, overrides: Sequence[str]) -> None:
    """Put the space for the same kind of data in the place of a pool that nobody has chosen."""
    if any(text.lstrip("+~").startswith("pool") for text in overrides):
        return
    for default, space in _SHIPPED_SPACES.items():
        if config.get("pool") == OmegaConf.load(SHIPPED / "pool" / f"{default}.yaml"):
            with open_dict(config):
                config.pool = OmegaConf.load(SHIPPED / "pool" / f"{space}.yaml")


def _grid(pool: Spec) -> Iterator[tuple[str, Candidate]]:
    axes = {_checked_axis("grid", key): given for key, given in _entries(pool, "grid").items()}
    if not _entries(pool, "models"):
        if not axes and not _entries(pool, "optimizers"):
            return
        if pool.get("model") is None:
            raise ValueError("pool.grid and pool.optimizers apply to pool.models, which is empty.")
    for key, given in axes.items():
        if given == []:
            raise ValueError(f"pool.grid.{key} lists no values.")
    lists = [given if isinstance(given, list) else [given] for given in axes.values()]
    for names, values in itertools.product(_named_combinations(pool), itertools.product(*lists)):
        point = dict(zip(axes, values, strict=True))
        labels = [key.rpartition(".")[2] + _label(value) for key, value in point.items()]
        yield "_".join([*names.values(), *labels]), _candidate(pool, names | point)


def _listed(pool: Spec) -> Iterator[tuple[str, Candidate]]:
    for name, own in _entries(pool, "experts").items():
        if isinstance(own, Mapping) and "_target_" in own:
            yield name, Candidate(own, {})
        else:
            check_keys(f"The expert {name}", own, _SETTINGS)
            yield name, Candidate(_overlaid(_shared(pool), own), dict(_as_params(own)))


def _candidate(pool: Spec, chosen: Mapping[str, Any]) -> Candidate:
    """`chosen` has the names of its model and optimizer, and the value of each axis."""
    recipe, params = _shared(pool), dict(chosen)
    for key, value in chosen.items():
        if key in _NAMED:
            alternatives = _entries(pool, _NAMED[key])
            recipe = _overlaid(recipe, {key: alternatives[value]})
            if len(alternatives) == 1:
                del params[key]
        else:
            recipe = _with(recipe, _split_condition(key)[1], value)
    return Candidate(recipe, params)


def _split_condition(key: str) -> tuple[dict[str, str], list[str]]:
    """For whom an axis holds, as `models.cnn.channels` does for one model, and what it sets."""
    first, *rest = path = key.split(".")
    for setting, plural in _NAMED.items():
        if first == plural and len(rest) > 1:
            return {setting: rest[0]}, [setting, *rest[1:]]
    return {}, path if rest or first in _SETTINGS else ["optimizer", first]


def _checked_axis(group: str, key: str) -> str:
    condition, path = _split_condition(key)
    if key in _NAMED:
        raise ValueError(f"pool.{group}.{key}: list the {key}s by name under pool.{_NAMED[key]}.")
    if condition and group == "grid":
        raise ValueError(f"pool.grid.{key}: a grid's keys hold for all, as in {'.'.join(path)}.")
    check_keys(f"pool.{group}.{key}", {path[0]: None}, _SETTINGS)
    return key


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


def _names(pool: Spec) -> dict[str, list[str]]:
    names = {setting: list(_entries(pool, plural)) for setting, plural in _NAMED.items()}
    return {setting: listed for setting, listed in names.items() if listed}


def _named_combinations(pool: Spec) -> list[dict[str, str]]:
    names = _names(pool)
    return [dict(zip(names, each, strict=True)) for each in itertools.product(*names.values())]


def _label(value: Any) -> str:
    return "-".join(map(_label, value)) if isinstance(value, list) else str(value)


def _entries(pool: Spec, key: str) -> dict[str, Any]:
    if not isinstance(entries := pool.get(key) or {}, Mapping):
        raise ValueError(f"pool.{key} must have the form name: settings, got {entries!r}.")
    return {str(name): value for name, value in entries.items() if value is not None}
