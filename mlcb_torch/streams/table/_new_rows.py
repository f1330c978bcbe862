"""A new table, encoded as the one that a model was trained on."""

import os
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from io import BytesIO
from itertools import chain, islice
from typing import Any

import numpy as np

from mlcb_torch.streams.table._cells import CellReader, Words
from mlcb_torch.streams.table._features import Category, Features, column_from
from mlcb_torch.streams.table._rows import (
    Row,
    Spelling,
    chunks,
    find_column,
    fold,
    listed,
    log,
    shown,
)
from mlcb_torch.streams.table._table import Table

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 500_000
_BATCH_ROWS, _BATCH_INPUTS = 1024, 1 << 20


class NewRows:
    """Columns are found by name. The target and any others are passed over."""

    def __init__(
        self,
        path: str | os.PathLike[str] | BytesIO,
        preprocessing: Mapping[str, Any],
        spelling: Spelling,
    ) -> None:
        self._columns = [column_from(column) for column in preprocessing["columns"]]
        self._words = Words(frozenset(preprocessing["missing"]), preprocessing["match_case"])
        self._habits = preprocessing["habits"]
        unnamed = preprocessing["unnamed_columns"]
        if unnamed and spelling.header is None:
            spelling = replace(spelling, header=0)
        names = [column.name for column in self._columns]
        self.table = Table(path, spelling, names, sparse=True, fallback=self._habits["encoding"])
        if unnamed and self.table.delimiter:
            self._number_columns(unnamed, preprocessing["target"]["name"])
        self._positions = self._find(names)
        self._mentioned: set[str] = set()

    def batches(self) -> Iterator[tuple[list[Row], np.ndarray]]:
        """Every row with its inputs. Those of a row with a `problem` mean nothing."""
        rows = self._without_padding() if self.table.delimiter else self.table.rows()
        sample = list(islice(rows, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(self.table.names))))
        kinds = {p: column.kind for p, column in zip(self._positions, self._columns, strict=True)}
        whole = [row for row in sample if not row.problem]
        reader = CellReader(self.table, self._words, kinds, whole, self._habits)
        features = Features(self._columns, self._positions, reader)
        for chunk in chunks(chain(sample, rows), min(_BATCH_ROWS, _BATCH_INPUTS // features.width)):
            values = features.values(chunk)
            self._mention_surprises(chunk, values)
            yield chunk, features.encode(values)

    def _without_padding(self) -> Iterator[Row]:
        """Spreadsheets leave empty rows at the end. Elsewhere one stays, to keep rows aligned."""
        blank, empty_lines = [""] * len(self.table.names), array("Q")
        for row in self.table.rows():
            if row.is_empty and len(blank) > 1:
                empty_lines.append(row.line)
                continue
            yield from (Row(line, blank) for line in empty_lines)
            del empty_lines[:]
            yield row
        if empty_lines:
            log.warning(
                "%s: Left out: empty rows from line %d on.", self.table.name, empty_lines[0]
            )

    def _number_columns(self, count: int, target: str) -> None:
        numbers = [str(number) for number in range(1, count + 1)]
        if (found := len(self.table.names)) not in (count, count - 1):
            raise ValueError(
                f"{self.table.name} has {found} columns. The run's table had no column names, so "
                f"this one needs the same {count} in the same order, or {count - 1} without the "
                "target."
            )
        self.table.names = [n for n in numbers if found == count or n != target]

    def _find(self, names: Sequence[str]) -> list[int]:
        present = self.table.names
        # A column that has its exact name in the model cannot also stand in for another.
        spare = {fold(name) for name in set(present) - set(names)}
        if absent := [name for name in names if name not in present and fold(name) not in spare]:
            raise ValueError(
                f"{self.table.name} lacks the column(s) {listed(absent)}, which the model needs. "
                f"It has {listed(present, 30)}. Add them, empty if their values are unknown."
            )
        positions = [find_column(present, name) for name in names]
        for name in (present[position] for position in positions):
            if f"{name} (2)" in present and f"{name} (2)" not in names:
                log.warning(
                    "%s has two columns %s. The first is used.", self.table.name, shown(name)
                )
        return positions

    def _mention_surprises(self, rows: list[Row], values: np.ndarray) -> None:
        """Once for each column, as they may mean that the file is not what the user thinks."""
        whole = np.array([not row.problem for row in rows])
        for column, position, found in zip(self._columns, self._positions, values.T, strict=True):
            if isinstance(column, Category):
                odd, taken_as = found >= len(column.values), "an unknown category"
            else:
                odd, taken_as = np.isnan(found) & (not column.flag_missing), "the usual value"
            if column.name in self._mentioned or not (odd := odd & whole).any():
                continue
            self._mentioned.add(column.name)
            row = rows[odd.argmax()]
            log.warning(
                "%s: column %s has %s, unlike the run's warm-up rows. Such cells count as %s.",
                *(self.table.where(row), shown(column.name), shown(row.cells[position]), taken_as),
            )
