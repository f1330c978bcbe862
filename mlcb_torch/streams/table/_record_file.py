"""Records of fixed width in a temporary file, so that any order costs no memory."""

import tempfile
import weakref

import numpy as np

_MOST_IN_MEMORY = 1 << 21
"""Up to so many numbers are read once and kept, which saves a read for each row."""


class RecordFile:
    def __init__(self, width: int) -> None:
        self._width, self._rows = width, 0
        self._kept = np.empty((0, width))
        # Read, not mapped: the pages of a mapped file count as the process's memory.
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._rows

    def append(self, records: np.ndarray) -> None:
        data = memoryview(records.astype(np.float64, copy=False).tobytes())
        self._file.seek(8 * self._width * self._rows)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise OSError(
                f"The table's working copy cannot be written in {tempfile.gettempdir()}: "
                f"{error.strerror}. Set TMPDIR to a folder with room for 8 bytes a cell."
            ) from None
        self._rows += len(records)

    def take(self, indices: np.ndarray) -> np.ndarray:
        if self._rows * self._width > _MOST_IN_MEMORY:
            return self._read(indices)
        if len(self._kept) < self._rows:
            self._kept = self._read(np.arange(self._rows))
        return self._kept[indices]

    def _read(self, indices: np.ndarray) -> np.ndarray:
        records = np.empty((len(indices), self._width))
        for record, index in zip(records, indices.tolist(), strict=True):
            self._file.seek(8 * self._width * index)
            self._file.readinto(record.data)
        return records
