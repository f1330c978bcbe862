"""What kind each column is, judged on the warm-up rows alone."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from mlcb_torch.streams.table._infer.cells import TextRules
from mlcb_torch.streams.table._infer.dates import STAMP, is_date, is_time
from mlcb_torch.streams.table._infer.units import unit_counts, usual_unit, without_unit
from mlcb_torch.streams.table._numbers import is_number
from mlcb_torch.streams.table._read.table import Table
from mlcb_torch.streams.table._rows import TableRow, fold, listed, log, shown
from mlcb_torch.streams.table._words import words

_FEW_VALUES, _FEW_AMOUNTS = 20, 5
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|guid|identifier)$|^id[\W_])|[a-z](Id|ID)$"
    r"|(?i:^(index|idx|row|unnamed:? \d+|__index_level_\d+__)$)"
)
_INDEX_NAME = re.compile(r"unnamed:? \d+(\.\d+)?|index|level_\d+", re.IGNORECASE)
"""What becomes of a pandas index in a CSV file or a sheet, or after `reset_index`."""
_TIME_NAME = re.compile(r"year|month|week|day|date|time|hour|age$", re.IGNORECASE)
_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|day$))|Date")
_MOMENT_NAME = re.compile(r"time|stamp|epoch|(^|_)(ts|at|on)$|(creat|updat)ed", re.IGNORECASE)
_USED = ("number", "date", "time", "category", "text")
_TITLES = {
    "number": "Numbers",
    "category": "Categories",
    "date": "Dates",
    "time": "Times of day",
    "text": "Free text, read as a bag of words (stream=text gives it to a language model)",
    "id": "Left out as ids (`categorical` or `free_text` keeps one)",
    "counter": "Left out as row counters",
    "index": "Left out as a pandas index (`numeric`, `categorical` or `dates` keeps one)",
    "empty": "Left out, as empty in the warm-up (`numeric` or `categorical` keeps one)",
    "ignore": "Left out as asked",
}

Sample = Mapping[int, TableRow]
"""Rows by their number among the table's rows."""


def column_kinds(
    table: Table, sample: Sample, rules: TextRules, given: Mapping[int, str], target: int
) -> dict[int, str]:
    """The kinds of the columns to use, in the order of their names, so that any order is alike."""
    positions = sorted(range(len(table.names)), key=lambda p: (fold(table.names[p]), p))
    kinds, oddities = {}, defaultdict(list)
    for position in (p for p in positions if p != target):
        column = _SampleColumn(table, position, sample, rules)
        kinds[position] = column.kind(given.get(position))
        if position not in given and (oddity := column.oddity(kinds[position])):
            oddities[oddity[1]].append((column.name, oddity[0]))
    for remedy, ((name, what), *others) in oddities.items():
        likewise = f" Likewise {listed(other for other, _ in others)}." if others else ""
        log.warning("Column %s %s. %s%s", shown(name), what, remedy, likewise)
    used = {p: kind for p, kind in kinds.items() if kind in _USED}
    if not used:
        used = {p: "number" for p, kind in kinds.items() if kind == "counter"}
    groups = defaultdict(list)
    for position, kind in (kinds | used).items():
        groups[kind].append(table.names[position])
    for kind, title in _TITLES.items():
        if kind in groups:
            say = log.warning if kind == "empty" else log.info
            say("%s: %s.", title, listed(groups[kind]))
    if not used:
        raise ValueError(
            f"{table.name} has no column to learn from, as ids, empty columns and those in "
            "`ignore` are left out. Name one in `numeric`, `categorical`, `dates` or `free_text`."
        )
    return used


