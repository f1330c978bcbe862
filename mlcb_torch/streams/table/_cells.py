"""Reading one file's cells as numbers, dates and categories."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcb_torch.streams.table._dates import order_evidence, parse_date
from mlcb_torch.streams.table._numbers import decimal_evidence, parse_number
from mlcb_torch.streams.table._rows import Row, log, shown, tidy
from mlcb_torch.streams.table._table import Table

MISSING = ("na", "n/a", "nan", "null", "?", "<na>", "#n/a", "\\n")
# These are no measurement, but as a category or a class each could be a real value.
_NOT_MEASURED = frozenset(
    {"none", "nat", "-", "--", "—", "–", ".", "inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"∞", "-∞", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", *MISSING}
)
_WHOLE_WITH_POINT = re.compile(r"(-?\d+)[.,]0{1,2}|(-?\d+)\.0{4,}")


@dataclass(frozen=True)
class Words:
    """Which texts mean the same, and which mean that a value is missing."""

    missing: frozenset[str] = frozenset(MISSING)
    match_case: bool = False

    def key(self, text: str) -> str:
        """The one spelling of a category or class; "" if it is missing."""
        if not self.is_present(text):
            return ""
        text = " ".join(tidy(text).split())
        if whole := _WHOLE_WITH_POINT.fullmatch(text):  # A column with gaps is saved as floats.
            return whole[1] or whole[2]
        return text if self.match_case else text.casefold()

    def is_present(self, text: str) -> bool:
        text = tidy(text)
        return bool(text) and text.casefold() not in self.missing

    def is_measured(self, text: str) -> bool:
        """Whether it should be a number or a date, in a column of those."""
        return self.is_present(text) and tidy(text).casefold() not in _NOT_MEASURED


class CellReader:
    """Settles each column's decimal mark or order of dates on sample rows, then holds to it.

    Args:
        kinds: "number" or "date", by position in the table.
        habits: The training file's `habits`, which decide what this file leaves open.
    """

    def __init__(
        self,
        table: Table,
        words: Words,
        kinds: Mapping[int, str],
        sample: Sequence[Row],
        habits: Mapping[str, Any] | None = None,
    ) -> None:
        self.words = words
        self._table, self._sample = table, sample
        self._numeric_gaps = any(parse_number(word, ".") is not None for word in words.missing)
        self.habits: dict[str, Any] = {"delimiter": table.delimiter}
        known = dict(habits or {})
        if known.get("delimiter") != table.delimiter:  # Another program wrote this file.
            known.pop("decimal", None)
        self._styles: dict[int, Any] = {}
        for kind, setting, weigh in (
            ("number", "decimal", decimal_evidence),
            ("date", "day_first", order_evidence),
        ):
            positions = [position for position in kinds if kinds[position] == kind]
            self._settle(positions, setting, weigh, known.get(setting))

    def numbers(self, position: int, cells: Sequence[str]) -> tuple[np.ndarray, list[int]]:
        """The values, NaN where missing, and which cells could not be read."""
        decimal = self._styles[position]
        if decimal == "." and not self._numeric_gaps and "_" not in "".join(cells):
            try:
                values = np.array([cell or "nan" for cell in cells], dtype=np.float64)
            except ValueError:
                pass
            else:
                return np.where(np.isfinite(values), values, np.nan), []
        return self._read(cells, lambda text: parse_number(text, decimal))

    def dates(self, position: int, cells: Sequence[str]) -> tuple[np.ndarray, list[int]]:
        return self._read(cells, lambda text: parse_date(text, self._styles[position]))

    def complaint(self, position: int, kind: str, text: str) -> str:
        problem = f"{shown(text)} in column {shown(self._table.names[position])} is not a {kind}"
        style = self._styles[position]
        if kind == "number" and parse_number(text, "," if style == "." else ".") is not None:
            return f"{problem} with the decimal mark {style!r} (see stream.decimal=point or comma)"
        if kind == "date" and (parse_date(text, True) or parse_date(text, False)):
            return f"{problem} in the others' order (see stream.day_first=true or false)"
        return problem

    def _read(
        self, cells: Sequence[str], parse: Callable[[str], float | None]
    ) -> tuple[np.ndarray, list[int]]:
        read = {
            text: parse(text) if self.words.is_measured(text) else math.nan for text in {*cells}
        }
        values = np.array([read[text] for text in cells], dtype=np.float64)
        unreadable = [index for index, text in enumerate(cells) if read[text] is None]
        return np.where(np.isfinite(values), values, np.nan), unreadable

    def _settle(
        self, positions: list[int], setting: str, weigh: Callable[..., Any], habit: Any
    ) -> None:
        if (given := getattr(self._table.spelling, setting)) is not None:
            self.habits[setting] = given
            self._styles.update(dict.fromkeys(positions, given))
            return
        evidence = {
            p: weigh(dict.fromkeys(row.cells[p] for row in self._sample)) for p in positions
        }
        seen = {style for style, _ in evidence.values()} - {None}
        self.habits[setting] = usual = next(iter(seen)) if len(seen) == 1 else None
        for position, (style, doubtful) in evidence.items():
            if style is None:
                style = habit if usual is None else usual
                if setting == "decimal" and self._is_plainly_point(position, doubtful, style):
                    style = "."
            if style is None and doubtful is not None:
                raise self._ambiguous(position, setting, doubtful)
            self._styles[position] = "." if style is None and setting == "decimal" else style
        if usual == ",":
            log.info("Numbers are read with a decimal comma.")
        elif isinstance(usual, bool):
            log.info("Dates are read with the %s first.", "day" if usual else "month")

    def _is_plainly_point(self, position: int, doubtful: str | None, elsewhere: str | None) -> bool:
        """Whether a column that has 1.234 at worst is not counting thousands."""
        if doubtful is not None and "," in doubtful:
            return False
        delimiter = self._table.delimiter
        if delimiter is None or elsewhere is not None:
            return delimiter is None
        beside_whole = any(row.cells[position].strip().isdigit() for row in self._sample)
        return delimiter == "," or (delimiter != ";" and not beside_whole)

    def _ambiguous(self, position: int, setting: str, text: str) -> ValueError:
        row = next(row for row in self._sample if row.cells[position] == text)
        choice = (
            "a fraction or thousands. Set stream.decimal=point or stream.decimal=comma"
            if setting == "decimal"
            else "day first or month first. Set stream.day_first=true or stream.day_first=false"
        )
        column = shown(self._table.names[position])
        return ValueError(
            f"{self._table.where(row)}: {shown(text)} in column {column} could be {choice}."
        )
