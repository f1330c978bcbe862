"""A new table, encoded as the one that a model was trained on."""

import json
import os
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from io import BytesIO
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlcb_torch.streams.table._encode.features import Features
from mlcb_torch.streams.table._encode.raw_texts import joined
from mlcb_torch.streams.table._infer.cells import CellParser, TextRules
from mlcb_torch.streams.table._read.table import Source, Table
from mlcb_torch.streams.table._rows import (
    FileFormat,
    Request,
    TableRow,
    chunks,
    fold,
    listed,
    log,
    shown,
)

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 500_000
_BATCH_ROWS, _BATCH_INPUTS = 1024, 1 << 20
_BATCH_TEXTS = 32
_EXPLAINED_COLUMNS = 5

Data = str | os.PathLike[str] | Iterable[Mapping[str, Any]]


class EncodedRows(NamedTuple):
    """A batch of inputs. Those of a row that has a problem mean nothing."""

    x: Tensor | list[str]
    kept: list[dict[str, str]]
    places: list[str]
    problems: list[str | None]


def encode_rows(
    data: Data, preprocessing: Mapping[str, Any], *, keep: Sequence[str] = (), **file_format: Any
) -> Iterator[EncodedRows]:
    """New rows as the inputs of a model that was trained on a table, in order and in batches.

    Args:
        data: A path ("-" for standard input), or rows as dicts. Columns are found by name.
        preprocessing: What the training stream's `preprocessing` returned.
        keep: Columns whose text is copied to `kept`.
        file_format: How the file is written, as for `TableStream`: `encoding`, `sheet` and so on.
    """
    if (source := _source(data)) is None:
        return
    columns = preprocessing["columns"]
    names = [column["name"] for column in columns]
    given = FileFormat(**file_format, version=preprocessing.get("edition", 1))
    with closing(_open(source, preprocessing, names, given)) as table:
        positions, kept = _find(table, names), {name: table.position(name) for name in keep}
        rows = _without_padding(table)
        sample = list(islice(rows, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(table.names))))
        parser = CellParser(
            table,
            TextRules(frozenset(preprocessing["missing"]), preprocessing["match_case"]),
            {p: column["kind"] for p, column in zip(positions, columns, strict=True)},
            [row for row in sample if not row.problem],
            preprocessing["habits"],
        )
        rows = chain(sample, rows)
        if preprocessing["kind"] == "text":
            for chunk in chunks(rows, _BATCH_TEXTS):
                yield _batch(table, chunk, joined(parser.values(chunk, positions)), kept)
            return
        features = Features.from_description(columns)
        surprises = _Surprises(table, features, positions)
        for chunk in chunks(rows, min(_BATCH_ROWS, _BATCH_INPUTS // features.width)):
            records = features.records(parser.values(chunk, positions))
            surprises.note(chunk, records)
            yield _batch(table, chunk, torch.from_numpy(features.encode(records)), kept)
        surprises.finish()


def _batch(
    table: Table, rows: list[TableRow], x: Tensor | list[str], keep: Mapping[str, int]
) -> EncodedRows:
    kept = [{name: row.cells[p] if row.cells else "" for name, p in keep.items()} for row in rows]
    places = list(map(table.where, rows))
    problems = [r.problem and f"{at}: {r.problem}." for r, at in zip(rows, places, strict=True)]
    return EncodedRows(x, kept, places, problems)


class _Surprises:
    """Cells unlike any in the warm-up, which may mean that the file is not what the user thinks."""

    def __init__(self, table: Table, features: Features, positions: Sequence[int]) -> None:
        self._table, self._features, self._positions = table, features, positions
        self._columns: dict[str, None] = {}

    def note(self, rows: list[TableRow], records: np.ndarray) -> None:
        whole = np.array([not row.problem for row in rows])
        columns = self._features.by_column(records)
        for (column, record), position in zip(columns, self._positions, strict=True):
            if column.name in self._columns:
                continue
            if not (odd := column.is_unfamiliar(record) & whole).any():
                continue
            self._columns[column.name] = None
            if len(self._columns) <= _EXPLAINED_COLUMNS:
                row = rows[odd.argmax()]
                log.warning(
                    f"{self._table.where(row)}: column {shown(column.name)} has "
                    f"{shown(row.cells[position])}, unlike the run's warm-up rows. Such cells "
                    f"count as {column.stand_in}."
                )

    def finish(self) -> None:
        if others := list(self._columns)[_EXPLAINED_COLUMNS:]:
            log.warning("There are also gaps or new categories in %s.", listed(others))


def _source(data: Data) -> Source | None:
    """Dicts become JSON Lines, to be read by the very code that reads a file. None for no rows."""
    if isinstance(data, str | os.PathLike):
        return data
    lines = []
    for row in data:
        if not isinstance(row, Mapping):
            raise TypeError(f"Give a path or a list of dicts, one a row. It holds {row!r}.")
        lines.append(json.dumps(dict(row), default=str).encode())
    return BytesIO(b"\n".join(lines)) if lines else None


def _open(
    source: Source, preprocessing: Mapping[str, Any], names: list[str], file_format: FileFormat
) -> Table:
    count = preprocessing["unnamed_columns"]
    if count and file_format.header is None:
        file_format = replace(file_format, header=0)
    encoding = preprocessing["habits"]["encoding"]
    table = Table(source, Request(file_format, names, names_known=True, fallback_encoding=encoding))
    if count and table.is_grid:
        if (found := len(table.names)) not in (count, count - 1):
            raise ValueError(
                f"{table.name} has {found} columns. The run's table had no column names, so this "
                f"one needs the same {count} in the same order, or {count - 1} without the target."
            )
        numbers = map(str, range(1, count + 1))
        table.names = [n for n in numbers if found == count or n != preprocessing["target"]["name"]]
    return table


def _find(table: Table, names: Sequence[str]) -> list[int]:
    present = table.names
    # A column that has its exact name in the model cannot also stand in for another.
    spare = {fold(name) for name in set(present) - set(names)}
    if absent := [name for name in names if name not in present and fold(name) not in spare]:
        raise ValueError(
            f"{table.name} lacks the column(s) {listed(absent)}, which the model needs. "
            f"It has {listed(present, 30)}. Add them, empty if their values are unknown."
            + table.origin_of_names()
        )
    positions = [table.position(name) for name in names]
    used = (present[position] for position in positions)
    if twice := [name for name in used if f"{name} (2)" in present and f"{name} (2)" not in names]:
        log.warning("%s has two columns %s. The first is used.", table.name, listed(twice))
    return positions


def _without_padding(table: Table) -> Iterator[TableRow]:
    """Spreadsheets leave empty rows at the end. Elsewhere one stays, to keep rows aligned."""
    blank, empty_lines, part = [""] * len(table.names), array("Q"), 0
    for row in table.rows():
        if row.is_empty and len(blank) > 1 and table.is_grid:
            empty_lines.append(row.line)
            part = row.part
            continue
        yield from (TableRow(line, blank, part=part) for line in empty_lines)
        del empty_lines[:]
        yield row
    if empty_lines:
        place = table.place(TableRow(empty_lines[0], blank, part=part))
        log.warning("%s: Left out: empty rows from %s on.", table.name, place)
