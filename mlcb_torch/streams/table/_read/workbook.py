"""Excel and OpenDocument workbooks, of which one sheet is turned into CSV."""

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import IO

from mlcb_torch.streams.table._rows import Request, Warn, listed, shown

MAX_WORKBOOK_BYTES = 200_000_000
_MAX_MEMORY = 2_000_000_000
_TOO_LARGE = "Save the sheet as CSV, which may be of any size."
_CONVERTER = Path(__file__).with_name("sheet_to_csv.py")


def is_zipped_workbook(file: IO[bytes]) -> bool:
    names = {name.lower() for name in zipfile.ZipFile(file).namelist()}
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"})


def check_size(size: int, what: str = "") -> None:
    if size > MAX_WORKBOOK_BYTES:
        limit = MAX_WORKBOOK_BYTES // 1_000_000
        raise ValueError(f"The workbook is over the limit of {limit} MB{what}. {_TOO_LARGE}")


def write_sheet(workbook: IO[bytes], output: IO[bytes], request: Request, warn: Warn) -> None:
    """Each row of the sheet becomes the line of the same number.

    A sheet is loaded whole, and a small file can spell a vast one, on which calamine aborts. So it
    runs in a process of its own, with limited memory.
    """
    if zipfile.is_zipfile(workbook):
        archive = zipfile.ZipFile(workbook)
        check_size(sum(member.file_size for member in archive.infolist()), " once unpacked")
        if damaged := archive.testzip():  # It also finds a size that is understated.
            raise zipfile.BadZipFile(f"{shown(damaged)} does not match its checksum")
    task = {
        "sheet": request.file_format.sheet,
        "expected": list(request.expected)[:100],
        "memory": _MAX_MEMORY,
        "characters": MAX_WORKBOOK_BYTES,
    }
    command = [sys.executable, "-P", str(_CONVERTER), json.dumps(task)]
    result = subprocess.run(command, stdin=workbook, stdout=output, stderr=subprocess.PIPE)
    said = (result.stderr.decode(errors="replace").strip().splitlines() or [""])[-1]
    if result.returncode < 0 or re.search(b"MemoryError|allocation|limit exceeded", result.stderr):
        raise ValueError(
            f"The sheet is over the limit of {_MAX_MEMORY // 10**9} GB in memory or "
            f"{MAX_WORKBOOK_BYTES // 10**6} MB as text. Delete any stray cell far from the table. "
            f"Or else: {_TOO_LARGE}"
        )
    if result.returncode:
        raise ValueError(
            f"It cannot be read as an Excel workbook ({said.partition(': ')[2][:200]}). "
            "Save the sheet as CSV."
        )
    chosen, sheets = json.loads(said)
    if chosen is None:
        raise ValueError(f"It has no sheet {task['sheet']!r}. Its sheets are {listed(sheets)}.")
    if task["sheet"] is None and len(sheets) > 1:
        warn(f"Of the sheets {listed(sheets)}, only {shown(chosen)} is read (see `sheet`).")
