"""What Hydra calls for a single run and for each job of a sweep."""

import logging
import os
import shlex
import shutil
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mlcb_torch._run import report
from mlcb_torch._run.folder import RunFolder, holds_run
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.signals import StopRequest
from mlcb_torch._run.training import TrainingRun
from mlcb_torch._storage.summary import Summary
from mlcb_torch.cli import _serve, _torchrun
from mlcb_torch.cli._config.assembly import assemble
from mlcb_torch.cli._config.errors import CommandError, JobFailed, explain
from mlcb_torch.cli._config.settings import plain, serve_keys
from mlcb_torch.cli._config.stream_keys import naming_stream_keys

_MAIN_KEYS = ("scheduler", "budget", "seed", "pool", "stream", "experiment", "batch_size")
_EXPORT = "best_model.*"
_READS_FILES = ("table", "image", "text")
"""The kinds of preprocessing with which `mlcb-predict` can turn a file into inputs."""

log = logging.getLogger("mlcb_torch")


def run_job(config: DictConfig) -> float | None:
    """Returns the served loss, which Hydra's sweepers minimise. A reward is negated in it."""
    hydra = HydraConfig.get()
    path = Path(hydra.runtime.output_dir)
    if hydra.runtime.cwd not in sys.path:  # Last, so that no file there hides a library.
        sys.path.append(hydra.runtime.cwd)
    try:
        with _torchrun.joined(config.get("device")) as ranks, naming_stream_keys(config):
            serve = serve_keys(config)
            if serve is not None and (ranks.count > 1 or hydra.mode == RunMode.MULTIRUN):
                raise ValueError("serve.port is for one run in one process: no -m, no torchrun.")
            if not ranks.leads:
                _follow(config, hydra, ranks)
                return None
            listening = nullcontext() if serve is None else _serve.listening(serve)
            with RunFolder(path) as folder, listening as server:
                return _lead(folder, config, hydra, ranks, server)
    except Exception as cause:
        error = CommandError(explain(cause))
        if hydra.mode == RunMode.MULTIRUN:  # Hydra reports the first failure only, at the end.
            log.error(error := CommandError(f"Job {hydra.job.num} failed: {error}"))
        elif not hydra.callbacks:  # They must hear of the failure from Hydra.
            raise JobFailed(error) from cause
        raise error from cause
    finally:
        if path.parent.parent == Path(hydra.runtime.cwd, "outputs"):
            with suppress(OSError):
                path.rmdir()  # If empty: Hydra makes it before anything has been checked.


def _lead(
    folder: RunFolder, config: DictConfig, hydra: Any, ranks: Ranks, server: _serve.Server | None
) -> float | None:
    checkpoint = folder.checkpoint_to_resume(_resume_path(config, folder.path, hydra))
    overrides = [text for text in hydra.overrides.task if not text.startswith("resume=")]
    run, resolved = assemble(config, hydra, ranks, ranks.from_lead(folder.path), checkpoint)
    if server is not None:
        server.check(run.stream.preprocessing())
    if run.serving is not None and checkpoint and not checkpoint.parent.samefile(folder.path):
        raise ValueError(
            "That run has served, so its journal of labels is beside its checkpoint. Resume it in "
            "its own folder, or copy the whole folder and resume the copy."
        )
    shown = _relative(folder.path)
    with StopRequest() as stop:
        own = {"hydra": OmegaConf.to_container(hydra, enum_to_str=True)}
        folder.accept({"config": resolved, "overrides": overrides, "hydra": own}, checkpoint)
        _torchrun.remember(folder.path)
        with run.writing_to(folder.path):
            if run.serving is None:
                winner = run.train(stop)
                summary = _show(run.write_results(winner, finished=stop.signal is None))
            elif server is None:
                log.warning("This run has served, so it trains no more. Add serve.port to serve.")
            if server is not None and stop.signal is None:
                _serve_until_stopped(run, server, folder.path, stop)
            if run.serving is not None:
                summary = _show(run.write_results(run.leader(), finished=True))
            run.finish_charts(_hparams(resolved, hydra), summary)
        print(f"Run folder: {shown}")
        if stop.signal is not None:
            print(f"Stopped and saved. To carry on: {_resume_command(overrides, shown, hydra)}")
        elif run.stream.preprocessing()["kind"] in _READS_FILES and any(folder.path.glob(_EXPORT)):
            print(f"Predict: {_command('mlcb-predict')} {shlex.quote(shown)} NEW_DATA")
        print(f"Charts: {_command('tensorboard')} --logdir {shlex.quote(shown)}", flush=True)
    if stop.signal is not None and run.serving is None:  # A signal is how serving ends well.
        raise SystemExit(128 + stop.signal)
    return summary["served_loss"]