class _SampleColumn:
    def __init__(self, table: Table, position: int, sample: Sample, rules: TextRules) -> None:
        self.name = table.names[position]
        self._table, self._position, self._sample, self._rules = table, position, sample, rules
        self._is_version_1 = table.file_format.version == 1
        self._is_date = partial(is_date, version=table.file_format.version)
        self._counts = Counter(row.cells[position].strip() for row in sample.values())
        self._values = Counter({t: n for t, n in self._counts.items() if rules.is_measured(t)})

    def kind(self, given: str | None) -> str:
        if given:
            return "time" if given == "date" and self._values and self._has_times() else given
        if self._table.file_format.version > 2 and self._is_index():
            return "index"
        values = self._values
        if not values:
            return "category" if any(map(self._rules.key, self._counts)) else "empty"
        all_differ = len(values) > 0.9 * values.total()
        numeric = fits(values, is_number)
        is_fraction = ("." in self._rules.key(text) for text in values)
        if _ID_NAME.search(self.name) and not (numeric and any(is_fraction)):
            return "id" if all_differ else "category"
        if (not numeric or self._digits_may_be_dates()) and fits(values, self._is_date):
            return "date"
        if numeric:
            if all(map(str.isdigit, values)) and any(re.match(r"0\d\d", t) for t in values):
                return "id" if all_differ else "category"  # Postcodes and the like.
            counts_rows = all_differ and self._counts_rows()
            return "counter" if counts_rows and not _TIME_NAME.search(self.name) else "number"
        if self._has_times():
            return "time"
        if not self._is_version_1 and amounts_unit(values):
            return "number"
        if not self._is_version_1 and self._is_free_text():
            return "text"
        return "id" if all_differ and values.total() >= _FEW_VALUES else "category"

    def oddity(self, kind: str) -> tuple[str, str] | None:
        """Why a column that nearly holds numbers or dates is not read so, and the remedy."""
        if kind not in ("category", "id", "text") or _ID_NAME.search(self.name):
            return None
        if units := mixed_units(self._values):
            oddity = (
                f"has amounts in several units ({listed(units, 4)}), so it is not read as numbers"
            )
            return oddity, "If they are measurements, convert them to one unit."
        unit = usual_unit(self._values) if len(self._values) > _FEW_AMOUNTS else ""
        for test, what, key in (
            (lambda text: is_number(without_unit(text, unit)), "numbers", "numeric"),
            (self._is_date, "dates", "dates"),
            (is_time, "times", "dates"),
        ):
            odd = {text for text in self._values if not test(text)}
            if 2 * sum(self._values[text] for text in odd) < self._values.total():
                rows = [r for r in self._sample.values() if r.cells[self._position].strip() in odd]
                if not rows:
                    return None
                cell, place = shown(min(rows).cells[self._position]), self._table.place(min(rows))
                return (
                    f"has mostly {what}, but also {cell} ({place}), so it is not read as {what}",
                    f"If they are {what}, name it in `{key}`, and words for a gap in `missing`.",
                )
        return None

    def _is_index(self) -> bool:
        """It may repeat, and give the label away if the frames of the classes were joined."""
        before = self._table.names[: self._position + 1]
        is_named_so = all(map(_INDEX_NAME.fullmatch, before))
        counts = bool(self._values) and all(map(str.isdigit, self._values))
        return self.name in self._table.index_names or (is_named_so and counts)

    def _has_times(self) -> bool:
        return not self._is_version_1 and fits(self._values, is_time)

    def _digits_may_be_dates(self) -> bool:
        """20240131 speaks for itself. A count of days or seconds needs a telling name."""
        if self._is_version_1:
            return "date" in self.name.lower()
        if _DATE_NAME.search(self.name) or fits(self._values, STAMP.fullmatch):
            return True
        return bool(_MOMENT_NAME.search(self.name)) and fits(
            self._values, lambda t: t[:10].isdigit() and len(t) >= 10
        )

    def _is_free_text(self) -> bool:
        """Whether the values are many and made of words, which recur as an id's parts do not."""
        texts = [{word for word in words(text) if word.isalpha()} for text in self._values]
        counts = Counter(word for text in texts for word in text)
        length = counts.total() / len(texts)
        varied = 2 * len(texts) > self._values.total() or (len(texts) > 100 and length >= 6)
        recurring = sum(count for count in counts.values() if count > 1)
        wordy = length >= 5 or (length >= 2.5 and recurring >= 0.3 * counts.total())
        return len(texts) >= _FEW_VALUES and varied and wordy

    def _counts_rows(self) -> bool:
        """Whether it goes up by one with each row. In a sorted file that gives the label away."""
        rows = sorted(self._sample.items())
        keys = [(self._rules.key(row.cells[self._position]), n, row.line) for n, row in rows]
        counts = [(int(key), n, line) for key, n, line in keys if key.isdecimal() and len(key) < 19]
        if len(counts) < max(3, 0.9 * len(keys)):
            return False
        # Rows that were skipped count as lines only, and a deleted row shifts the count.
        value, steps, lines = np.diff(counts, axis=0).T
        return bool(np.mean((steps <= value) & (value <= lines)) > 0.9)


def fits(counts: Counter[str], test: Callable[[str], object]) -> bool:
    """Whether the values that fail `test` are few enough to be mistakes."""
    allowed = max(0.05 * counts.total(), counts.total() > 2)
    for text, count in counts.items():
        if not test(text):
            allowed -= count
            if allowed < 0 or (count > 1 and len(counts) <= _FEW_VALUES):  # 1, 2, 3, "more".
                return False
    return True


def amounts_unit(counts: Counter[str]) -> str:
    """The unit, if these are amounts in one unit and too many to be the names of categories."""
    unit = usual_unit(counts) if len(counts) > _FEW_AMOUNTS else ""
    return unit if unit and fits(counts, lambda text: is_number(without_unit(text, unit))) else ""


def mixed_units(counts: Counter[str]) -> list[str]:
    """The units, if these are many amounts in a few different ones."""
    units = unit_counts(counts) if len(counts) > _FEW_VALUES else Counter()
    return list(units) if 1 < len(units) <= 5 and 2 * units.total() > counts.total() else []
