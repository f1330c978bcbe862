"""Splitting lines into cells, in files whose quotation marks may or may not be quoting."""

import csv
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mlcb_torch.streams.table._read.lines import Line, encoding_problem
from mlcb_torch.streams.table._rows import MAX_LINE, TableRow, Warn

_MANY_LINES = 10


def split_lines(
    lines: Iterable[Line], delimiter: str, quotes: bool | None, width: int, warn: Warn
) -> Iterator[TableRow]:
    """After a quotation mark that quotes nothing, the lines that it swallowed are read again.

    Args:
        quotes: Whether the marks quote. None judges each by whether rows then keep their `width`.
        width: How many cells a row should have, or 0 if that is unknown.
    """
    source = iter(lines)
    again: deque[Line] = deque()
    taken: list[Line] = []
    dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": True}
    if quotes is False:
        dialect["quoting"] = csv.QUOTE_NONE
    said = False
    is_proven = False
    """Whether a row has had its width only because marks quoted a part of it."""

    def feed() -> Iterator[str]:
        while line := (again.popleft() if again else next(source, None)):
            taken.append(line)
            yield line[1].strip() + "\n" if delimiter == " " else line[1]

    reader = csv.reader(feed(), strict=True, **dialect)
    while True:
        is_too_long = False
        try:
            if (cells := next(reader, None)) is None:
                return
        except csv.Error as error:
            is_too_long = "field limit" in str(error)
            cells, reader = None, csv.reader(feed(), strict=True, **dialect)
        number, text = taken[0]
        if cells is not None and len(taken) == 1 and (len(cells) == width or '"' not in text):
            is_proven = is_proven or ('"' in text and delimiter in "".join(cells))
            taken.clear()
            yield TableRow(number, cells, encoding_problem(text))
            continue
        swallowed, message = taken[1:], None
        plain = text.rstrip("\n").split(delimiter)
        is_stray = False
        if quotes is None and cells is not None and swallowed:
            if not _hold_rows(taken, delimiter, width):
                is_proven = is_proven or len(cells) == width
            elif not is_proven or len(taken) >= _MANY_LINES:
                # In prose a comma is followed by white space, and a tab hardly occurs.
                spaced = "".join(cells).replace("\n", " ")
                is_prose = width == 1 or delimiter == " " or f"{delimiter} " in spaced
                is_stray = not is_proven and (delimiter == "\t" or not is_prose)
                message = (
                    f"Quotation marks join lines {number} to {taken[-1][0]} into one row, though "
                    "each could be a row. Set `quotes=false` if they are, or else `quotes=true`."
                )
        elif quotes is None and (escaped := _escaped(text, width, dialect)):
            cells = escaped
            again.extendleft(reversed(swallowed))
            swallowed = []
        elif quotes is None:
            is_stray = delimiter == "\t" and len(plain) == width
        taken.clear()
        if is_stray or cells is None:
            again.extendleft(reversed(swallowed))
        if is_stray:
            cells = plain
            message = (
                f"A quotation mark on line {number} quotes nothing, so such marks are read as "
                "text. If that is wrong, set `quotes=true`."
            )
        elif cells is None and not swallowed and not text.count('"') % 2:
            cells = next(csv.reader([text], **dialect))  # Text after a closing quote.
        if message and not said:
            said = True
            warn(message)
        if cells is None and is_too_long:
            problem = f"a quoted cell runs on past the limit of {MAX_LINE:,} characters"
            yield TableRow(number, (), problem, "set `quotes=false` if the mark quotes nothing")
        elif cells is None:
            hint = "set `quotes=false` if the file does not quote its cells"
            yield TableRow(number, (), "a quotation mark is opened and not closed", hint)
        else:
            yield TableRow(number, cells, encoding_problem("".join(cells)))


def _hold_rows(lines: Sequence[Line], delimiter: str, width: int) -> bool:
    """Whether most of the lines that one quoted cell spans are as wide as a whole row."""
    widths = [text.strip(" ").count(delimiter) + 1 for _, text in lines if text != "\n"]
    return 2 * widths.count(width) > len(widths) and (width > 1 or len(widths) >= _MANY_LINES)


def _escaped(text: str, width: int, dialect: dict[str, Any]) -> list[str] | None:
    """The cells of a line that has \\" for a mark within quotes, as R and MySQL write it."""
    if '\\"' not in text:
        return None
    try:
        cells = next(csv.reader([text], strict=True, escapechar="\\", **dialect))
    except csv.Error:
        return None
    return cells if width in (0, len(cells)) else None
