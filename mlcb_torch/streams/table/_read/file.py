"""One file of a table, whose format is told by its content and not by its name."""

import re
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from io import BytesIO
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

from mlcb_torch.streams.table._read.arrow import ARROW_STREAM, FEATHER, PARQUET, read_arrow
from mlcb_torch.streams.table._read.delimited import HEAD_LINES, read_delimited
from mlcb_torch.streams.table._read.json_rows import (
    COMMENT,
    MAX_DOCUMENT,
    is_record,
    read_json_document,
    read_json_lines,
)
from mlcb_torch.streams.table._read.lines import DAMAGE, ZIP, TextLines, only_member, unpacked
from mlcb_torch.streams.table._read.workbook import check_size, is_zipped_workbook, write_sheet
from mlcb_torch.streams.table._rows import MAX_LINE, Request, TableRow, Warn

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_JSON_OBJECT = re.compile(r'\s*\{\s*("|\}|$)')
_JSON_ARRAY = re.compile(r'\s*\[\s*(\{|\[\s*["\d]|\]?\s*$)')


class TableFile:
    """Column names and rows of text.

    Attributes:
        unit: What a row's number counts: "line", "row" or "record".
        delimiter: None unless it is CSV or the like.
        is_grid: Whether its columns stand side by side, so that it may lack names.
        index_names: The columns that the file itself says are the index of a pandas frame.
    """

    def __init__(
        self, source: Path | BytesIO | None, name: str, request: Request, warn: Warn
    ) -> None:
        """`source` is None for standard input."""
        self.name, self._request, self._warn = name, request, warn
        self.unit, self.is_grid = "line", False
        self.delimiter: str | None = None
        self.index_names: list[str] = []
        self._is_sheet = False
        self._open_files = ExitStack()
        self.close = weakref.finalize(self, self._open_files.close)
        self._file: Any = self._open(source)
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

    def _open(self, source: Path | BytesIO | None) -> Any:
        if isinstance(source, Path):
            return self._open_files.enter_context(source.open("rb"))
        if source is None and (sys.stdin is None or sys.stdin.isatty()):
            raise ValueError("The path '-' reads standard input, but nothing is piped in.")
        return source or sys.stdin.buffer

    def _begin(self) -> tuple[list[str], Iterator[TableRow]]:
        stored, zipped = b"", False
        if self._origin == 0:
            self._file.seek(0)
            stored = self._file.read(8)
            zipped = stored.startswith(ZIP) and not is_zipped_workbook(self._file)
            self._file.seek(0)
        start, content = unpacked(only_member(self._file) if zipped else self._file)
        for magic in filter(start.startswith, (PARQUET, FEATHER, ARROW_STREAM)):
            if not stored.startswith(magic):  # Its index is at its end, so it must be on disk.
                self._file, self._origin = self._copy(content, is_workbook=False), 0
            self._file.seek(0)
            self.unit = "row"
            names, rows, self.index_names = read_arrow(self._file, magic)
            return names, rows
        if start.startswith((ZIP, _OLD_WORKBOOK)):
            self._convert_workbook(content, start.startswith(ZIP))
            return self._begin()
        lines = TextLines(start, content, self._request, self._warn)
        return self._read_text(lines)

    def _convert_workbook(self, content: IO[bytes], zipped: bool) -> None:
        with self._copy(content, is_workbook=True) as workbook:
            if zipped and not is_zipped_workbook(workbook):
                raise ValueError("It is a zip archive, piped or packed again. Unpack it first.")
            self._file, self._origin = self._temporary_file(), 0
            write_sheet(workbook, self._file, self._request, self._warn)
        as_csv = replace(self._request.file_format, encoding="utf-8", delimiter=",", quotes=True)
        self._request = self._request._replace(file_format=as_csv)
        self.unit, self._is_sheet = "row", True

    def _read_text(self, lines: TextLines) -> tuple[list[str], Iterator[TableRow]]:
        filled = (line for line in lines.pieces if line[1].strip())
        if (first := next(filled, None)) is None:
            raise ValueError("It is empty.")
        head = [first]
        while COMMENT.match(head[-1][1]) and len(head) < HEAD_LINES:
            if (line := next(lines.pieces, None)) is None:
                break
            head.append(line)
        number, text = head[-1]
        is_object = _JSON_OBJECT.match(text) and not self._is_sheet
        is_document = _JSON_ARRAY.match(text) and not self._is_sheet
        if is_object:
            is_document = len(text) > MAX_LINE or text.rstrip().endswith(("[", "{"))
            if not is_document:
                head += (following := list(islice(filled, 1)))
                is_document = not following
        if is_document:
            self.unit = "record"
            return read_json_document(
                text + lines.rest(MAX_DOCUMENT), number, self._request, self._warn
            )
        if not (is_object or self._is_sheet):
            head += islice(lines.pieces, HEAD_LINES - len(head))
            records = [line for line in head if is_record(line[1])]
            if is_object := 2 * len(records) > len(head):
                self._warn(f"The JSON starts on line {records[0][0]}. What is above is left out.")
                head = head[head.index(records[0]) :]
        whole = lines.whole(chain(head, lines.pieces))
        if is_object:
            return read_json_lines(whole, self._request, self._warn)
        names, rows, delimiter = read_delimited(whole, self._request, self._warn)
        self.delimiter, self.is_grid = None if self._is_sheet else delimiter, True
        return names, rows

    def _temporary_file(self) -> IO[bytes]:
        return self._open_files.enter_context(tempfile.TemporaryFile())

    def _copy(self, content: IO[bytes], *, is_workbook: bool) -> IO[bytes]:
        copy = self._temporary_file()
        while data := content.read(1 << 20):
            copy.write(data)
            if is_workbook:
                check_size(copy.tell())
        copy.flush()
        return copy

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise ValueError(f"{self.name} is damaged or cut short: {error}") from None
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None
