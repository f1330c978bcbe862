"""From the configuration to a run that is ready to play. Nothing here writes to its folder."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, open_dict

from mlcb_torch import Blend, Selector, StackedBlend, scores
from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.seeding import derived_seed, seed_all
from mlcb_torch._run import checkpoint
from mlcb_torch._run.checkpoint import Origin
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.training import TrainingRun
from mlcb_torch.cli._config.errors import blaming, suggestion
from mlcb_torch.cli._config.experts import expert_builders, task_loss
from mlcb_torch.cli._config.identity import check_same_run, identity
from mlcb_torch.cli._config.settings import TopLevelKeys, plain
from mlcb_torch.cli._config.specs import build, build_function
from mlcb_torch.streams.protocol import Stream, StreamInfo

# Targets are standardised, so a miss of three standard deviations is the worst score.
_SCORES: dict[str, scores.Score] = {
    "zero_one": scores.zero_one,
    "brier": scores.brier,
    "squared": scores.SquaredError(scale=3),
    "absolute": scores.AbsoluteError(scale=3),
}


def assemble(
    config: DictConfig, overrides: list[str], resume_from: Path | None, ranks: Ranks
) -> TrainingRun:
    """Raises if the configuration or the checkpoint will not do. Only the lead has the latter."""
    settings = TopLevelKeys.read(config)
    if settings.threads is not None:
        torch.set_num_threads(settings.threads)
    saved = None if resume_from is None else checkpoint.read(resume_from)
    experts: Mapping[str, Any] = {}
    if resume_from is not None and saved is not None:
        experts = checkpoint.SavedExperts(resume_from, saved["selector"].pop("experts"))
    saved = ranks.from_lead(saved)
    if ranks.count > 1 and config.stream.get("path") == "-":
        raise ValueError("Each rank reads the stream, so it cannot be a pipe. Give a file.")
    stream = _open_stream(config, settings)
    options = settings.loop_options(stream.info)
    horizon = options.limits.length if saved is None else saved["identity"]["horizon"]
    _fill_in(config, stream.info, settings.horizon or horizon)
    machine = {"device": settings.device, "threads": torch.get_num_threads()}
    origin = Origin(identity=identity(config), machine=machine, overrides=overrides)
    if saved is not None:
        check_same_run(saved, origin["identity"])
    selector, score = _selector_and_score(config, settings, stream.info, ranks)
    seed_all(derived_seed(settings.seed, "/rounds"))
    run = TrainingRun(
        selector,
        stream,
        score,
        options=options,
        origin=origin,
        ranks=ranks,
        uses_stream_score=settings.score is None,
    )
    if saved is not None:
        with blaming(f"Cannot resume from {resume_from or 'the checkpoint'}"):
            run.restore(saved, experts, resume_from)
    return run


def _open_stream(config: DictConfig, settings: TopLevelKeys) -> Stream:
    seed_all(derived_seed(settings.seed, "/stream"))
    spec = plain(config, "stream")
    stream = build(spec, batch_size=settings.batch_size, seed=settings.seed)
    if not isinstance(getattr(stream, "info", None), StreamInfo):
        raise ValueError(f"{spec['_target_']} is not a mlcb_torch.streams.protocol.Stream.")
    return stream


def _fill_in(config: DictConfig, info: StreamInfo, horizon: int | None) -> None:
    """Add what is known only once the stream is open, for the pool and scheduler to refer to."""
    with open_dict(config):
        config.horizon = horizon
        config.sizes = {
            "input_shape": list(info.input_shape),
            "features": math.prod(info.input_shape),
            "channels": info.input_shape[0] if info.input_shape else 1,
            "outputs": info.outputs,
        }


def _selector_and_score(
    config: DictConfig, settings: TopLevelKeys, info: StreamInfo, ranks: Ranks
) -> tuple[Selector, scores.Score]:
    with blaming("scheduler"):
        scheduler = build(plain(config, "scheduler"), seed=settings.seed, horizon=config.horizon)
    with blaming("score"):
        score = _score(settings.score, info, getattr(scheduler, "bounded", True))
    builders = expert_builders(plain(config, "pool"), settings, info)
    selector = ranks.new_selector(
        builders, settings.budget, scheduler=scheduler, score=score, blend=_blend(settings, info)
    )
    return selector, score


def _score(spec: Any, info: StreamInfo, bounded: bool) -> scores.Score:
    regression = info.task == "regression"
    if spec is None:
        if info.score is not None:
            return info.score
        spec = "squared" if regression else "zero_one"
    if not isinstance(spec, str) or "." in spec:
        return build_function(spec)
    if (score := _SCORES.get(spec)) is None:
        raise ValueError(f"There is no score {spec}. {suggestion(spec, _SCORES)}")
    if regression != isinstance(score, scores.ScaledError):
        raise ValueError(f"{spec} does not suit this stream, whose task is {info.task}.")
    return replace(score, clip=bounded) if isinstance(score, scores.ScaledError) else score


def _blend(settings: TopLevelKeys, info: StreamInfo) -> Blend | None:
    if settings.blend is None or settings.blend is False:
        return None
    if info.task == "bandit":
        raise ValueError("blend needs a stream for classification or regression.")
    if settings.blend == "stacked":
        if info.task == "regression":
            raise ValueError("blend=stacked is for classification. Try blend=4.")
        blend = StackedBlend()
        blend.check_classes(info.outputs)
        return blend
    if isinstance(settings.blend, str):
        raise ValueError(f"blend must be a whole number or stacked, got {settings.blend!r}.")
    if settings.blend is True:
        return Blend(loss=task_loss(info))
    return Blend(whole_number("blend", settings.blend), loss=task_loss(info))
