"""From a pool's config to its experts."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer

from mlcb_torch import Expert, TorchExpert, losses
from mlcb_torch._common.checks import number
from mlcb_torch._common.seeding import derived_seed, seeded
from mlcb_torch.cli._config import spaces
from mlcb_torch.cli._config.editions import PRESENT
from mlcb_torch.cli._config.errors import blaming
from mlcb_torch.cli._config.networks import build_model, fitted_if_torchvision, sizes
from mlcb_torch.cli._config.optimizers import build_optimizers, build_schedule
from mlcb_torch.cli._config.pools import Candidate, candidates, entries, recipe_of
from mlcb_torch.cli._config.settings import TopLevelKeys
from mlcb_torch.cli._config.specs import Spec, build, build_function, checked_target, locate
from mlcb_torch.experts import FixedExpert
from mlcb_torch.search import Space
from mlcb_torch.streams.protocol import StreamInfo

_HALVES = {"bfloat16": torch.bfloat16, "float16": torch.float16}
_CLASS_WEIGHTS = ("weight", "pos_weight")


class Pool(NamedTuple):
    builders: dict[str, Callable[[], Expert]]
    """Of the experts that it lists. What each makes depends on the seed and its name alone."""
    space: Space | None
    rebuild: Callable[[str, Mapping[str, Any]], Expert]
    """Makes an untrained expert from its name and params, even one that a search has retired."""


def build_pool(
    pool: Spec,
    settings: TopLevelKeys,
    info: StreamInfo,
    preprocessing: Mapping[str, Any] | None = None,
    edition: int = PRESENT,
) -> Pool:
    maker = _ExpertMaker(settings, info, preprocessing, edition, Path.cwd())
    listed = candidates(pool)
    for name, candidate in listed.items():
        _check_targets(f"The expert {name}", candidate.recipe)
    builders = {name: functools.partial(maker.make, name, listed[name]) for name in listed}
    space = _space(pool, maker) if entries(pool, "space") else None
    if space is None and pool.get("sampler") is not None:
        raise ValueError("pool.sampler draws from pool.space, which is empty.")

    def rebuild(name: str, params: Mapping[str, Any]) -> Expert:
        return maker.make(name, Candidate(recipe_of(pool, name, params), dict(params)))

    return Pool(dict(builders), space, rebuild)


def task_loss(info: StreamInfo, score: Any) -> losses.Loss:
    if info.loss is not None:
        return info.loss
    if score == "next_token":
        return losses.next_token
    return losses.squared if info.task == "regression" else losses.cross_entropy


@dataclass(frozen=True)
class _ExpertMaker:
    settings: TopLevelKeys
    info: StreamInfo
    preprocessing: Mapping[str, Any] | None
    edition: int
    folder: Path
    """Where the recipes' relative paths start."""

    def make(self, name: str, candidate: Candidate) -> Expert:
        """It may be called between two rounds, so it leaves the global generators as they were."""
        seed = derived_seed(self.settings.seed, name)
        with blaming(f"The expert {name}"), seeded(seed), contextlib.chdir(self.folder):
            if "_target_" in candidate.recipe:
                return self._whole_expert(candidate.recipe, seed)
            return self._torch_expert(*candidate, seed)

    def _whole_expert(self, recipe: Spec, seed: int) -> Expert:
        if locate(recipe["_target_"]) is FixedExpert and isinstance(recipe.get("function"), str):
            recipe = {**recipe, "function": build_function(recipe["function"])}
        expert = build(recipe, seed=seed, **sizes(self.info.input_shape, self.info.outputs))
        if not isinstance(expert, Expert):
            raise ValueError(
                f"{recipe['_target_']} is not a whole expert. Put a network under the key model."
            )
        return expert

    def _torch_expert(self, recipe: Spec, params: dict[str, Any], seed: int) -> Expert:
        settings, info = self.settings, self.info
        model = build_model(
            recipe["model"],
            info.input_shape,
            info.outputs,
            preprocessing=self.preprocessing,
            device=settings.device,
            sample=info.sample,
        ).to(settings.device)
        given = [key for key in ("loss", "step") if recipe.get(key) is not None]
        if len(given) > 1:
            raise ValueError("It has a step, which returns its own loss, so set its loss to null.")
        objective = {key: _objective(recipe[key], settings.device) for key in given}
        optimizers = build_optimizers(recipe["optimizer"], self._weights(model, objective))
        spec = recipe.get("lr_scheduler")
        schedules = [] if spec is None else [build_schedule(spec, each) for each in optimizers]
        averaging = recipe.get("averaging", settings.averaging)
        if (autocast := recipe.get("autocast", settings.autocast)) not in (None, *_HALVES):
            raise ValueError(f"autocast must be bfloat16, float16 or null, got {autocast!r}.")
        if (closure := recipe.get("closure")) not in (None, True, False):
            raise ValueError(f"closure must be true or false, got {closure!r}.")
        return TorchExpert(
            model,
            _one_or_all(optimizers),
            **(objective or {"loss": task_loss(info, settings.score)}),
            closure=bool(closure),
            averaging=build(averaging) if isinstance(averaging, Mapping) else averaging,
            regret_bound=_regret_bound(recipe.get("regret_bound"), optimizers[0]),
            lr_scheduler=_one_or_all(schedules) if schedules else None,
            lr_scheduler_every=recipe.get("lr_scheduler_every") if schedules else None,
            accumulate=1 if (batches := recipe.get("accumulate")) is None else batches,
            clip_grad_norm=recipe.get("clip_grad_norm", settings.clip_grad_norm),
            autocast=_HALVES.get(autocast),
            seed=seed,
            params=params,
        )

    def _weights(self, model: nn.Module, objective: Mapping[str, Any]) -> dict[str, nn.Parameter]:
        """What the optimizers share out, by name."""
        weights = dict(model.named_parameters())
        if self.edition <= 3:  # Its optimizers had the frozen weights too, as their states show.
            return weights
        if not any(weight.requires_grad for weight in weights.values()):
            raise ValueError("Its model has no weight that requires a gradient. Unfreeze some.")
        for key, function in objective.items():
            if isinstance(function, nn.Module):
                weights |= dict(function.named_parameters(prefix=f"/{key}"))
        return {name: weight for name, weight in weights.items() if weight.requires_grad}


