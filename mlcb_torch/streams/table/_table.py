"""A table in any format, told by its content and not by its name."""

import os
import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from io import BytesIO
from itertools import chain, dropwhile
from pathlib import Path
from typing import Any

from mlcb_torch.streams.table._bytes import DAMAGE, ZIP, only_member, text_lines, unpacked
from mlcb_torch.streams.table._delimited import read_delimited
from mlcb_torch.streams.table._records import read_json_lines, read_parquet
from mlcb_torch.streams.table._rows import FileFormat, TableRow, find_column, log

_PARQUET = b"PAR1\x15"
_JSON = re.compile(r'\s*\{\s*("|\}|$)')
_JSON_ARRAY = re.compile(r"\s*\[\s*(\{|$)")
_MOST_WARNINGS = 50

Source = str | os.PathLike[str] | BytesIO


class Table:
    """Column names and rows of text.

    Args:
        path: A file, its content, or "-" for standard input.
        file_format: What the user has said about how it is written.
        expected: Names that the header should have, by which it is told from a title.
        head_rows: How many lines of JSON decide what the columns are.
        sparse: Whether JSON may lack some `expected` keys in those lines.
        fallback: The encoding of lines that are not UTF-8.
    """

    def __init__(
        self,
        path: Source,
        file_format: FileFormat,
        expected: Sequence[str],
        *,
        head_rows: int = 1000,
        sparse: bool = False,
        fallback: str | None = None,
    ) -> None:
        self.name = "standard input" if str(path) == "-" else str(path)
        if isinstance(path, BytesIO):
            self.name = "the rows"
        self.file_format = file_format
        self.unit = "line"
        self.delimiter: str | None = None
        """None for JSON Lines and Parquet."""
        self._expected, self._head_rows, self._sparse = expected, head_rows, sparse
        self._fallback = fallback
        self._warned: set[str] = set()
        self._open_files = ExitStack()
        self.close = weakref.finalize(self, self._open_files.close)
        self._file: Any = path if isinstance(path, BytesIO) else self._open(str(path))
        self._origin = self._file.tell() if self._file.seekable() else None
        with self._naming_errors():
            self.names, first_reading = self._begin()
        self._unread: Iterator[TableRow] | None = first_reading

    @property
    def repeatable(self) -> bool:
        """Whether `rows` may be called more than once, which a pipe does not allow."""
        return self._origin is not None

    def rows(self) -> Iterator[TableRow]:
        rows, self._unread = self._unread, None
        with self._naming_errors():
            if rows is None:
                self._file.seek(self._origin)
                _, rows = self._begin()
            yield from rows

    def position(self, name: str) -> int:
        with self._naming_errors():
            return find_column(self.names, name)

    def where(self, row: TableRow) -> str:
        return f"{self.name}, {self.unit} {row.line}"

    def _open(self, path: str) -> Any:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise ValueError("The path '-' reads standard input, but nothing is piped in.")
            return sys.stdin.buffer
        file = Path(path).expanduser()
        if file.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Give one table file.")
        if not file.exists():
            raise FileNotFoundError(f"There is no file {file.absolute()}.")
        return self._open_files.enter_context(file.open("rb"))

    def _begin(self) -> tuple[list[str], Iterator[TableRow]]:
        if self.unit == "row":
            return read_parquet(self._file)
        zipped = self._origin == 0 and self._starts_with(ZIP)
        start, content = unpacked(only_member(self._file) if zipped else self._file)
        if start.startswith(_PARQUET):
            self.unit = "row"
            if self._origin != 0 or not self._starts_with(_PARQUET):
                # Parquet's index is at its end, so a piped or compressed one is put on disk.
                self._file = self._open_files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                shutil.copyfileobj(content, self._file)
                self._origin = 0
            return read_parquet(self._file)
        lines = text_lines(start, content, self.file_format.encoding, self._fallback, self._warn)
        if (first := next(dropwhile(lambda line: not line[1].strip(), lines), None)) is None:
            raise ValueError("It is empty.")
        lines = chain([first], lines)
        if _JSON_ARRAY.match(first[1]):
            raise ValueError("It is one JSON array. Turn it into JSON Lines, as jq -c '.[]' does.")
        if _JSON.match(first[1]):
            optional = self._expected if self._sparse else ()
            return read_json_lines(lines, self._head_rows, optional, self._warn)
        names, rows, self.delimiter = read_delimited(
            lines, self.file_format, self._expected, self._warn
        )
        return names, rows

    def _starts_with(self, magic: bytes) -> bool:
        position = self._file.tell()
        self._file.seek(0)
        start = self._file.read(len(magic))
        self._file.seek(position)
        return start == magic

    def _warn(self, message: str) -> None:
        """Once each, though a file is read twice."""
        if message not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(message)
            log.warning("%s: %s", self.name, message)

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise ValueError(f"{self.name} is damaged or cut short: {error}") from None
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None
