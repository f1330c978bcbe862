"""TensorBoard's event files, written so that they can be wound back to a checkpoint.

`SummaryWriter` would start a thread for each run and take its checksums in pure Python, which
costs more than everything else that the logger does.
"""

import contextlib
import logging
import os
import struct
import time
from pathlib import Path

import google_crc32c
from tensorboard.compat.proto.event_pb2 import Event, SessionLog

from mlcb_torch.tracking._state import EventFiles

log = logging.getLogger("mlcb_torch")

MAIN_RUN = "."
OVERLAY = "experts"
"""The folder of the experts' own runs."""
_APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)


class EventFolder:
    """One unbuffered file for each TensorBoard run, which is a folder under `root`.

    The files' names end in a token that a resumed run inherits. No other file is ever touched.
    """

    def __init__(self, root: Path, first_step: int, files: EventFiles) -> None:
        self._root = root
        self._first_step = first_step
        self._ending = f".mlcb-{files.token}"
        if files.sizes:
            files.sizes = self._wind_back(files.sizes)
        self._sizes = files.sizes
        self._open: dict[str, tuple[str, int]] = {}
        """By run: the file's path under `root`, and its descriptor."""
        self._warned = False
        self._begin(MAIN_RUN)

    def write(self, run: str, event: Event) -> None:
        """Append the event, or drop it with one warning: a full disk must not stop training."""
        try:
            if run not in self._open:
                self._begin(run)
            self._append(run, event)
        except OSError as error:
            if not self._warned:
                log.warning("TensorBoard events are being lost in %s: %s", self._root, error)
            self._warned = True

    def restart(self, first_step: int) -> None:
        """Have TensorBoard forget what was written from this step on."""
        self._first_step = first_step
        for run in self._open:
            self.write(run, self._purge())

    def close(self) -> None:
        while self._open:
            os.close(self._open.popitem()[1][1])

    def _wind_back(self, sizes: dict[str, int]) -> dict[str, int]:
        """Undo what was written after the checkpoint.

        A purge event would not do: TensorBoard's fast loader ignores it, and only replaces the
        points of those tags that are written again.
        """
        kept = {}
        pattern = "events.out.tfevents.*"
        for path in [*self._root.glob(pattern), *self._root.glob(f"{OVERLAY}/*/{pattern}")]:
            if not path.name.endswith(self._ending) or path.is_symlink():
                continue
            if (name := path.relative_to(self._root).as_posix()) in sizes:
                kept[name] = min(sizes[name], path.stat().st_size)
                os.truncate(path, kept[name])
            else:
                path.unlink()
        return kept

    def _begin(self, run: str) -> None:
        folder = self._root / run
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads a folder's files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        file = f"events.out.tfevents.{seconds}.{nanoseconds:09d}{self._ending}"
        name = file if run == MAIN_RUN else f"{run}/{file}"
        self._open[run] = name, os.open(folder / file, _APPEND, 0o666)
        self._sizes.setdefault(name, 0)
        self._append(run, Event(file_version="brain.Event:2"))
        self._append(run, self._purge())

    def _purge(self) -> Event:
        return Event(step=self._first_step, session_log=SessionLog(status=SessionLog.START))

    def _append(self, run: str, event: Event) -> None:
        name, descriptor = self._open[run]
        event.wall_time = time.time()
        data = event.SerializeToString()
        length = struct.pack("<Q", len(data))
        record = length + _checksum(length) + data + _checksum(data)
        if os.write(descriptor, record) < len(record):
            # Readers stop at a torn record, which would hide all that follows it.
            with contextlib.suppress(OSError):
                os.ftruncate(descriptor, self._sizes[name])
            raise OSError("no space is left on the device")
        self._sizes[name] += len(record)


def _checksum(data: bytes) -> bytes:
    """The masked CRC-32C of the TFRecord format."""
    crc = google_crc32c.value(data)
    return struct.pack("<I", (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)
