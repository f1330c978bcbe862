"""A table as named columns and rows of text, be it one file, a pipe or many parts."""

import os
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from io import BytesIO
from pathlib import Path

from mlcb_torch.streams.table._read.file import TableFile
from mlcb_torch.streams.table._read.parts import Part, find_parts
from mlcb_torch.streams.table._rows import Request, TableRow, find_column, fold, listed, log, shown

_MOST_WARNINGS = 12

Source = str | os.PathLike[str] | BytesIO
"""A file, a folder or pattern of parts, "-" for standard input, or a file's content."""


class Table:
    """The first part decides the columns. `TableFile` explains the attributes that it lends."""

    def __init__(self, source: Source, request: Request) -> None:
        self.file_format, self._request = request.file_format, request
        self._warn = partial(_warn_once, set())
        self._parts: list[Part] = []
        if isinstance(source, BytesIO) or str(source) == "-":
            content = source if isinstance(source, BytesIO) else None
            self.name = "standard input" if content is None else "the rows"
            self._first = self._open(content, self.name, request)
        else:
            self.name = str(source)
            self._parts = find_parts(self.name, partial(self._warn, self.name))
            path = self._parts[0].path
            is_whole = path == Path(self.name).expanduser()
            self._first = self._open(path, self.name if is_whole else str(path), request)
        self._columns = self._columns_of(
            self._first, self._parts[0].partition if self._parts else {}
        )
        self.names = list(self._columns)
        self.unit, self.delimiter = self._first.unit, self._first.delimiter
        self.is_grid, self.repeatable = self._first.is_grid, self._first.repeatable
        self.index_names = self._first.index_names
        self.is_file = bool(self._parts) and self._parts[0].path.is_file()
        if len(self._parts) > 1:
            log.info("%s has %d parts, from %s on.", self.name, len(self._parts), self._first.name)

    def rows(self) -> Iterator[TableRow]:
        if len(self._parts) <= 1 and self._columns == self._first.names:
            return self._first.rows()
        return self._rows_of_parts()

    def position(self, name: str) -> int:
        try:
            return find_column(self.names, name)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}{self.origin_of_names()}") from None

    def origin_of_names(self) -> str:
        """A sentence to end a complaint about the columns with, if they are those of one part."""
        if self._first.name == self.name:
            return ""
        what = "a folder" if Path(self.name).expanduser().is_dir() else "a pattern"
        return (
            f" {shown(self.name)} is {what}, read as one table that begins with {self._first.name}."
        )

    def where(self, row: TableRow) -> str:
        """A row's file and line."""
        name = self._parts[row.part].path if row.part else self._first.name
        return f"{name}, {self.unit} {row.line}"

    def place(self, row: TableRow) -> str:
        """A row's line, and its file if there are several."""
        return self.where(row) if len(self._parts) > 1 else f"{self.unit} {row.line}"

    def close(self) -> None:
        self._first.close()

    def _rows_of_parts(self) -> Iterator[TableRow]:
        yield from self._aligned(self._first, 0)
        request = self._request._replace(expected=self._first.names, names_known=True)
        for number, part in enumerate(self._parts[1:], 1):
            with closing(self._open(part.path, str(part.path), request)) as file:
                yield from self._aligned(file, number)

    def _aligned(self, file: TableFile, number: int) -> Iterator[TableRow]:
        """The rows of a part, with its columns in the order of the first part's."""
        partition = self._parts[number].partition
        names = self._columns_of(file, partition)
        folded = set(map(fold, names))
        if absent := [name for name in self._columns if fold(name) not in folded]:
            raise ValueError(
                f"{file.name} lacks the column(s) {listed(absent)} of {self._first.name}. If it is "
                "no part of this table, give a pattern that leaves it out, like 'part-*.csv'."
            )
        positions = [find_column(names, name) for name in self._columns]
        if extra := [names[p] for p in sorted(set(range(len(names))) - set(positions))]:
            self._warn(
                self.name, f"Columns that the first part lacks are not used: {listed(extra)}."
            )
        added = [partition[name] for name in names[len(file.names) :]]
        for row in file.rows():
            cells = [*row.cells, *added]
            yield row._replace(
                cells=[cells[p] for p in positions] if row.cells else (), part=number
            )

    @staticmethod
    def _columns_of(file: TableFile, partition: dict[str, str]) -> list[str]:
        return file.names + [name for name in partition if name not in file.names]

    def _open(self, source: Path | BytesIO | None, name: str, request: Request) -> TableFile:
        return TableFile(source, name, request, partial(self._warn, name))


def _warn_once(said: set[str], name: str, message: str) -> None:
    """A file is read twice, and parts tend to be alike."""
    if message not in said and len(said) < _MOST_WARNINGS:
        said.add(message)
        last = " Further warnings on how it is written are left out." * (
            len(said) == _MOST_WARNINGS
        )
        log.warning("%s: %s%s", name, message, last)
