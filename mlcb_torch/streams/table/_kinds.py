"""What kind each column is, judged on the warm-up rows alone."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from mlcb_torch.streams.table._cells import TextRules
from mlcb_torch.streams.table._dates import is_date
from mlcb_torch.streams.table._numbers import is_number
from mlcb_torch.streams.table._rows import TableRow, fold, listed, log, shown
from mlcb_torch.streams.table._table import Table

_FEW_VALUES = 20
_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|guid|identifier)$|^id[\W_])|[a-z](Id|ID)$"
    r"|(?i:^(index|idx|row|unnamed:? \d+|__index_level_\d+__)$)"
)
_TIME_NAME = re.compile(r"year|month|week|day|date|time|hour|age$", re.IGNORECASE)

Sample = Mapping[int, TableRow]
"""Rows by their number among the table's rows."""


def column_kinds(
    table: Table, sample: Sample, rules: TextRules, given: Mapping[int, str], target: int
) -> dict[int, str]:
    """The kinds of the columns to use, in the order of their names, so that any order is alike."""
    positions = sorted(range(len(table.names)), key=lambda p: (fold(table.names[p]), p))
    kinds = {p: given.get(p) or _kind(table, p, sample, rules) for p in positions if p != target}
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
            "left out. Name one in `numeric`, `categorical` or `dates`."
        )
    return used


_TITLES = {
    "number": "Numbers",
    "category": "Categories",
    "date": "Dates",
    "id": "Left out as ids or free text",
    "counter": "Left out as row counters",
    "empty": "Left out, as empty in the warm-up (`numeric` or `categorical` keeps one)",
    "ignore": "Left out as asked",
}


def _kind(table: Table, position: int, sample: Sample, rules: TextRules) -> str:
    name = table.names[position]
    counts = Counter(row.cells[position].strip() for row in sample.values())
    measured = Counter({text: n for text, n in counts.items() if rules.is_measured(text)})
    if not measured:
        return "category" if any(map(rules.key, counts)) else "empty"
    all_differ = len(measured) > 0.9 * measured.total()
    numeric = fits(measured, is_number)
    if _ID_NAME.search(name) and not (numeric and any("." in rules.key(t) for t in measured)):
        return "id" if all_differ else "category"
    if numeric and "date" in name.lower() and fits(measured, is_date):
        return "date"  # 20240131
    if numeric:
        if all(map(str.isdigit, measured)) and any(re.match(r"0\d\d", t) for t in measured):
            return "id" if all_differ else "category"  # Postcodes and the like.
        counts_rows = all_differ and _counts_rows(position, sample, rules)
        return "counter" if counts_rows and not _TIME_NAME.search(name) else "number"
    if fits(measured, is_date):
        return "date"
    for test, what, key in ((is_number, "numbers", "numeric"), (is_date, "dates", "dates")):
        odd = {text for text in measured if not test(text)}
        if 2 * sum(measured[text] for text in odd) < measured.total():
            row = min(row for row in sample.values() if row.cells[position].strip() in odd)
            log.warning(
                "Column %s has mostly %s, but also %s (%s %d), so it is read as text. If they are "
                "%s, name it in `%s`, and words for a gap in `missing`.",
                *(shown(name), what, shown(row.cells[position]), table.unit, row.line, what, key),
            )
    return "id" if all_differ and measured.total() >= _FEW_VALUES else "category"


def fits(counts: Counter[str], test: Callable[[str], bool]) -> bool:
    """Whether the values that fail `test` are few enough to be mistakes."""
    odd = [count for text, count in counts.items() if not test(text)]
    if len(counts) <= _FEW_VALUES and any(count > 1 for count in odd):
        return False  # 1, 2, 3, "more".
    return sum(odd) <= max(0.05 * counts.total(), counts.total() > 2)


def _counts_rows(position: int, sample: Sample, rules: TextRules) -> bool:
    """Whether the column goes up by one with each row. In a sorted file it gives the label away."""
    keys = [(rules.key(row.cells[position]), n, row.line) for n, row in sorted(sample.items())]
    counts = [(int(key), n, line) for key, n, line in keys if key.isdecimal() and len(key) < 19]
    if len(counts) < max(3, 0.9 * len(keys)):
        return False
    # Rows that were skipped count as lines only, and a deleted row shifts the count now and then.
    value, rows, lines = np.diff(counts, axis=0).T
    return bool(np.mean((rows <= value) & (value <= lines)) > 0.9)
