"""CSV and its relatives: from lines to named columns and rows of that width."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from mlcb_torch.streams.table._read.header import (
    DELIMITERS,
    check_names,
    filled_width,
    find_header,
    unquoted,
    usual_width,
)
from mlcb_torch.streams.table._read.lines import Line
from mlcb_torch.streams.table._read.split import split_lines
from mlcb_torch.streams.table._rows import MAX_LINE, Request, TableRow, Warn, column_names, shown

HEAD_LINES = 60
_NO_DELIMITER = "\x1f"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_TOTALS = frozenset({"total", "totals", "total:", "grand total", "sum"})


def read_delimited(
    lines: Iterator[Line], request: Request, warn: Warn
) -> tuple[list[str], Iterator[TableRow], str]:
    """The column names, the rows and the delimiter."""
    given = request.file_format
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    head = list(islice(lines, HEAD_LINES + (given.header or 0)))
    start = "".join(text for _, text in head)
    if start.count("\0") > 4 * len(head) and re.search("[\x01-\x08]", start):
        raise ValueError("It is not text, nor a workbook, Parquet or Feather file.")
    delimiters = given.delimiter or DELIMITERS
    if hint := _EXCEL_HINT.fullmatch(head[0][1]):
        head, delimiters = head[1:], given.delimiter or hint[1]
    header = find_header(head, delimiters, request, warn)
    if header.row.problem:
        raise ValueError(f"Line {header.row.line}: {header.row.problem}.")
    above = [(n, text) for n, text in head if n < header.row.line and text.strip(",;\t \n")]
    if above:
        warn(
            f"The table starts on line {header.row.line}. Left out: {len(above)} line(s) above it, "
            f"from {shown(above[0][1].strip())} on. If that is wrong, set `header=LINE`."
        )
    if given.header is None and not request.names_known and given.version > 1:
        check_names(header, request.expected, warn)
    cells = [unquoted(cell) for cell in header.row.cells]
    # A separator at the end of each line makes an empty column that is no part of the table.
    usual = usual_width(header.below) or len(cells)
    padded = {len(cells), usual}
    body = chain((line for line in head if line[0] >= header.row.line), lines)
    if len(cells) == 1 and given.header != 0 and not given.delimiter:
        rows = split_lines(body, _NO_DELIMITER, given.quotes, 1, warn)
    else:
        rows = split_lines(body, header.delimiter, given.quotes, usual, warn)
    if given.header == 0:
        cells = [str(position) for position in range(1, len(cells) + 1)]
        repeat = None
    else:
        repeat = next(rows).cells
        if len(cells) > 1:
            del cells[max(map(filled_width, [header.row, *header.below])) :]
    return (
        column_names(cells),
        _flag_total(_fit(rows, len(cells), padded, repeat)),
        header.delimiter,
    )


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
        elif found > width and found in padded and filled_width(row) <= width:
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
