"""From the configuration to a run that is ready to play. Nothing here stays in its folder."""

import contextlib
import logging
import math
import shlex
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf, open_dict
from torch import nn

from mlcb_torch import Expert, Selector, TorchExpert, scores
from mlcb_torch._common.seeding import derived_seed, seed_all
from mlcb_torch._run.drift_hint import DriftHint
from mlcb_torch._run.feed import Feed, Selection
from mlcb_torch._run.limits import Course, Limits
from mlcb_torch._run.loop import Checkpoints, Loop
from mlcb_torch._run.metric import Metric
from mlcb_torch._run.patience import Patience
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.training import TrainingRun
from mlcb_torch._run.validator import Validator
from mlcb_torch._storage import checkpoint
from mlcb_torch._storage.checkpoint import Checkpoint, Origin
from mlcb_torch.cli._config import editions, networks, pools
from mlcb_torch.cli._config.errors import blaming
from mlcb_torch.cli._config.experts import Pool, build_pool
from mlcb_torch.cli._config.identity import check_same_run, identity
from mlcb_torch.cli._config.serving import build_blend, build_score
from mlcb_torch.cli._config.settings import USUAL_BATCH_SIZE, TopLevelKeys, plain, serve_keys
from mlcb_torch.cli._config.specs import build, parameters_of
from mlcb_torch.distributed import DistributedSelector
from mlcb_torch.streams.protocol import Stream, StreamInfo

_ENDLESS_ROUNDS = 2000
_ONE_LABEL = ("table", "text", "image")
"""The kinds of preprocessing whose examples have one label each."""
_DEFAULT_RULE = (".MLCB", ".Drift", ".CurveForecast", ".LearningCurve")

log = logging.getLogger("mlcb_torch")


def assemble(
    config: DictConfig, hydra: Any, ranks: Ranks, folder: Path, resume_from: Path | None
) -> tuple[TrainingRun, dict[str, Any]]:
    """The run and its resolved configuration. Raises if that or the checkpoint will not do.

    Args:
        folder: The run's folder, in which `park=disk` keeps experts while the run lasts.
        resume_from: The checkpoint, if there is one. Only the lead is given it.
    """
    began = time.perf_counter()
    archive = None if resume_from is None else checkpoint.archive_at(resume_from)
    saved = None if archive is None else checkpoint.read(archive)
    experts: Mapping[str, Any] = {} if saved is None else saved["selector"].pop("experts")
    saved = ranks.from_lead(saved)
    edition = editions.in_use(hydra) if saved is None else saved["edition"]
    if saved is None and edition != editions.PRESENT:
        log.warning(
            "These settings fit only an earlier version's config files, so the run has that "
            "version's defaults. Without the keys that today's files lack, it would have today's."
        )
    config = editions.config_of(edition, config, hydra)
    _prepare_search(config, hydra, saved, ranks)
    overrides = [
        shlex.quote(text) for text in hydra.overrides.task if not text.startswith("resume=")
    ]
    # With hydra.job.chdir, the paths that the user gave still start where the command was typed.
    with contextlib.chdir(hydra.runtime.cwd):
        run = _build(config, edition, overrides, saved, ranks, folder, began)
    if saved is not None:
        with blaming(f"Cannot resume from {resume_from or 'the checkpoint'}"):
            run.restore(saved, experts, archive)
    resolved: Any = OmegaConf.to_container(config, resolve=True)
    return run, resolved


def _prepare_search(config: DictConfig, hydra: Any, saved: Checkpoint | None, ranks: Ranks) -> None:
    """A deadline makes a default pool its space, and a search has defaults of its own."""
    has_deadline = config.get("seconds") is not None and ranks.count == 1
    if has_deadline if saved is None else "space" in saved["identity"]["pool"]:
        pools.use_shipped_space(config, hydra.overrides.task)
    given = {text.partition("=")[0].lstrip("+") for text in hydra.overrides.task}
    is_default = hydra.job.config_name == "config" and given.isdisjoint({"budget", "experiment"})
    if is_default and OmegaConf.select(config, "pool.space") and config.get("budget") == 2:
        config.budget = 1  # On one device, a second slot would halve the leader's updates.


