"""From the configuration to a run that is ready to play. Nothing here stays in its folder."""

import contextlib
import logging
import math
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf, open_dict

from mlcb_torch._common.seeding import derived_seed, seed_all
from mlcb_torch._run import checkpoint
from mlcb_torch._run.checkpoint import Checkpoint, Origin
from mlcb_torch._run.limits import Limits
from mlcb_torch._run.loop import LoopOptions
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.training import TrainingRun
from mlcb_torch.cli._config import editions
from mlcb_torch.cli._config.errors import blaming
from mlcb_torch.cli._config.experts import expert_builders
from mlcb_torch.cli._config.identity import check_same_run, identity
from mlcb_torch.cli._config.serving import build_blend, build_score
from mlcb_torch.cli._config.settings import USUAL_BATCH_SIZE, TopLevelKeys, plain
from mlcb_torch.cli._config.specs import build, parameters_of
from mlcb_torch.schedulers import Drift
from mlcb_torch.streams.protocol import Stream, StreamInfo

log = logging.getLogger("mlcb_torch")


def assemble(
    config: DictConfig, hydra: Any, ranks: Ranks, folder: Path, resume_from: Path | None
) -> tuple[TrainingRun, dict[str, Any]]:
    """The run and its resolved configuration. Raises if that or the checkpoint will not do.

    Args:
        folder: The run's folder, in which `park=disk` keeps experts while the run lasts.
        resume_from: The checkpoint, if there is one. Only the lead is given it.
    """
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
    overrides = [
        shlex.quote(text) for text in hydra.overrides.task if not text.startswith("resume=")
    ]
    # With hydra.job.chdir, the paths that the user gave still start where the command was typed.
    with contextlib.chdir(hydra.runtime.cwd):
        run = _build(config, edition, overrides, saved, ranks, folder)
    if saved is not None:
        with blaming(f"Cannot resume from {resume_from or 'the checkpoint'}"):
            run.restore(saved, experts, archive)
    resolved: Any = OmegaConf.to_container(config, resolve=True)
    return run, resolved


def _build(
    config: DictConfig,
    edition: int,
    overrides: list[str],
    saved: Checkpoint | None,
    ranks: Ranks,
    folder: Path,
) -> TrainingRun:
    settings = TopLevelKeys.read(config)
    if settings.threads is not None:
        torch.set_num_threads(settings.threads)
    if ranks.count > 1 and config.stream.get("path") == "-":
        raise ValueError("Each rank reads the stream, so it cannot be a pipe. Give a file.")
    # Up to edition 3, `auto` was one pass over any finite stream.
    may_repeat = settings.rounds == "auto" and settings.passes is None and edition > 3
    # Drift mode is for data that changes over time, which a further pass would turn back.
    may_repeat &= not str(config.scheduler.get("_target_")).endswith(".Drift")
    stream, chosen_batch_size = _open_stream(config, settings, saved, may_repeat)
    limits = Limits.of(settings.rounds, settings.passes, stream.info)
    horizon = limits.length if saved is None else saved["identity"]["horizon"]
    _fill_in(config, stream.info, settings.horizon or horizon)
    if may_repeat and getattr(stream, "can_repeat", False):
        limits = Limits(rounds=None, passes=None, length=None, while_gaining=True)
    origin = Origin(
        identity=identity(config),
        edition=edition,
        chosen_batch_size=chosen_batch_size,
        machine={"device": settings.device, "threads": torch.get_num_threads()},
        overrides=overrides,
    )
    if saved is not None:
        check_same_run(saved, origin["identity"])
    with blaming("scheduler"):
        scheduler = build(plain(config, "scheduler"), seed=settings.seed, horizon=config.horizon)
    with blaming("score"):
        score = build_score(settings.score, stream.info, scheduler)
    builders = expert_builders(
        plain(config, "pool"), settings, stream.info, stream.preprocessing(), edition
    )
    selector = ranks.new_selector(
        builders,
        settings.budget,
        scheduler=scheduler,
        score=score,
        blend=build_blend(settings, stream.info),
        park=folder if settings.park == "disk" else settings.park,
    )
    seed_all(derived_seed(settings.seed, "/rounds"))
    is_shuffled = config.stream.get("shuffle") is True
    options = LoopOptions(
        limits=limits,
        checkpoint_seconds=settings.checkpoint.get("seconds") or math.inf,
        checkpoint_rounds=settings.checkpoint.get("rounds"),
        show_progress=settings.progress,
        watch_for_drift=not (is_shuffled or isinstance(scheduler, Drift)),
    )
    return TrainingRun(
        selector,
        stream,
        options=options,
        origin=origin,
        ranks=ranks,
        uses_stream_score=settings.score is None,
    )


def _open_stream(
    config: DictConfig, settings: TopLevelKeys, saved: Checkpoint | None, may_repeat: bool
) -> tuple[Stream, int | None]:
    """The stream, and the batch size if it chose one, now or when the run began."""
    chosen = None if saved is None else saved["chosen_batch_size"]
    if is_auto := settings.batch_size == "auto":
        config.batch_size = chosen or USUAL_BATCH_SIZE
    offered = {"batch_size": config.batch_size, "seed": settings.seed}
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
