"""What kind each column is and how to scale it, judged on the warm-up rows alone."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mlcb_torch.streams.table._cells import CellReader, Words
from mlcb_torch.streams.table._dates import is_date
from mlcb_torch.streams.table._features import Category, Column, Features, Measure
from mlcb_torch.streams.table._numbers import is_number
from mlcb_torch.streams.table._rows import Row, fold, listed, log, shown
from mlcb_torch.streams.table._table import Table

MAX_INPUTS = 32_768
_MOST_CATEGORIES = 256
_FEW_VALUES = 20
_DAY = 86_400.0
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|guid|identifier)$|^id[\W_])|[a-z](Id|ID)$"
    r"|(?i:^(index|idx|row|unnamed:? \d+|__index_level_\d+__)$)"
)
_TIME_NAME = re.compile(r"year|month|week|day|date|time|hour|age$", re.IGNORECASE)

Sample = Mapping[int, Row]
"""Rows by their number among the table's rows."""


def column_kinds(
    table: Table, sample: Sample, words: Words, given: Mapping[int, str], target: int
) -> dict[int, str]:
    """The kinds of the columns to use, in the order of their names, so that any order is alike."""
    positions = sorted(range(len(table.names)), key=lambda p: (fold(table.names[p]), p))
    kinds = {p: given.get(p) or _kind(table, p, sample, words) for p in positions if p != target}
    used = {p: kind for p, kind in kinds.items() if kind in ("number", "date", "category")}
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
            f"{table.name} has no column to learn from, as ids, free text and empty columns are "
            "left out. Name one in stream.numeric, stream.categorical or stream.dates."
        )
    return used


_TITLES = {
    "number": "Numbers",
    "category": "Categories",
    "date": "Dates",
    "id": "Left out as ids or free text",
    "counter": "Left out as row counters",
    "empty": "Left out, as empty in the warm-up (stream.numeric or stream.categorical keeps one)",
    "ignore": "Left out as asked",
}


def _kind(table: Table, position: int, sample: Sample, words: Words) -> str:
    name = table.names[position]
    counts = Counter(row.cells[position].strip() for row in sample.values())
    measured = Counter({text: n for text, n in counts.items() if words.is_measured(text)})
    if not measured:
        return "category" if any(map(words.key, counts)) else "empty"
    all_differ = len(measured) > 0.9 * measured.total()
    numeric = fits(measured, is_number)
    if _ID_NAME.search(name) and not (numeric and any("." in words.key(t) for t in measured)):
        return "id" if all_differ else "category"
    if numeric and "date" in name.lower() and fits(measured, is_date):
        return "date"  # 20240131
    if numeric:
        if all(map(str.isdigit, measured)) and any(re.match(r"0\d\d", t) for t in measured):
            return "id" if all_differ else "category"  # Postcodes and the like.
        counts_rows = all_differ and _counts_rows(position, sample, words)
        return "counter" if counts_rows and not _TIME_NAME.search(name) else "number"
    if fits(measured, is_date):
        return "date"
    for test, what, key in ((is_number, "numbers", "numeric"), (is_date, "dates", "dates")):
        odd = {text for text in measured if not test(text)}
        if 2 * sum(measured[text] for text in odd) < measured.total():
            row = min(row for row in sample.values() if row.cells[position].strip() in odd)
            log.warning(
                "Column %s has mostly %s, but also %s (%s %d), so it is read as text. If they are "
                "%s, name it in stream.%s, and words for a gap in stream.missing.",
                *(shown(name), what, shown(row.cells[position]), table.unit, row.line, what, key),
            )
    return "id" if all_differ and measured.total() >= _FEW_VALUES else "category"


def fits(counts: Counter[str], test: Callable[[str], bool]) -> bool:
    """Whether the values that fail `test` are few enough to be mistakes."""
    odd = [count for text, count in counts.items() if not test(text)]
    if len(counts) <= _FEW_VALUES and any(count > 1 for count in odd):
        return False  # 1, 2, 3, "more".
    return sum(odd) <= max(0.05 * counts.total(), counts.total() > 2)


def _counts_rows(position: int, sample: Sample, words: Words) -> bool:
    """Whether the column goes up by one with each row. In a sorted file it gives the label away."""
    keys = [(words.key(row.cells[position]), n, row.line) for n, row in sorted(sample.items())]
    counts = [(int(key), n, line) for key, n, line in keys if key.isdecimal() and len(key) < 19]
    if len(counts) < max(3, 0.9 * len(keys)):
        return False
    # Rows that were skipped count as lines only, and a deleted row shifts the count now and then.
    value, rows, lines = np.diff(counts, axis=0).T
    return bool(np.mean((rows <= value) & (value <= lines)) > 0.9)


def fit_features(
    table: Table, rows: Sequence[Row], kinds: Mapping[int, str], reader: CellReader
) -> Features:
    columns: list[Column] = []
    for position, kind in kinds.items():
        name, cells = table.names[position], [row.cells[position] for row in rows]
        if kind == "category":
            columns.append(_category(name, Counter(map(reader.words.key, cells))))
            continue
        values, unreadable = (reader.numbers if kind == "number" else reader.dates)(position, cells)
        present = values[~np.isnan(values)]
        has_gaps = len(present) + len(unreadable) < len(values)
        periods = _periods(present) if kind == "date" else ()
        columns.append(Measure(name, kind, *centre_and_scale(_fenced(present)), has_gaps, periods))
    features = Features(columns, list(kinds), reader)
    if features.width > MAX_INPUTS:
        raise ValueError(
            f"The columns make {features.width:,} inputs; the limit is {MAX_INPUTS:,}. Leave some "
            "out with stream.ignore."
        )
    return features


def _fenced(values: np.ndarray) -> np.ndarray:
    """Pulls in what is far from the middle 80%, lest codes like 999999 flatten the rest."""
    if len(values) < _FEW_VALUES:
        return values
    low, high = map(float, np.quantile(values, [0.1, 0.9], method="nearest"))
    return values.clip(low - 5 * (high - low), high + 5 * (high - low)) if low < high else values


def centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation, once the outer 1% at each end are pulled in."""
    if not len(values):
        return 0.0, 1.0
    size = float(np.abs(values).max()) or 1.0  # Squares of huge values would overflow.
    ordered = np.sort(values) / size
    outer = max(len(values) // 100, int(len(values) >= _FEW_VALUES))
    for kept in (ordered.clip(ordered[outer], ordered[-1 - outer]), ordered):
        if kept[0] < kept[-1]:
            magnitude = float(np.abs(kept).max())
            unit = kept / magnitude
            return float(unit.mean()) * magnitude * size, float(unit.std()) * magnitude * size
    return float(values[0]), size


def _periods(seconds: np.ndarray) -> tuple[float, ...]:
    year_and_week = (365.2425 * _DAY, 7 * _DAY)
    return (*year_and_week, _DAY) if (seconds % _DAY).any() else year_and_week


def _category(name: str, counts: Counter[str]) -> Category:
    commonest = sorted(counts, key=lambda key: (-counts[key], key))[:_MOST_CATEGORIES]
    # Values that were seen once tell how many more there are to come.
    rare = sum(count == 1 for count in counts.values())
    return Category(name, "category", sorted(commonest), min(16 + 2 * rare, _MOST_CATEGORIES))