def _build(
    config: DictConfig,
    edition: int,
    overrides: list[str],
    saved: Checkpoint | None,
    ranks: Ranks,
    folder: Path,
    began: float,
) -> TrainingRun:
    settings = TopLevelKeys.read(config)
    if settings.threads is not None:
        torch.set_num_threads(settings.threads)
    if ranks.count > 1 and config.stream.get("path") == "-":
        raise ValueError("Each rank reads the stream, so it cannot be a pipe. Give a file.")
    # Up to edition 3, `auto` was one pass over any finite stream.
    may_repeat = settings.rounds == "auto" and settings.passes is None and edition > 3
    # Drift mode is for data that changes over time, which a further pass would turn back.
    may_repeat &= not (follows_drift := str(config.scheduler.get("_target_")).endswith(".Drift"))
    stream, chosen_batch_size = _open_stream(config, settings, saved, may_repeat)
    info, will_serve = stream.info, serve_keys(config) is not None
    limits, patience = _limits(settings, info), None
    horizon = limits.last_round if saved is None else saved["identity"]["horizon"]
    _fill_in(config, info, settings.horizon or horizon)
    if settings.seconds is not None and settings.rounds == "auto":
        limits = replace(limits, rounds=None, passes=None if may_repeat else limits.passes)
    elif may_repeat and getattr(stream, "can_repeat", False):
        limits, patience = replace(limits, passes=None), Patience(info, config.batch_size)
    if will_serve or (limits.last_round is None and settings.horizon is None and settings.seconds):
        _warn_of_schedules(config)
    origin = Origin(
        identity=identity(config),
        edition=edition,
        chosen_batch_size=chosen_batch_size,
        machine={"device": settings.device, "threads": torch.get_num_threads()},
        overrides=overrides,
    )
    if saved is not None:
        check_same_run(saved, origin["identity"])
    pool = build_pool(plain(config, "pool"), settings, info, stream.preprocessing(), edition)
    selector = _selector(config, settings, info, pool, edition, ranks, folder)
    seed_all(derived_seed(settings.seed, "/rounds"))
    goes_on = will_serve or follows_drift
    # Otherwise a run that is given more rounds equals one that had them from the start.
    is_planned = bool(settings.seconds or settings.horizon or pool.space) and not goes_on
    course = Course(replace(limits, is_planned=is_planned), began, ranks.from_lead)
    validator = _validator(selector, course, stream)
    loop = Loop(selector, course, validator, ranks, settings.progress)
    may_drift = not goes_on and config.stream.get("shuffle") is not True
    every = settings.checkpoint
    return TrainingRun(
        stream,
        loop,
        Feed(stream, loop, patience, DriftHint() if may_drift else None),
        checkpoints=Checkpoints(every.get("seconds") or math.inf, every.get("rounds")),
        origin=origin,
        rebuild=lambda name, params: _untrained_module(pool.rebuild(name, params)),
        uses_stream_score=settings.score is None and not selector.maximize,
    )