def _serve_until_stopped(
    run: TrainingRun, server: _serve.Server, folder: Path, stop: StopRequest
) -> None:
    run.count_live_rounds()
    server.serve(
        run.selector,
        run.stream.preprocessing(),
        folder,
        state=run.serving,
        save=run.save,
        checkpoint_seconds=run.checkpoints.seconds,
        stop=stop,
    )


def _show(summary: Summary) -> Summary:
    print(f"\n{report.leaderboard(summary)}", flush=True)
    if summary["beats_constant"] is False:
        log.warning(report.no_better_than_constant(summary))
    return summary


def _follow(config: DictConfig, hydra: Any, ranks: Ranks) -> None:
    log.setLevel(logging.ERROR)  # The lead says the same.
    run, _ = assemble(config, hydra, ranks, folder := ranks.from_lead(None), None)
    with StopRequest() as stop:
        _torchrun.remember(folder)
        run.train(stop)


def _resume_path(config: DictConfig, own: Path, hydra: Any) -> Path | None:
    is_requeued = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    if (resume := plain(config, "resume")) == "auto" or (is_requeued and holds_run(own)):
        return own if holds_run(own) else None
    if isinstance(resume, bool) or resume == "":
        raise ValueError(f"resume must be a run's folder, auto or null, got {resume!r}.")
    return None if resume is None else Path(hydra.runtime.cwd) / Path(str(resume)).expanduser()


def _hparams(config: dict[str, Any], hydra: Any) -> dict[str, Any]:
    """What the command line set, then the main keys: TensorBoard opens with the first five.

    It takes its columns from any one run, so a key that was set stays even if it is null here.
    """
    choices = hydra.runtime.choices
    found: dict[str, Any] = {}
    given = [text.partition("=")[0].lstrip("+~") for text in hydra.overrides.task]
    for key in (*given, *_MAIN_KEYS):
        if key in choices:
            found[key] = choices[key]
        elif key not in ("resume", "progress"):
            value: Any = config
            for part in key.split("."):
                value = value.get(part) if isinstance(value, dict) else None
            found[key] = value if isinstance(value, int | float | None) else str(value)
    return {key: value for key, value in found.items() if value is not None or key in given}


def _resume_command(overrides: list[str], folder: str, hydra: Any) -> str:
    sources = {source.provider: source.path for source in hydra.runtime.config_sources}
    own = ["--config-dir", _relative(Path(sources["main"]))] if "command-line" in sources else []
    if hydra.job.config_name != "config":
        own += ["--config-name", hydra.job.config_name]
    is_bare = folder.isascii() and all(c.isalnum() or c in "/._-" for c in folder)
    resume = f"resume={folder if is_bare else repr(folder)}"
    return f"{_command('mlcb')} {shlex.join([*own, *overrides, resume])}"


def _command(name: str) -> str:
    """As it must be typed: it is not on the PATH if its environment is not activated."""
    beside = shutil.which(name, path=Path(sys.executable).parent)
    return name if beside is None or shutil.which(name) else shlex.quote(_relative(Path(beside)))


def _relative(path: Path) -> str:
    start = HydraConfig.get().runtime.cwd
    return os.path.relpath(path, start) if path.is_relative_to(start) else str(path)
