"""Texts as they are written, in place of a table's features, for models that read text."""

import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np


def joined(columns: Sequence[np.ndarray]) -> list[str]:
    """One text of each row's cells, such as a title and a body."""
    return ["\n\n".join(filter(None, cells)) for cells in zip(*columns, strict=True)]


class RawTexts:
    """Stands in for `Features`. The texts wait in a temporary file, and a record says where."""

    record_width = 2
    width = 1024
    """About how many inputs a text weighs, by which blocks of examples are sized."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._size = names, 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def describe(self) -> list[dict[str, Any]]:
        return [{"name": name, "kind": "raw_text"} for name in self._names]

    def records(self, values: Sequence[np.ndarray]) -> np.ndarray:
        texts = [text.encode(errors="replace") for text in joined(values)]
        lengths = np.array([len(text) for text in texts], dtype=np.int64)
        starts = self._size + lengths.cumsum() - lengths
        self._file.seek(self._size)
        self._size += self._file.write(b"".join(texts))
        return np.column_stack([starts, lengths]).astype(np.float64)

    def encode(self, records: np.ndarray) -> np.ndarray:
        texts = np.empty(len(records), dtype=object)
        for index, (start, length) in enumerate(records.astype(np.int64).tolist()):
            self._file.seek(start)
            texts[index] = self._file.read(length).decode()
        return texts
