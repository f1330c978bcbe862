"""A program for workbook.py: a workbook on standard input, one sheet as CSV on standard output.

Its last line on standard error has the chosen sheet and all sheets, as JSON. It imports nothing of
mlcb_torch, so that it starts at once.
"""

import csv
import json
import sys
from contextlib import suppress
from datetime import timedelta
from io import TextIOWrapper
from itertools import islice
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

_HEAD_ROWS = 60


def main(sheet: str | int | None, expected: list[str], memory: int, characters: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # Not every system can limit memory.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    sys.stdin.buffer.seek(0)
    workbook = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    sheets = [found for found in workbook.sheets_metadata if found.typ == SheetTypeEnum.WorkSheet]
    chosen: str | None
    if sheet is None:
        names = [found.name for found in sheets if found.visible == SheetVisibleEnum.Visible]
        chosen = _likeliest(workbook, names, {_folded(name) for name in expected})
    else:
        names = [found.name for found in sheets]
        by_number = {str(number): name for number, name in enumerate(names, 1)}
        chosen = (by_number | {_folded(name): name for name in names}).get(_folded(sheet))
    if chosen is not None:
        with TextIOWrapper(sys.stdout.buffer, encoding="utf-8", newline="") as output:
            writer = csv.writer(output, lineterminator="\n")
            for row in _rows(workbook, chosen):
                characters -= writer.writerow(map(_text, row))
                if characters < 0:
                    raise MemoryError
    print(json.dumps([chosen, names]), file=sys.stderr)


def _rows(workbook: CalamineWorkbook, name: str) -> Any:
    sheet = workbook.get_sheet_by_name(name)
    return sheet.iter_rows() if sheet.height else ()


def _likeliest(workbook: CalamineWorkbook, names: list[str], expected: set[str]) -> str:
    """The sheet with most of the expected names in one row, and of those the first wide one."""

    def rank(name: str) -> tuple[int, int]:
        rows = [{*map(_folded, row)} - {""} for row in islice(_rows(workbook, name), _HEAD_ROWS)]
        return max(((len(row & expected), min(len(row), 3)) for row in rows), default=(0, 0))

    return names[0] if len(names) == 1 else max(names, key=rank)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(value).splitlines())


def _folded(value: Any) -> str:
    return " ".join(_text(value).casefold().split())


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
