"""A run's folder: who may write to it, and how."""

import errno
import logging
import os
import shutil
import sys
from collections.abc import Mapping
from contextlib import suppress
from logging.handlers import MemoryHandler
from pathlib import Path
from typing import Any

import yaml

from mlcb_torch._storage.files import replacing

CHECKPOINT, SUMMARY, PICTURE, LOG = "checkpoint.pt", "summary.json", "run.png", "mlcb.log"
CONFIGS = ".hydra"
_EVENTS = "events.out.tfevents.*"
_EVENTS_WITHOUT_POINTS = 1024
"""The most bytes that event files hold before the first round."""

log = logging.getLogger("mlcb_torch")


class RunFolder:
    """Stays as it was found until `accept`, so that a refused run leaves no trace."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._marked = False
        self._lock: int | None = None
        self._log = MemoryHandler(capacity=1)  # It keeps all records while it has no target.

    def __enter__(self) -> "RunFolder":
        self._take_lock()
        logging.getLogger().addHandler(self._log)
        return self

    def __exit__(self, *failure: object) -> None:
        logging.getLogger().removeHandler(self._log)
        file = self._log.target
        with suppress(OSError):
            self._log.close()
            if file is not None:
                file.close()
        with suppress(OSError):
            if self._marked:
                (self.path / CONFIGS).rmdir()
        if self._lock is not None:
            os.close(self._lock)

    def checkpoint_to_resume(self, resume: Path | None) -> Path | None:
        """The checkpoint to start from, if any. `resume` is a run's folder or its checkpoint."""
        if resume is not None and resume.is_file():
            source, checkpoint = resume.parent, resume
        else:
            source = resume or self.path
            checkpoint = source / CHECKPOINT
        if not source.is_dir():
            raise FileNotFoundError(f"There is no folder {source} to resume from.")
        if (resume is None or not source.samefile(self.path)) and holds_run(self.path):
            raise FileExistsError(
                f"{self.path} already holds a run. Add resume=auto to carry it on, or choose "
                "another folder."
            )
        if resume is not None and checkpoint.is_file():
            return checkpoint
        if resume is not None:
            events = sum(path.stat().st_size for path in source.glob(_EVENTS))
            had_begun = holds_run(source) or events > _EVENTS_WITHOUT_POINTS
            if had_begun or not (source / CONFIGS).is_dir():
                raise FileNotFoundError(
                    f"{source} has no {CHECKPOINT} to resume from. Give the folder of one run."
                )
            log.warning("That run was stopped before its first round, so it starts from there.")
        # From here on the folder can be told from any other, should the process be killed.
        self._marked = not (self.path / CONFIGS).exists()
        (self.path / CONFIGS).mkdir(exist_ok=True)
        return None

    def accept(self, configs: Mapping[str, Any], checkpoint: Path | None) -> None:
        """Write the configuration, start the log, and bring the curves from another folder."""
        (self.path / CONFIGS).mkdir(exist_ok=True)
        for name, content in configs.items():
            with replacing(self.path / CONFIGS / f"{name}.yaml") as file:
                yaml.safe_dump(content, file, encoding="utf-8", allow_unicode=True, sort_keys=False)
        if checkpoint is not None and not checkpoint.parent.samefile(self.path):
            source = checkpoint.parent
            for events in [*source.glob(_EVENTS), *source.glob(f"experts/*/{_EVENTS}")]:
                copy = self.path / events.relative_to(source)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(events, copy)
        if any(_writes_to(other, self.path / LOG) for other in logging.getLogger().handlers):
            self._log.setTarget(logging.NullHandler())  # Hydra's own logging has the same file.
            return
        handler = _QuietFileHandler(self.path / LOG, encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._log.setTarget(handler)
        self._log.flush()

    def _take_lock(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        self._lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno == errno.EWOULDBLOCK:  # Any other error: the file system has no locks.
                os.close(self._lock)
                raise OSError(f"Another mlcb is running in {self.path}. Stop it first.") from None


def holds_run(folder: Path) -> bool:
    return (folder / CHECKPOINT).exists() or (folder / SUMMARY).exists()


def _writes_to(handler: logging.Handler, path: Path) -> bool:
    return isinstance(handler, logging.FileHandler) and Path(handler.baseFilename) == path


class _QuietFileHandler(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the checkpoint, not by a traceback for each line."""
