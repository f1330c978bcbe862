"""What every file format is turned into: named columns, and rows of text."""

import codecs
import difflib
import logging
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mlcb_torch._common.checks import whole_number
from mlcb_torch.streams.table._versions import READER_VERSION

log = logging.getLogger("mlcb_torch")

MAX_COLUMNS = 4096
MAX_LINE = 1 << 20
_CHUNK_CELLS = 50_000
_CHUNK_CHARACTERS = 4 << 20
_LISTED_CHARACTERS = 300

Warn = Callable[[str], None]


class TableRow(NamedTuple):
    line: int
    cells: Sequence[str]
    problem: str | None = None
    """Why the row cannot be used. Its cells may then be absent."""
    hint: str = ""
    """A setting that would make a training run accept it."""
    broken: bool = True
    """False if the row is well formed but no example, like a row of totals. It stops no run."""
    part: int = 0
    """Which of the table's files it is in."""

    @property
    def is_empty(self) -> bool:
        return not self.problem and not "".join(self.cells).strip()


@dataclass(frozen=True)
class FileFormat:
    """How a file is written, as far as the user has said. None means: find out."""

    encoding: str | None = None
    delimiter: str | None = None
    header: int | None = None
    decimal: str | None = None
    day_first: bool | None = None
    quotes: bool | None = None
    sheet: str | int | None = None
    version: int = READER_VERSION

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError):
                raise ValueError(
                    f"The encoding {self.encoding!r} is unknown. Use a name such as cp1252."
                ) from None
        for field, marks in (("delimiter", _DELIMITERS), ("decimal", _DECIMALS)):
            if (value := getattr(self, field)) is None:
                continue
            mark = marks.get(str(value), str(value))
            is_free = field == "delimiter" and len(mark) == 1 and mark not in '"\r\n'
            if mark not in marks.values() and not is_free:
                raise ValueError(f"`{field}` must be one of {', '.join(marks)}, got {value!r}.")
            object.__setattr__(self, field, mark)
        if self.header is not None:
            whole_number("`header` (the line of the column names, or 0 for none)", self.header, 0)
        for field in ("day_first", "quotes"):
            if not isinstance(value := getattr(self, field), bool | None):
                raise ValueError(f"`{field}` must be true or false, got {value!r}.")
        if whole_number("`reader_version`", self.version) > READER_VERSION:
            raise ValueError(
                f"This release reads tables up to `reader_version={READER_VERSION}`, not "
                f"{self.version}. Upgrade mlcb_torch."
            )


class Request(NamedTuple):
    """What a file's reader is told."""

    file_format: FileFormat
    expected: Sequence[str]
    """Names that the table should have, by which its header is told from a title."""
    names_known: bool = False
    """Whether those come from another file. JSON may then lack some in its first rows."""
    head_rows: int = 1000
    """How many rows of JSON decide what the columns are."""
    fallback_encoding: str | None = None
    """For lines that are not UTF-8."""


_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
_DECIMALS = {"point": ".", "comma": ","}


def tidy(text: str) -> str:
    """Without the padding, and the two ways to store an accent, that nobody can see."""
    text = text.strip().strip("\0\ufeff\u200b")
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def fold(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def column_names(header: Sequence[str]) -> list[str]:
    """Distinct names: a blank one becomes its position, and a repeated one gets a number."""
    check_width(len(header))
    seen: Counter[str] = Counter()
    names = []
    for position, cell in enumerate(header, 1):
        name = tidy(cell) or f"unnamed {position}"
        while seen[name]:
            seen[name] += 1
            name = f"{name} ({seen[name]})"
        seen[name] += 1
        names.append(name)
    return names


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(f"The table has {columns:,} columns; the limit is {MAX_COLUMNS:,}.")


def find_column(names: Sequence[str], wanted: str) -> int:
    """The position of the column with exactly that name, or else with it in any letter case."""
    if tidy(wanted) in names:
        return names.index(tidy(wanted))
    folded = [fold(name) for name in names]
    matches = [position for position, name in enumerate(folded) if name == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        both = listed(names[position] for position in matches)
        raise ValueError(f"{wanted!r} could be any of the columns {both}. Type it exactly.")
    close = difflib.get_close_matches(fold(wanted), folded, n=1)
    guess = f" Did you mean {shown(names[folded.index(close[0])])}?" if close else ""
    raise ValueError(f"There is no column {wanted!r}.{guess} The columns are {listed(names, 30)}.")


def shown(text: str) -> str:
    """A user's text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:39] + "…")


def listed(texts: Iterable[str], most: int = 12) -> str:
    """As many as fit a few lines."""
    texts = list(texts)
    named = [shown(text) for text in texts[:most]]
    while len(", ".join(named)) > _LISTED_CHARACTERS and len(named) > 1:
        named.pop()
    more = f" and {len(texts) - len(named):,} more" if len(texts) > len(named) else ""
    return ", ".join(named) + more


def chunks(rows: Iterable[TableRow], most: int = 4096) -> Iterator[list[TableRow]]:
    """Lists of rows that are small in memory, however wide or wordy the table is."""
    chunk: list[TableRow] = []
    cells = characters = 0
    for row in rows:
        chunk.append(row)
        cells += len(row.cells)
        characters += len("".join(row.cells))
        if len(chunk) >= most or cells >= _CHUNK_CELLS or characters >= _CHUNK_CHARACTERS:
            yield chunk
            chunk, cells, characters = [], 0, 0
    if chunk:
        yield chunk