def _space(pool: Spec, maker: _ExpertMaker) -> Space:
    # A draw that fails is passed over, which would hide a slip in one model's settings.
    for outline in spaces.outlines(pool):
        _check_targets("pool.space", outline)
    seed, spec = derived_seed(maker.settings.seed, "/space"), pool.get("sampler")
    with blaming("pool.sampler"):
        return Space(
            lambda trial: maker.make(f"trial {trial.number}", spaces.draw(pool, trial)),
            None if spec is None else build(spec, seed=seed),
            seed,
        )


def _check_targets(subject: str, recipe: Spec) -> None:
    """An expert may be built late in the run, but a slip in its recipe should show now."""
    settings = [] if "_target_" in recipe else list(recipe.values())
    with blaming(subject):
        for given in (recipe, *settings):
            for spec in map(fitted_if_torchvision, given if isinstance(given, list) else [given]):
                if isinstance(spec, Mapping) and "_target_" in spec:
                    checked_target(spec)
                elif isinstance(spec, str) and "." in spec:
                    locate(spec)


def _one_or_all(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else parts


def _objective(spec: Any, device: str) -> Any:
    """A loss or step. YAML has no tensors, which torch's losses want as weights of classes."""
    if isinstance(spec, Mapping) and str(spec.get("_target_")).startswith("torch.nn."):
        lists = {key: spec[key] for key in _CLASS_WEIGHTS if isinstance(spec.get(key), list | Real)}
        spec = {**spec, **{k: torch.tensor(v).float().to(device) for k, v in lists.items()}}
    loss = build_function(spec)
    return loss.to(device) if isinstance(loss, nn.Module) else loss


def _regret_bound(spec: Any, optimizer: Optimizer) -> Callable[[int, float], float] | None:
    if spec == "optimizer":
        if (own := getattr(optimizer, "regret_bound", None)) is None:
            raise ValueError(f"{type(optimizer).__name__} states no regret_bound. Give a number.")
        return own
    spec = {"scale": spec} if isinstance(spec, Real) else spec
    if isinstance(spec, Mapping) and spec.keys() <= {"scale", "exponent"}:
        scale = number("regret_bound.scale", spec.get("scale", 1), closed=True)
        exponent = number("regret_bound.exponent", spec.get("exponent", 0.5), 0, 1, closed=True)
        return lambda updates, delta: scale * updates**exponent
    return None if spec is None else build_function(spec)
