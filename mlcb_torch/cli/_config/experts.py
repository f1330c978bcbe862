"""From a recipe to an expert."""

import functools
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import nn
from torch.optim import Adam, AdamW, Optimizer

from mlcb_torch import Expert, TorchExpert, losses
from mlcb_torch._common.checks import number
from mlcb_torch._common.seeding import derived_seed, seed_all
from mlcb_torch.cli._config.errors import blaming
from mlcb_torch.cli._config.networks import build_model, sizes
from mlcb_torch.cli._config.pools import recipes
from mlcb_torch.cli._config.settings import TopLevelKeys
from mlcb_torch.cli._config.specs import Spec, build, build_function, locate
from mlcb_torch.streams.protocol import StreamInfo

_HALVES = {"bfloat16": torch.bfloat16, "float16": torch.float16}


def expert_builders(
    pool: Spec, settings: TopLevelKeys, info: StreamInfo
) -> dict[str, Callable[[], Expert]]:
    """What a builder makes depends on the seed and its name, not on which others were called."""
    return {
        name: functools.partial(_build_expert, name, recipe, settings, info)
        for name, recipe in recipes(pool).items()
    }


def task_loss(info: StreamInfo) -> losses.Loss:
    return info.loss or (losses.squared if info.task == "regression" else losses.cross_entropy)


def _build_expert(name: str, recipe: Spec, settings: TopLevelKeys, info: StreamInfo) -> Expert:
    seed_all(seed := derived_seed(settings.seed, name))
    with blaming(f"The expert {name}"):
        if "_target_" not in recipe:
            return _torch_expert(recipe, settings, info, seed)
        expert = build(recipe, seed=seed, **sizes(info.input_shape, info.outputs))
        if not isinstance(expert, Expert):
            raise ValueError(
                f"{recipe['_target_']} is not a whole expert. Put a network under the key model."
            )
        return expert


def _torch_expert(recipe: Spec, settings: TopLevelKeys, info: StreamInfo, seed: int) -> TorchExpert:
    model = build_model(recipe["model"], info.input_shape, info.outputs).to(settings.device)
    optimizer = _optimizer(recipe["optimizer"], model)
    schedule, loss = recipe.get("lr_scheduler"), recipe.get("loss")
    averaging = recipe.get("averaging", settings.averaging)
    if (autocast := recipe.get("autocast", settings.autocast)) not in (None, *_HALVES):
        raise ValueError(f"autocast must be bfloat16, float16 or null, got {autocast!r}.")
    return TorchExpert(
        model,
        optimizer,
        loss=task_loss(info) if loss is None else build_function(loss),
        averaging=build(averaging) if isinstance(averaging, Mapping) else averaging,
        regret_bound=_regret_bound(recipe.get("regret_bound"), optimizer),
        lr_scheduler=None if schedule is None else build(schedule, optimizer),
        clip_grad_norm=recipe.get("clip_grad_norm", settings.clip_grad_norm),
        autocast=_HALVES.get(autocast),
        seed=seed,
    )


def _optimizer(spec: Any, model: nn.Module) -> Optimizer:
    if not isinstance(spec, Mapping) or "_target_" not in spec:
        raise ValueError(f"optimizer must be like {{_target_: torch.optim.Adam}}, got {spec!r}.")
    weights = list(model.parameters())
    if (
        locate(spec["_target_"]) in (Adam, AdamW)
        and spec.keys().isdisjoint({"fused", "foreach", "differentiable"})
        and all(w.dtype.is_floating_point and w.device.type in ("cpu", "cuda") for w in weights)
    ):
        spec = {**spec, "fused": True}
    return build(spec, weights)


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
