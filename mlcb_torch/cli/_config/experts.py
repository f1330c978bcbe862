"""From a recipe to an expert."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim import Adam, AdamW, Optimizer

from mlcb_torch import Expert, TorchExpert, losses
from mlcb_torch._common.checks import number
from mlcb_torch._common.seeding import derived_seed, generator_states, restore_generators, seed_all
from mlcb_torch.cli._config.editions import PRESENT
from mlcb_torch.cli._config.errors import blaming
from mlcb_torch.cli._config.networks import build_model, fitted_if_torchvision, sizes
from mlcb_torch.cli._config.pools import recipes
from mlcb_torch.cli._config.settings import TopLevelKeys
from mlcb_torch.cli._config.specs import Spec, build, build_function, locate, parameters_of
from mlcb_torch.streams.protocol import StreamInfo

_HALVES = {"bfloat16": torch.bfloat16, "float16": torch.float16}
_CLASS_WEIGHTS = ("weight", "pos_weight")


def expert_builders(
    pool: Spec,
    settings: TopLevelKeys,
    info: StreamInfo,
    preprocessing: Mapping[str, Any] | None = None,
    edition: int = PRESENT,
) -> dict[str, Callable[[], Expert]]:
    """What a builder makes depends on the seed and its name, not on when it is called."""
    maker = _ExpertMaker(settings, info, preprocessing, edition, Path.cwd())
    found = recipes(pool)
    if settings.park is not None:  # Experts are then built late, but a typo should show now.
        for name, recipe in found.items():
            with blaming(f"The expert {name}"):
                _locate_targets(recipe)
    return {name: functools.partial(maker.make, name, found[name]) for name in found}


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

    def make(self, name: str, recipe: Spec) -> Expert:
        """It may be called between two rounds, so it leaves the global generators as they were."""
        generators = generator_states()
        seed_all(seed := derived_seed(self.settings.seed, name))
        try:
            with blaming(f"The expert {name}"), contextlib.chdir(self.folder):
                make = self._whole_expert if "_target_" in recipe else self._torch_expert
                return make(recipe, seed)
        finally:
            restore_generators(generators)

    def _whole_expert(self, recipe: Spec, seed: int) -> Expert:
        expert = build(recipe, seed=seed, **sizes(self.info.input_shape, self.info.outputs))
        if not isinstance(expert, Expert):
            raise ValueError(
                f"{recipe['_target_']} is not a whole expert. Put a network under the key model."
            )
        return expert

    def _torch_expert(self, recipe: Spec, seed: int) -> Expert:
        settings, info = self.settings, self.info
        model = build_model(
            recipe["model"],
            info.input_shape,
            info.outputs,
            preprocessing=self.preprocessing,
            device=settings.device,
            sample=info.sample,
        ).to(settings.device)
        # Up to edition 3 an optimizer had the frozen weights too, and its saved state counts them.
        weights = [w for w in model.parameters() if w.requires_grad or self.edition <= 3]
        if not weights:
            raise ValueError("Its model has no weight that requires a gradient. Unfreeze some.")
        schedule, spec = recipe.get("lr_scheduler"), recipe.get("loss")
        loss = task_loss(info, settings.score) if spec is None else _loss(spec, settings.device)
        if spec is not None and isinstance(loss, nn.Module) and self.edition > 3:
            weights += [w for w in loss.parameters() if w.requires_grad]
        optimizer = _optimizer(recipe["optimizer"], weights)
        averaging = recipe.get("averaging", settings.averaging)
        if (autocast := recipe.get("autocast", settings.autocast)) not in (None, *_HALVES):
            raise ValueError(f"autocast must be bfloat16, float16 or null, got {autocast!r}.")
        return TorchExpert(
            model,
            optimizer,
            loss=loss,
            averaging=build(averaging) if isinstance(averaging, Mapping) else averaging,
            regret_bound=_regret_bound(recipe.get("regret_bound"), optimizer),
            lr_scheduler=None if schedule is None else _schedule(schedule, optimizer),
            lr_scheduler_every=None if schedule is None else recipe.get("lr_scheduler_every"),
            accumulate=1 if (batches := recipe.get("accumulate")) is None else batches,
            clip_grad_norm=recipe.get("clip_grad_norm", settings.clip_grad_norm),
            autocast=_HALVES.get(autocast),
            seed=seed,
        )


def _locate_targets(recipe: Spec) -> None:
    for spec in map(fitted_if_torchvision, (recipe, *recipe.values())):
        if isinstance(spec, Mapping) and "_target_" in spec:
            locate(spec["_target_"])


def _loss(spec: Any, device: str) -> losses.Loss:
    """YAML has no tensors, which torch's losses want for the weights of classes."""
    if isinstance(spec, Mapping) and str(spec.get("_target_")).startswith("torch.nn."):
        lists = {key: spec[key] for key in _CLASS_WEIGHTS if isinstance(spec.get(key), list | Real)}
        spec = {**spec, **{k: torch.tensor(v).float().to(device) for k, v in lists.items()}}
    loss = build_function(spec)
    return loss.to(device) if isinstance(loss, nn.Module) else loss


def _optimizer(spec: Any, weights: list[nn.Parameter]) -> Optimizer:
    if not isinstance(spec, Mapping) or "_target_" not in spec:
        raise ValueError(f"optimizer must be like {{_target_: torch.optim.Adam}}, got {spec!r}.")
    if (
        locate(spec["_target_"]) in (Adam, AdamW)
        and spec.keys().isdisjoint({"fused", "foreach", "differentiable"})
        and all(w.dtype.is_floating_point and w.device.type in ("cpu", "cuda") for w in weights)
    ):
        spec = {**spec, "fused": True}
    return build(spec, weights)


def _schedule(spec: Any, optimizer: Optimizer) -> Any:
    """The schedules within a schedule, as `SequentialLR` has, get the optimizer too."""

    def built(value: Any) -> Any:
        if isinstance(value, list):
            return [built(item) for item in value]
        if not isinstance(value, Mapping) or "_target_" not in value:
            return value
        # A schedule of the user's own may want to complete its parts itself.
        if value.get("_partial_") and not str(spec["_target_"]).startswith("torch.optim."):
            return value
        is_schedule = "optimizer" in parameters_of(value["_target_"])
        return _schedule(value, optimizer) if is_schedule else value

    if isinstance(spec, Mapping) and "_target_" in spec and spec.get("_recursive_", True):
        spec = {key: built(value) for key, value in spec.items()}
        if "optimizer" in parameters_of(spec["_target_"])[1:]:  # As in `ChainedScheduler`.
            return build(spec | {"_partial_": False}, optimizer=optimizer)
    return build(spec, optimizer)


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
