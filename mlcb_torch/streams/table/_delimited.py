"""CSV and its relatives: finding the delimiter and the header, then splitting rows."""

import csv
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from mlcb_torch.streams.table._bytes import Line, encoding_problem
from mlcb_torch.streams.table._rows import MAX_LINE, FileFormat, TableRow, column_names, fold, shown

_HEAD_LINES = 60
_DELIMITERS = ",\t;| "
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_TOTALS = frozenset({"total", "totals", "total:", "grand total", "sum"})


class Header(NamedTuple):
    delimiter: str
    row: TableRow
    below: list[TableRow]


def read_delimited(
    lines: Iterator[Line],
    file_format: FileFormat,
    expected: Sequence[str],
    warn: Callable[[str], None],
) -> tuple[list[str], Iterator[TableRow], str]:
    """The column names, the rows and the delimiter. The header is told by `expected` names."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    head = list(islice(lines, _HEAD_LINES + (file_format.header or 0)))
    if "".join(text for _, text in head).count("\0") > 4 * len(head) and any(
        re.search("[\x01-\x08]", text) for _, text in head
    ):
        raise ValueError("It is not text. Give a CSV, TSV, JSON Lines or Parquet file.")
    delimiters = file_format.delimiter or _DELIMITERS
    if hint := _EXCEL_HINT.fullmatch(head[0][1]):
        head, delimiters = head[1:], file_format.delimiter or hint[1]
    header = _find_header(head, delimiters, file_format.header, expected)
    if header.row.problem:
        raise ValueError(f"Line {header.row.line}: {header.row.problem}.")
    above = [(n, text) for n, text in head if n < header.row.line and text.strip(",;\t \n")]
    if above:
        warn(
            f"The table starts on line {header.row.line}. Left out: {len(above)} line(s) above it, "
            f"from {shown(above[0][1].strip())} on. If that is wrong, set `header=LINE`."
        )
    body = chain((line for line in head if line[0] >= header.row.line), lines)
    rows = _split(body, header.delimiter)
    cells = [_unquoted(cell) for cell in header.row.cells]
    if file_format.header == 0:
        cells = [str(position) for position in range(1, len(cells) + 1)]
    else:
        next(rows)
    # A separator at the end of each line makes an empty column that is no part of the table.
    padded = {len(cells), _usual_width(header.below)}
    if file_format.header != 0:
        del cells[max(map(_filled_width, [header.row, *header.below])) :]
    repeat = None if file_format.header == 0 else header.row.cells
    rows = _flag_total(_fit(rows, len(cells), padded, repeat))
    return column_names(cells), rows, header.delimiter


def _split(lines: Iterable[Line], delimiter: str) -> Iterator[TableRow]:
    """After a quote that is never closed, the lines that it swallowed are read again."""
    source = iter(lines)
    again: deque[Line] = deque()
    taken: list[Line] = []

    def feed() -> Iterator[str]:
        while line := (again.popleft() if again else next(source, None)):
            taken.append(line)
            yield line[1].strip() + "\n" if delimiter == " " else line[1]

    while True:
        try:
            for cells in csv.reader(
                feed(), delimiter=delimiter, skipinitialspace=True, strict=True
            ):
                number, text = taken[0] if len(taken) == 1 else (taken[0][0], "".join(cells))
                taken.clear()
                yield TableRow(number, cells, encoding_problem(text))
            return
        except csv.Error:
            (number, text), *swallowed = taken
            taken.clear()
            again.extendleft(reversed(swallowed))
            if swallowed or text.count('"') % 2:
                yield TableRow(number, (), "a quotation mark is opened and not closed")
            else:  # Text after a closing quote, which is plain enough.
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
                yield TableRow(number, cells, encoding_problem(text))


def _find_header(
    head: list[Line], delimiters: str, line: int | None, expected: Sequence[str]
) -> Header:
    """The row that has the most expected names, and then the most rows of its width below it."""
    wanted = set(map(fold, expected))
    candidates: list[tuple[tuple[float, ...], Header]] = []
    for delimiter in delimiters:
        rows = [row for row in _split(head, delimiter) if "".join(row.cells).strip()]
        for position, row in enumerate(rows):
            if (line and row.line != line) or (line == 0 and position):
                continue
            width, below = _filled_width(row), rows[position + 1 :]
            names = wanted.intersection(fold(_unquoted(cell)) for cell in row.cells)
            if line is None and _is_data(row, rows[:position], below, names):
                continue
            fits = [
                _filled_width(other) <= len(row.cells) <= len(other.cells) + 1 for other in below
            ]
            share = sum(fits) / len(fits) if fits else float(position == 0)
            tabular = width > 1 and share >= 0.5
            # TextRules in a title or in a column's name are split by spaces too.
            named = len(names) if delimiter != " " or (tabular and not position) else 0
            rank = (named, tabular, delimiter != " ", width if share >= 0.5 else 0, -row.line)
            candidates.append((rank, Header(delimiter, row, below)))
    if not candidates:
        raise ValueError(f"Line {line} has no column names." if line else "It has no rows.")
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _is_data(row: TableRow, above: list[TableRow], below: list[TableRow], names: set[str]) -> bool:
    """Whether a row is inside a table that began earlier, whatever names it happens to hold."""
    if not above or above[-1].line < row.line - 1:
        return False
    full = [other for other in above if sum(map(bool, other.cells)) >= len(row.cells)]
    if not names:
        return bool(full)
    others = (other for other in below if other.cells != row.cells)
    recurs = any(names.intersection(map(fold, other.cells)) for other in others)
    return bool(full) and (recurs or (len(full) > 1 and len(row.cells) > 2))


def _filled_width(row: TableRow) -> int:
    width = len(row.cells)
    while width and not row.cells[width - 1].strip():
        width -= 1
    return width


def _usual_width(rows: list[TableRow]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0


def _unquoted(name: str) -> str:
    name = name.strip()
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] == "'" else name


def _fit(
    rows: Iterator[TableRow], width: int, padded: set[int], header: Sequence[str] | None
) -> Iterator[TableRow]:
    for row in rows:
        found = len(row.cells)
        if row.problem or (found == width and row.cells != header):
            yield row
        elif row.cells == header:
            yield row._replace(problem="it repeats the column names", broken=False)
        elif not "".join(row.cells).strip():
            if found > 1:
                yield TableRow(row.line, [""] * width)
        elif found > width and found in padded and _filled_width(row) <= width:
            yield TableRow(row.line, row.cells[:width])
        else:
            problem = f"it has {found} field(s), but there are {width} columns"
            yield TableRow(row.line, (), f"{problem} (it starts {shown(row.cells[0])})")


def _flag_total(rows: Iterator[TableRow]) -> Iterator[TableRow]:
    """A last row that alone starts with "Total" is a spreadsheet's sum, not an example."""
    for row in rows:
        if row.problem or row.cells[0].strip().lower() not in _TOTALS:
            yield row
            continue
        following = next((r for r in rows if not r.is_empty), None)
        if following is None:
            problem = f"it is a row of totals ({shown(row.cells[0])})"
            yield row._replace(problem=problem, broken=False)
        else:
            yield from chain((row, following), rows)
