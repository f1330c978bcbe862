"""The `mlcb` command."""

import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import hydra
from hydra.errors import ConfigCompositionException
from omegaconf import OmegaConf

from mlcb_torch.cli import _torchrun
from mlcb_torch.cli._config import editions
from mlcb_torch.cli._config.arguments import for_hydra
from mlcb_torch.cli._config.errors import explain
from mlcb_torch.cli._job import JobFailed, run_job

__all__ = ["main"]

_FULL_ERROR = "HYDRA_FULL_ERROR"


def main(argv: Sequence[str] | None = None) -> None:
    """Run with these arguments, or the process's. A failure ends in `SystemExit`."""
    wants_traceback = os.environ.get(_FULL_ERROR) == "1"
    argv = sys.argv[1:] if argv is None else argv
    if "--version" in argv:  # Hydra would answer with its own.
        print(_versions())
        return
    OmegaConf.register_new_resolver("mlcb.resumed_or", _resumed_or, replace=True)
    try:
        first, arguments = for_hydra(argv)
        with _as_process_arguments(arguments + _torchrun.overrides(arguments)):
            _run_hydra(first)
    except KeyboardInterrupt:
        print("mlcb: interrupted.", file=sys.stderr)
        raise SystemExit(128 + signal.SIGINT) from None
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
                return hydra.main(str(first), "config", version_base="1.3")(run_job)()
        except ConfigCompositionException as misfit:
            misfits.append(misfit)
        except JobFailed as failed:
            raise failed.error from failed.__cause__
    raise misfits[0]


def _versions() -> str:
    try:
        own = version("mlcb-torch")
    except PackageNotFoundError:
        own = "(not installed)"
    return f"mlcb-torch {own} (torch {version('torch')}, Hydra {hydra.__version__})"


def _resumed_or(resume: object, new_folder: str) -> str:
    """Hydra creates the folder it is given, so a mistyped `resume` must not reach it."""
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
