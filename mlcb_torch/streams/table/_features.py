"""From cells to a model's inputs, in two steps: one value per column, then the inputs.

The values are what is kept on disk, as they are far fewer than the one-hot inputs. A change to
the encoding is a change to the export's format.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mlcb_torch.streams.table._cells import CellReader, Words
from mlcb_torch.streams.table._rows import Row

LINEAR_WITHIN = 3.0
"""Standard scores beyond this grow logarithmically, so that an outlier cannot wreck a model."""


@dataclass(frozen=True)
class Measure:
    """A number, or a date in seconds. Inputs: its standard score, a gap flag, then its cycles."""

    name: str
    kind: str
    centre: float
    scale: float
    flag_missing: bool
    periods: Sequence[float] = ()

    @property
    def width(self) -> int:
        return 1 + self.flag_missing + 2 * len(self.periods)

    def encode(self, values: np.ndarray, inputs: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            score = np.nan_to_num((values - self.centre) / self.scale)
        linear = score.clip(-LINEAR_WITHIN, LINEAR_WITHIN)
        inputs[:, 0] = linear + np.sign(score) * np.log1p(np.abs(score - linear))
        if self.flag_missing:
            inputs[:, 1] = np.isnan(values)
        for index, period in enumerate(self.periods):
            angle = 2 * np.pi * (values % period) / period
            first = 1 + self.flag_missing + 2 * index
            inputs[:, first : first + 2] = np.nan_to_num([np.sin(angle), np.cos(angle)]).T


@dataclass(frozen=True)
class Category:
    """One-hot. A value that the warm-up lacked is hashed to a spare slot, so it can be learned."""

    name: str
    kind: str
    values: Sequence[str]
    spare: int

    @property
    def width(self) -> int:
        return len(self.values) + self.spare

    @cached_property
    def _slots(self) -> dict[str, int]:
        return {value: slot for slot, value in enumerate(self.values)}

    def slots(self, cells: Sequence[str], words: Words) -> list[int]:
        found = {text: self._slot(words.key(text)) for text in set(cells)}
        return [found[text] for text in cells]

    def _slot(self, key: str) -> int:
        if key in self._slots:
            return self._slots[key]
        return len(self.values) + zlib.crc32(key.encode()) % self.spare

    def encode(self, values: np.ndarray, inputs: np.ndarray) -> None:
        inputs[np.arange(len(values)), values.astype(np.intp)] = 1


Column = Measure | Category


def describe(column: Column) -> dict[str, Any]:
    fields = asdict(column)
    return {key: list(v) if isinstance(v, tuple) else v for key, v in fields.items()}


def column_from(description: Mapping[str, Any]) -> Column:
    return Category(**description) if description["kind"] == "category" else Measure(**description)


class Features:
    """Columns, and where a particular file has them."""

    def __init__(
        self, columns: Sequence[Column], positions: Sequence[int], reader: CellReader
    ) -> None:
        self.columns, self._positions, self._reader = columns, positions, reader
        self.width = sum(column.width for column in columns)

    def values(self, rows: list[Row]) -> np.ndarray:
        """One value per column. A row that cannot be read is replaced by one that says why."""
        values = np.zeros((len(rows), len(self.columns)))
        whole = [index for index, row in enumerate(rows) if not row.problem]
        if not whole:
            return values
        cells_at = list(zip(*(rows[index].cells for index in whole), strict=True))
        read = np.empty((len(self.columns), len(whole)))
        for place, (column, position) in enumerate(zip(self.columns, self._positions, strict=True)):
            cells = cells_at[position]
            if isinstance(column, Category):
                read[place] = column.slots(cells, self._reader.words)
                continue
            parse = self._reader.numbers if column.kind == "number" else self._reader.dates
            read[place], unreadable = parse(position, cells)
            for index in unreadable:
                problem = self._reader.complaint(position, column.kind, cells[index])
                hint = "put the word in stream.missing or the column in stream.categorical"
                rows[whole[index]] = rows[whole[index]]._replace(problem=problem, hint=hint)
        values[whole] = read.T
        return values

    def encode(self, values: np.ndarray) -> np.ndarray:
        inputs = np.zeros((len(values), self.width), dtype=np.float32)
        start = 0
        for place, column in enumerate(self.columns):
            column.encode(values[:, place], inputs[:, start : start + column.width])
            start += column.width
        return inputs
