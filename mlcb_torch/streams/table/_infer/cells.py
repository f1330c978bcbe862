"""Reading one file's cells as numbers, dates, times, categories and free text."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mlcb_torch.streams.table._infer.dates import (
    doubtful_zones,
    is_date,
    order_evidence,
    parse_date,
    parse_time,
)
from mlcb_torch.streams.table._infer.units import split_unit, usual_unit, without_unit
from mlcb_torch.streams.table._numbers import decimal_evidence, is_number, parse_number
from mlcb_torch.streams.table._read.table import Table
from mlcb_torch.streams.table._rows import TableRow, fold, listed, log, shown, tidy

MISSING = ("na", "n/a", "nan", "null", "?", "<na>", "#n/a", "\\n")
# These are no measurement, but as a category or a class each could be a real value.
_NOT_MEASURED = frozenset(
    {"none", "nat", "-", "--", "—", "–", ".", "inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"∞", "-∞", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", *MISSING}
)
_HINT = "put the word in `missing` or the column in `categorical`"
_WHOLE_WITH_POINT = re.compile(r"(-?\d+)[.,]0{1,2}|(-?\d+)\.0{4,}")


@dataclass(frozen=True)
class TextRules:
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
        text = tidy(text).casefold()
        return bool(text) and text not in self.missing and text not in _NOT_MEASURED


class ParsedColumn(NamedTuple):
    name: str
    kind: str
    values: np.ndarray
    """Floats with NaN for a gap. For a category or free text, strings with "" for a gap."""
    unreadable: list[int]
    """The rows whose cell is not of that kind. They are NaN too."""


class CellParser:
    """Settles each column's unit, decimal mark or order of dates on sample rows, then holds to it.

    Args:
        kinds: The kinds of the columns to read, by their position in the table.
        habits: The training file's `habits`, which decide what this file leaves open.
    """

    def __init__(
        self,
        table: Table,
        rules: TextRules,
        kinds: Mapping[int, str],
        sample: Sequence[TableRow],
        habits: Mapping[str, Any] | None = None,
    ) -> None:
        self.rules = rules
        self._table, self._kinds, self._sample = table, kinds, sample
        self._numeric_gaps = any(parse_number(word, ".") is not None for word in rules.missing)
        self.habits: dict[str, Any] = {"delimiter": table.delimiter}
        known = dict(habits or {})
        if known.get("delimiter") != table.delimiter:  # Another program wrote this file.
            known.pop("decimal", None)
        self._version = table.file_format.version
        # A workbook's or JSON's own numbers have a point, but its texts may be written otherwise.
        self._may_group = self._version > 1 and (not habits or known.get("decimal") == ",")
        self._units = self._settle_units(known.get("units", {}) if habits else None)
        self._styles: dict[int, Any] = {}
        for kind, setting, weigh in (
            ("number", "decimal", decimal_evidence),
            ("date", "day_first", partial(order_evidence, version=self._version)),
        ):
            positions = [position for position in kinds if kinds[position] == kind]
            self._settle(positions, setting, weigh, known.get(setting))
        if self._version > 2:
            self._warn_of_zones()

    def columns(self, rows: Sequence[TableRow], positions: Sequence[int]) -> list[ParsedColumn]:
        """The cells of a row that has a `problem` count as missing."""
        blank = [""] * len(self._table.names)
        cells = list(zip(*(blank if row.problem else row.cells for row in rows), strict=True))
        return [
            ParsedColumn(self._table.names[p], self._kinds[p], *self._parse(p, cells[p]))
            for p in positions
        ]

    def values(
        self, rows: list[TableRow], positions: Sequence[int], hint: str = _HINT
    ) -> list[np.ndarray]:
        """Each column's values. A row that cannot be read is replaced by one that says why."""
        columns = self.columns(rows, positions)
        for position, column in zip(positions, columns, strict=True):
            for index in column.unreadable:
                problem = self._complaint(position, rows[index].cells[position])
                rows[index] = rows[index]._replace(problem=problem, hint=hint)
        return [column.values for column in columns]

    def _parse(self, position: int, cells: Sequence[str]) -> tuple[np.ndarray, list[int]]:
        kind = self._kinds[position]
        style: Any = self._styles.get(position)
        if kind == "category":
            keys = {text: self.rules.key(text) for text in {*cells}}
            return np.array([keys[text] for text in cells], dtype=object), []
        if kind == "raw_text":
            return np.array([text.strip() for text in cells], dtype=object), []
        if kind == "text":
            return np.array(
                [t if self.rules.is_present(t) else "" for t in cells], dtype=object
            ), []
        if kind == "time":
            return self._read(cells, parse_time)
        if kind == "date":
            return self._read(cells, lambda text: parse_date(text, style, self._version))
        unit = self._units.get(position, "")
        if style == "." and not unit and not self._numeric_gaps and "_" not in "".join(cells):
            with suppress(ValueError):
                values = np.array([cell or "nan" for cell in cells], dtype=np.float64)
                return np.where(np.isfinite(values), values, np.nan), []
        if self._version == 1:
            return self._read(cells, lambda text: parse_number(text, style))
        return self._read(cells, lambda text: parse_number(without_unit(text, unit), style))

    def _complaint(self, position: int, text: str) -> str:
        kind, style = self._kinds[position], self._styles.get(position)
        problem = f"{shown(text)} in column {shown(self._table.names[position])} is not a {kind}"
        if (unit := self._units.get(position, "")) and split_unit(text)[1] != unit:
            return f"{problem} with the unit {shown(unit)}"
        if kind == "number" and is_number(without_unit(text, unit)):
            return f"{problem} with the decimal mark {style!r} (see `decimal=point` or comma)"
        if kind == "date" and is_date(text, self._version):
            return f"{problem} in the others' order (see `day_first=true` or false)"
        return problem

    def _read(
        self, cells: Sequence[str], parse: Callable[[str], float | None]
    ) -> tuple[np.ndarray, list[int]]:
        read = {
            text: parse(text) if self.rules.is_measured(text) else math.nan for text in {*cells}
        }
        values = np.array([read[text] for text in cells], dtype=np.float64)
        unreadable = [index for index, text in enumerate(cells) if read[text] is None]
        return np.where(np.isfinite(values), values, np.nan), unreadable

    def _settle_units(self, trained: Mapping[str, str] | None) -> dict[int, str]:
        """New rows are held to the units of the training file."""
        units = {}
        for position in (p for p, kind in self._kinds.items() if kind == "number"):
            if trained is not None:
                folded = {fold(name): unit for name, unit in trained.items()}
                units[position] = folded.get(fold(self._table.names[position]), "")
            elif self._version > 1:
                cells = (row.cells[position] for row in self._sample)
                units[position] = usual_unit(Counter(filter(self.rules.is_measured, cells)))
        named = {self._table.names[p]: unit for p, unit in units.items() if unit}
        if named and trained is None:
            self.habits["units"] = named
            log.info("Read without their unit: %s.", listed(f"{n} ({u})" for n, u in named.items()))
        return units

    def _warn_of_zones(self) -> None:
        for position in (p for p, kind in self._kinds.items() if kind == "date"):
            zones = doubtful_zones(row.cells[position] for row in self._sample)
            for zone, reading in sorted(zones.items()):
                log.warning(
                    f"Column {shown(self._table.names[position])} has the ambiguous time zone "
                    f"{zone}, which is read as {reading}. An offset such as +05:30 leaves no doubt."
                )

    def _bare(self, row: TableRow, position: int) -> str:
        return without_unit(row.cells[position], self._units.get(position, ""))

    def _settle(
        self, positions: list[int], setting: str, weigh: Callable[..., Any], habit: Any
    ) -> None:
        if (given := getattr(self._table.file_format, setting)) is not None:
            self.habits[setting] = given
            self._styles.update(dict.fromkeys(positions, given))
            return
        evidence = {
            p: weigh(dict.fromkeys(self._bare(row, p) for row in self._sample)) for p in positions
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
        if delimiter is None:
            return not (self._may_group and doubtful and elsewhere == ",")
        if elsewhere is not None:
            return False
        beside_whole = any(self._bare(row, position).strip().isdigit() for row in self._sample)
        return delimiter == "," or (delimiter != ";" and not beside_whole)

    def _ambiguous(self, position: int, setting: str, text: str) -> ValueError:
        row = next(row for row in self._sample if self._bare(row, position) == text)
        choice = (
            "a fraction or thousands. Set `decimal=point` or `decimal=comma`"
            if setting == "decimal"
            else "day first or month first. Set `day_first=true` or `day_first=false`"
        )
        column = shown(self._table.names[position])
        return ValueError(
            f"{self._table.where(row)}: {shown(text)} in column {column} could be {choice}."
        )