def _selector(
    config: DictConfig,
    settings: TopLevelKeys,
    info: StreamInfo,
    pool: Pool,
    edition: int,
    ranks: Ranks,
    folder: Path,
) -> Selector:
    spec, budget = plain(config, "scheduler"), settings.budget
    with blaming("scheduler"):
        scheduler = build(spec, seed=settings.seed, horizon=config.horizon)
    # Up to edition 4, the default rule was given clipped errors.
    clip = edition <= 4 and str((spec.get("bound") or spec).get("_target_")).endswith(_DEFAULT_RULE)
    with blaming("score"):
        score = build_score(settings.score, info, scheduler, clip)
    options: dict[str, Any] = {
        "scheduler": scheduler,
        "score": score,
        "blend": build_blend(settings, info),
        "park": folder if settings.park == "disk" else settings.park,
        "maximize": settings.maximize,
        "champion": None if settings.champion is None else str(settings.champion),
    }
    if ranks.count > 1:
        if pool.space is not None:
            raise ValueError("A space is searched in one process. Run it without torchrun.")
        return DistributedSelector(pool.builders, budget, **options)
    # Unless they are to be parked they are built now, so that a mistake shows before any round.
    experts = {name: make if settings.park else make() for name, make in pool.builders.items()}
    if pool.space is None:
        return Selector(experts, budget, **options)
    selector = Selector(pool.space, budget, **options)
    for name, expert in experts.items():
        selector.add(name, expert)
    return selector


def _untrained_module(expert: Expert) -> nn.Module:
    """Lazy layers cannot be exported before their first batch, but they can load weights."""
    if isinstance(expert, TorchExpert):
        tensors = (*expert.model.parameters(), *expert.model.buffers())
        if any(map(nn.parameter.is_lazy, tensors)):
            return expert.model.eval()
    return expert.export()


def _limits(settings: TopLevelKeys, info: StreamInfo) -> Limits:
    """With `rounds=auto` as it is without a deadline or patience."""
    rounds, passes = settings.rounds, settings.passes
    if not isinstance(rounds, int):
        rounds = _ENDLESS_ROUNDS if rounds == "auto" and info.endless else None
        passes = passes or 1
    return Limits(rounds, passes, settings.seconds, info.batches_per_pass, horizon=settings.horizon)


def _validator(selector: Selector, course: Course, stream: Stream) -> Validator:
    info = stream.info
    if not hasattr(stream, "selection") or info.task == "bandit":
        return Validator(selector, course, None)
    # On a few hundred rows, 0-1 error is too coarse to tell which weights are better.
    is_coarse = selector.score is scores.zero_one and stream.preprocessing()["kind"] in _ONE_LABEL
    metric = Metric(_mean_brier, maximize=False) if is_coarse else None
    # In file order a model knows the latest rows best, so only the end of a pass counts.
    stride = info.batches_per_pass if getattr(stream, "is_in_order", False) else None
    return Validator(selector, course, Selection(stream), metric, stride or 1)


def _mean_brier(outputs: Any, y: torch.Tensor) -> torch.Tensor:
    return scores.brier(outputs, y).mean()


def _warn_of_schedules(config: DictConfig) -> None:
    if "${horizon}" in OmegaConf.to_yaml(config.pool):
        log.warning(
            f"The pool plans its learning rates for {config.horizon} rounds, but this run may go "
            "on for longer at the last rate. Set horizon=, or take out the lr_scheduler."
        )


def _open_stream(
    config: DictConfig, settings: TopLevelKeys, saved: Checkpoint | None, may_repeat: bool
) -> tuple[Stream, int | None]:
    """The stream, and the batch size if it chose one, now or when the run began."""
    chosen = None if saved is None else saved["chosen_batch_size"]
    if is_auto := settings.batch_size == "auto":
        config.batch_size = chosen or USUAL_BATCH_SIZE
    offered = {"batch_size": config.batch_size, "seed": settings.seed}
    offered["target_in_x"] = networks.has_decoder(OmegaConf.to_container(config.pool))
    if may_choose := is_auto and may_repeat and saved is None:
        offered["many_passes"] = True
    seed_all(derived_seed(settings.seed, "/stream"))
    stream = build(spec := plain(config, "stream"), **offered)
    if not isinstance(getattr(stream, "info", None), StreamInfo):
        raise ValueError(f"{spec['_target_']} is not a mlcb_torch.streams.protocol.Stream.")
    if may_choose and "many_passes" in parameters_of(spec["_target_"]):
        config.batch_size = chosen = stream.batch_size
    return stream, chosen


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
