"""TensorBoard's event files, written so that they can be wound back to a checkpoint.

`SummaryWriter` would start a thread for each run and take its checksums in pure Python, which
costs more than everything else that the logger does.
"""

import logging
import struct
import time

import google_crc32c
from tensorboard.compat.proto.event_pb2 import Event, SessionLog

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._storage.logger_state import EventFiles
from mlcb_torch.tracking._folders import Location, open_storage

log = logging.getLogger("mlcb_torch")

MAIN_RUN = "."
OVERLAY = "experts"
"""The folder of the experts' own runs."""


class EventFolder:
    """One file for each TensorBoard run, which is a folder under `root`.

    The files' names end in a token that a resumed run inherits. No other file is ever touched.
    """

    def __init__(self, root: Location, first_step: int, files: EventFiles) -> None:
        self._root, self._storage = root, open_storage(root)
        self._ending = f".mlcb-{files.token}"
        self._files = files
        if files.sizes:
            self._wind_back()
        self._names: dict[str, str] = {}
        """By run, the file that is being written."""
        self._warned = False
        self._begin(MAIN_RUN, first_step)
        self._storage.flush()  # A folder that cannot be written is an error now, not a warning.

    def write(self, run: str, event: Event) -> None:
        """Append the event, or drop it with one warning: a full disk must not stop training."""
        try:
            self._append(self._names.get(run) or self._begin(run, event.step), event)
        except OSError as error:
            self._warn(error)

    def end(self, run: str) -> None:
        """Stop keeping track of a run's files. Writing to the run again begins another."""
        sizes = self._files.sizes
        for name in [name for name in sizes if name.rpartition("/")[0] == run]:
            del sizes[name]
        try:
            if run in self._names:
                self._storage.release(self._names.pop(run))
        except OSError as error:
            self._warn(error)

    def flush(self, *, can_wait: bool = False) -> None:
        try:
            self._storage.flush(can_wait=can_wait)
        except OSError as error:
            self._warn(error)

    def restart(self, first_step: int) -> None:
        """Have TensorBoard forget what was written from this step on."""
        for run in self._names:
            self.write(run, _purge(first_step))

    def close(self) -> None:
        self.flush()
        self._storage.close()

    def _wind_back(self) -> None:
        """Undo what was written after the checkpoint.

        A purge event would not do: TensorBoard's fast loader ignores it, and only replaces the
        points of those tags that are written again.
        """
        sizes, kept = self._files.sizes, {}
        for name in [*self._storage.files("", 0), *self._storage.files(OVERLAY, 1)]:
            if name.endswith(self._ending):
                if name in sizes:
                    kept[name] = self._storage.cut(name, sizes[name])
                elif name.rpartition("/")[2] > self._files.newest:
                    self._storage.delete(name)
        self._files.sizes = kept

    def _begin(self, run: str, first_step: int) -> str:
        # TensorBoard reads a folder's files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        file = f"events.out.tfevents.{seconds}.{nanoseconds:09d}{self._ending}"
        name = file if run == MAIN_RUN else f"{run}/{file}"
        self._storage.append(name, b"")
        self._names[run], self._files.sizes[name] = name, 0
        self._files.newest = max(self._files.newest, file)
        self._append(name, Event(file_version="brain.Event:2"))
        self._append(name, _purge(first_step))
        return name

    def _append(self, name: str, event: Event) -> None:
        event.wall_time = time.time()
        data = event.SerializeToString()
        length = struct.pack("<Q", len(data))
        record = length + _checksum(length) + data + _checksum(data)
        self._storage.append(name, record)
        self._files.sizes[name] += len(record)

    def _warn(self, error: OSError) -> None:
        reraise_interrupt(error)
        if not self._warned:
            log.warning("TensorBoard events are being lost in %s: %s", self._root, error)
        self._warned = True


def _purge(first_step: int) -> Event:
    return Event(step=first_step, session_log=SessionLog(status=SessionLog.START))


def _checksum(data: bytes) -> bytes:
    """The masked CRC-32C of the TFRecord format."""
    crc = google_crc32c.value(data)
    return struct.pack("<I", (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)
