"""From the command line to Hydra's jobs, and from their failures to short messages."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.errors import ConfigCompositionException
from omegaconf import DictConfig, OmegaConf

from mlcb_torch.cli._config import editions
from mlcb_torch.cli._config.arguments import for_hydra
from mlcb_torch.cli._config.errors import JobFailed, explain

_FULL_ERROR = "HYDRA_FULL_ERROR"


def launch(argv: Sequence[str]) -> None:
    wants_traceback = os.environ.get(_FULL_ERROR) == "1"
    OmegaConf.register_new_resolver("mlcb.resumed_or", _resumed_or, replace=True)
    try:
        first, arguments = for_hydra(argv)
        if "TORCHELASTIC_RUN_ID" in os.environ:
            from mlcb_torch.cli import _torchrun

            arguments += _torchrun.overrides(arguments)
        with _as_process_arguments(arguments):
            _run_hydra(first)
    except Exception as error:
        if wants_traceback:
            raise
        print(f"mlcb: error: {explain(error)}", file=sys.stderr)
        raise SystemExit(1) from None


def _run_hydra(first: Path) -> None:
    """Overrides that today's config files do not fit may be meant for earlier ones."""
    misfits = []
    for edition in editions.NEWEST_FIRST:
        try:
            with editions.searching(edition):
                return hydra.main(str(first), "config", version_base="1.3")(_run_job)()
        except ConfigCompositionException as misfit:
            misfits.append(misfit)
        except JobFailed as failed:
            raise failed.error from failed.__cause__
    raise misfits[0]


def _run_job(config: DictConfig) -> float | None:
    from mlcb_torch.cli._job import run_job  # Only now, as --cfg and a slip need no torch.

    return run_job(config)


def _resumed_or(resume: object, new_folder: str, port: object = None) -> str:
    """Hydra creates the folder it is given, so a mistyped `resume` must not reach it."""
    if resume == "auto" and port is not None:  # The same command must find its service again.
        return f"outputs/serve-{port}"
    resumed = Path(str(resume)).expanduser()
    return str(resumed) if resume not in (None, "auto", "") and resumed.is_dir() else new_folder


@contextmanager
def _as_process_arguments(arguments: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and prints tracebacks itself unless it is told to raise."""
    argv, full_error = sys.argv, os.environ.get(_FULL_ERROR)
    sys.argv, os.environ[_FULL_ERROR] = ["mlcb", *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ[_FULL_ERROR]
        else:
            os.environ[_FULL_ERROR] = full_error
