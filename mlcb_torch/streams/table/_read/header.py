"""Finding a text table's delimiter and its column names.

A CSV sniffer will not do: csv.Sniffer and CleverCSV both split a TSV on the commas in its cells,
and neither can use the names that we expect to tell the header from a title.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from mlcb_torch.streams.table._numbers import is_number, parse_number
from mlcb_torch.streams.table._read.lines import Line
from mlcb_torch.streams.table._read.split import split_lines
from mlcb_torch.streams.table._rows import Request, TableRow, Warn, fold, listed

DELIMITERS = ",\t;| "
_INNER_DELIMITER = re.compile(r"[,;|\t](?! )")


class Header(NamedTuple):
    delimiter: str
    row: TableRow
    """The first row, in a file without names."""
    below: list[TableRow]


def find_header(head: list[Line], delimiters: str, request: Request, warn: Warn) -> Header:
    """The row that has the most expected names, and then the most rows of its width below it."""
    given, wanted = request.file_format, set(map(fold, request.expected))
    line, texts = given.header, dict(head)
    candidates: list[tuple[tuple[float, ...], Header]] = []
    for delimiter in delimiters:
        tabs = Counter(text.count("\t") for text in texts.values()).most_common(1)
        width = tabs[0][0] + 1 if tabs and delimiter == "\t" else 0
        rows = list(split_lines(head, delimiter, given.quotes, width, warn=lambda _: None))
        rows = [row for row in rows if "".join(row.cells).strip()]
        for position, row in enumerate(rows):
            if (line and row.line != line) or (line == 0 and position):
                continue
            below = rows[position + 1 :]
            names = wanted.intersection(fold(unquoted(cell)) for cell in row.cells)
            if line is None and _is_data(row, rows[:position], below, names):
                continue
            if line != 0 and names and _tops_row_names(row, texts[row.line], below, delimiter):
                row = row._replace(cells=["", *row.cells])
            width = filled_width(row)
            fits = [
                filled_width(other) <= len(row.cells) <= len(other.cells) + 1 for other in below
            ]
            share = sum(fits) / len(fits) if fits else float(position == 0)
            tabular = width > 1 and share >= 0.5
            # Words in a title or in a column's name are split by spaces too.
            named = len(names) if delimiter != " " or (tabular and not position) else 0
            rank = (tabular, delimiter != " ", width if share >= 0.5 else 0, -row.line)
            by_cells = line == 0 and given.version > 1
            evidence = _tidiness(rows, delimiter) if by_cells else named
            candidates.append(((evidence, *rank), Header(delimiter, row, below)))
    if not candidates:
        raise ValueError(f"Line {line} has no column names." if line else "It has no rows.")
    (evidence, *_), header = max(candidates, key=lambda candidate: candidate[0])
    rivals = [other.delimiter for rank, other in candidates if rank[0] and other.delimiter != " "]
    if line == 0 and given.version > 1 and evidence < 2 and len(rivals) > 1:
        warn(
            f"Its lines could be split on {listed(rivals)}. "
            f"{header.delimiter!r} is used (see `delimiter`)."
        )
    return header


def _tidiness(rows: list[TableRow], delimiter: str) -> float:
    """0 unless the rows are equally wide. Then 1 to 2, by how few cells hold other delimiters."""
    width = len(rows[0].cells)
    if width < 2 or sum(len(row.cells) == width for row in rows) < 0.9 * len(rows):
        return 0
    if delimiter in "\t ":  # Tabs hardly occur within a cell, and spaces often.
        return 3 if delimiter == "\t" else 0
    cells = [cell for row in rows for cell in row.cells]
    return 1 + sum(not _INNER_DELIMITER.search(c) or is_number(c) for c in cells) / len(cells)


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


def _tops_row_names(row: TableRow, text: str, below: list[TableRow], delimiter: str) -> bool:
    """Whether the rows start with a name of their own that has no heading, as R writes them.

    Under bare names and commas, one cell too many is more likely a comma within a cell.
    """
    width = len(row.cells) + 1
    is_like_r = text.startswith('"') or (delimiter in "\t " and width > 2)
    named = {other.cells[0] for other in below if len(other.cells) == width}
    is_like_r |= len(below) > 2 and named == {str(n + 1) for n in range(len(below))}
    is_filled = any(filled_width(other) == width for other in below)
    return is_like_r and is_filled and len(named) >= 0.8 * len(below)


def check_names(header: Header, expected: Sequence[str], warn: Warn) -> None:
    """Speaks up if the names look like one more row of the columns below them."""
    names = [fold(cell) for cell in header.row.cells]
    rows = [[fold(cell) for cell in row.cells] for row in header.below]
    rows = [row for row in rows if len(row) == len(names) and row != names]
    numbers, wanted_fits = [], False
    for name, cells in zip(names, zip(*rows, strict=True), strict=False):
        values = [cell for cell in cells if cell]
        is_numeric = 2 * sum(map(is_number, values)) > len(values)
        if is_numeric and is_number(name):
            numbers.append(parse_number(name, ".") or 0)
        elif name not in values:
            if name not in ("", "?", "na", "nan") and (
                is_numeric or 2 * len({*values}) <= len(values)
            ):
                return
            continue
        wanted_fits |= name in map(fold, expected)
    # Years, or the 0, 1, 2 of pandas, are names.
    steps = {round(after - before, 9) for before, after in pairwise(numbers)}
    if not wanted_fits or (len(steps) == 1 and (len(numbers) > 2 or steps == {1})):
        return
    message = (
        f"Line {header.row.line} looks like a row of data, not like column names: "
        f"{listed(header.row.cells, 4)}. If the file has no names, set `header=0` and give "
        f"columns by number, from 1. If these are the names, set `header={header.row.line}`."
    )
    if numbers:
        raise ValueError(message)
    warn(message)


def filled_width(row: TableRow) -> int:
    width = len(row.cells)
    while width and not row.cells[width - 1].strip():
        width -= 1
    return width


def usual_width(rows: list[TableRow]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0] if rows else 0


def unquoted(name: str) -> str:
    name = name.strip()
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] == "'" else name
