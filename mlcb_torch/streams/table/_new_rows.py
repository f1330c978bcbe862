"""Rows of a table outside a run: as plain text, or as the inputs of a trained model."""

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

from mlcb_torch.streams.table._cells import CellParser, TextRules
from mlcb_torch.streams.table._features import Features
from mlcb_torch.streams.table._rows import (
    FileFormat,
    TableRow,
    chunks,
    fold,
    listed,
    log,
    shown,
)
from mlcb_torch.streams.table._table import Source, Table

_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 500_000
_BATCH_ROWS, _BATCH_INPUTS = 1024, 1 << 20

Data = str | os.PathLike[str] | Iterable[Mapping[str, Any]]


class TextRow(NamedTuple):
    cells: list[str]
    """Empty strings where the row is too broken to tell."""
    place: str
    """Its file and line, for a message."""
    problem: str | None
    """Its place and why it cannot be used, as a sentence."""


class EncodedRows(NamedTuple):
    """A batch of inputs. Those of a row that has a problem mean nothing."""

    x: Tensor
    kept: list[dict[str, str]]
    places: list[str]
    problems: list[str | None]


def read_columns(data: Data, names: Sequence[str], **file_format: Any) -> Iterator[TextRow]:
    """The text in some columns of a table, row by row. A row that cannot be read keeps its place.

    Args:
        data: A path ("-" for standard input), or rows as dicts.
        names: The columns, in any letter case.
        file_format: How the file is written, as for `TableStream`: `encoding`, `delimiter`...
    """
    if (source := _source(data)) is None:
        return
    with closing(Table(source, FileFormat(**file_format), names)) as table:
        positions = [table.position(name) for name in names]
        for row in _without_padding(table):
            yield _text_row(table, row, positions)


def encode_rows(
    data: Data, preprocessing: Mapping[str, Any], *, keep: Sequence[str] = (), **file_format: Any
) -> Iterator[EncodedRows]:
    """New rows as the inputs of a model that was trained on a table, in order and in batches.

    Args:
        data: A path ("-" for standard input), or rows as dicts. Columns are found by name.
        preprocessing: What the training stream's `preprocessing` returned.
        keep: Columns whose text is copied to `kept`.
        file_format: As for `read_columns`.
    """
    if (source := _source(data)) is None:
        return
    features = Features.from_description(preprocessing["columns"])
    names = [column.name for column in features.columns]
    with closing(_open(source, preprocessing, names, FileFormat(**file_format))) as table:
        positions, kept = _find(table, names), [table.position(name) for name in keep]
        rows = _without_padding(table)
        sample = list(islice(rows, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(table.names))))
        parser = CellParser(
            table,
            TextRules(frozenset(preprocessing["missing"]), preprocessing["match_case"]),
            {p: column.kind for p, column in zip(positions, features.columns, strict=True)},
            [row for row in sample if not row.problem],
            preprocessing["habits"],
        )
        mentioned: set[str] = set()
        for chunk in chunks(chain(sample, rows), min(_BATCH_ROWS, _BATCH_INPUTS // features.width)):
            records = features.records(parser.values(chunk, positions))
            whole = np.array([not row.problem for row in chunk])
            for (column, record), position in zip(
                features.by_column(records), positions, strict=True
            ):
                if (
                    column.name in mentioned
                    or not (odd := column.is_unfamiliar(record) & whole).any()
                ):
                    continue
                mentioned.add(column.name)
                row = chunk[odd.argmax()]
                log.warning(
                    "%s: column %s has %s, unlike the run's warm-up rows. Such cells count as %s.",
                    *(
                        table.where(row),
                        shown(column.name),
                        shown(row.cells[position]),
                        column.stand_in,
                    ),
                )
            texts = [_text_row(table, row, kept) for row in chunk]
            yield EncodedRows(
                torch.from_numpy(features.encode(records)),
                [dict(zip(keep, text.cells, strict=True)) for text in texts],
                [text.place for text in texts],
                [text.problem for text in texts],
            )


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
    table = Table(source, file_format, names, sparse=True, fallback=encoding)
    if count and table.delimiter:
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
        )
    positions = [table.position(name) for name in names]
    for name in (present[position] for position in positions):
        if f"{name} (2)" in present and f"{name} (2)" not in names:
            log.warning("%s has two columns %s. The first is used.", table.name, shown(name))
    return positions


def _without_padding(table: Table) -> Iterator[TableRow]:
    """Spreadsheets leave empty rows at the end. Elsewhere one stays, to keep rows aligned."""
    blank, empty_lines = [""] * len(table.names), array("Q")
    for row in table.rows():
        if row.is_empty and len(blank) > 1 and table.delimiter:
            empty_lines.append(row.line)
            continue
        yield from (TableRow(line, blank) for line in empty_lines)
        del empty_lines[:]
        yield row
    if empty_lines:
        log.warning("%s: Left out: empty rows from line %d on.", table.name, empty_lines[0])


def _text_row(table: Table, row: TableRow, positions: Sequence[int]) -> TextRow:
    place = table.where(row)
    cells = [row.cells[position] if row.cells else "" for position in positions]
    return TextRow(cells, place, row.problem and f"{place}: {row.problem}.")
