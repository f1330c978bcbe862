"""All that is learned from the warm-up, and the gate that every row then passes."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mlcb_torch.streams.table._cells import CellReader
from mlcb_torch.streams.table._features import describe
from mlcb_torch.streams.table._inference import Sample, column_kinds, fit_features
from mlcb_torch.streams.table._rows import Row, find_column, listed, log, shown
from mlcb_torch.streams.table._settings import Settings
from mlcb_torch.streams.table._table import Table
from mlcb_torch.streams.table._target import MAX_CLASSES, NO_ROOM, Classes, Quantity, Survey

_OUTPUTS_FOR_A_PIPE = 100
_EXPLAINED_SKIPS = 20


class Scan:
    """What passing over the rows tells without reading their features."""

    def __init__(self, table: Table, settings: Settings) -> None:
        self._table, self._settings = table, settings
        try:
            self.target = find_column(table.names, settings.target)
            self.given_kinds = self._given_kinds()
        except ValueError as error:
            headless = " If the file has no column names, set stream.header=0."
            is_data = table.delimiter and any(name[:1].isdigit() for name in table.names)
            hint = headless if is_data and table.spelling.header is None else ""
            raise ValueError(f"{table.name}: {error}{hint}") from None
        name = table.names[self.target]
        if f"{name} (2)" in table.names:
            raise ValueError(f"{table.name} has two columns {shown(name)}. Rename one of them.")
        self.survey = Survey(name, settings.words, settings.max_classes or MAX_CLASSES)
        self.rows = 0
        self.settled = False
        """Whether the task and the first classes have been decided."""
        self.digest = hashlib.sha256(repr(table.names).encode())

    def count(self, rows: list[Row]) -> None:
        self.rows += len(rows)
        text = "".join(["\x1f".join(row.cells) + "\x1e" for row in rows])
        self.digest.update(text.encode(errors="replace"))

    def add(self, rows: list[Row]) -> None:
        self.count(rows)
        overflowed = self.survey.overflowed
        self.survey.add([row.cells[self.target] for row in rows if not row.problem])
        just_overflowed = self.survey.overflowed and not overflowed
        if just_overflowed and not self.settled and self.task()[0] == "classification":
            self.survey.classes()  # Refuses now, not at the end of a long file.

    def task(self) -> tuple[str, str]:
        return (self._settings.task, "as asked") if self._settings.task else self.survey.task()

    def _given_kinds(self) -> dict[int, str]:
        kinds = {self.target: "target"}
        for kind, names in self._settings.kinds.items():
            for name in names:
                if (other := kinds.setdefault(find_column(self._table.names, name), kind)) != kind:
                    raise ValueError(f"The column {name!r} is given two roles: {other}, {kind}.")
        return kinds


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if row.problem or "".join(row.cells).strip())


def refusal(table: Table, row: Row) -> ValueError:
    remedies = ", or ".join(filter(None, [row.hint, "set stream.bad_rows=skip to leave it out"]))
    return ValueError(f"{table.where(row)}: {row.problem}. Correct the row, or {remedies}.")


class Schema:
    """Turns rows into records: one value for each column that is used, then the target's."""

    def __init__(
        self, table: Table, settings: Settings, scan: Scan, warmup: Sample, *, complete: bool
    ) -> None:
        """`complete`: whether the scan has seen every row, and so every class."""
        self._table, self._settings = table, settings
        self.skipped = 0
        sample = {number: row for number, row in warmup.items() if not row.problem}
        if not sample:
            if not warmup:
                raise ValueError(f"{table.name} has column names but no rows.")
            first = min(warmup.values())
            raise ValueError(f"No row can be read. {table.where(first)}: {first.problem}.")
        rows, name = list(sample.values()), scan.survey.name
        task, reason = scan.task()
        scan.settled = True
        log.info("The target %s poses %s: %s (see stream.task).", shown(name), task, reason)
        kinds = column_kinds(table, sample, settings.words, scan.given_kinds, scan.target)
        numeric_target = {scan.target: "number"} if task == "regression" else {}
        self._reader = CellReader(table, settings.words, kinds | numeric_target, rows)
        self.features = fit_features(table, rows, kinds, self._reader)
        self.target: Classes | Quantity = (
            Quantity(name, scan.target, self._reader, rows)
            if numeric_target
            else self._classes(scan, complete)
        )

    def _classes(self, scan: Scan, complete: bool) -> Classes:
        room = self._settings.max_classes or max(
            _OUTPUTS_FOR_A_PIPE, min(MAX_CLASSES, 2 * len(scan.survey.spellings))
        )
        classes = Classes(scan.survey, scan.target, None if complete else room)
        if classes.outputs < 2:
            found = f"only the value {listed(classes.labels)}" if classes.labels else "no values"
            raise ValueError(f"The target {shown(scan.survey.name)} has {found}: nothing to learn.")
        late = "" if complete else f", with room for {room} in all (stream.max_classes)"
        log.info("Classes: %s%s.", listed(classes.labels), late)
        return classes

    def read(self, rows: list[Row]) -> tuple[np.ndarray, list[Row]]:
        """A record for each row, and the rows again, now with any problems that were found."""
        rows = list(rows)
        values = self.features.values(rows)
        return np.column_stack([values, self.target.values(rows)]), rows

    def admit(self, rows: list[Row]) -> tuple[np.ndarray, np.ndarray]:
        """A record for each row, and which are good. Bad rows stop the run or are reported."""
        records, rows = self.read(rows)
        unexplained = []
        for row in rows:
            if not row.problem:
                continue
            if self._settings.bad_rows == "stop" and row.hint != NO_ROOM:
                raise refusal(self._table, row)
            self.skipped += 1
            if self.skipped > _EXPLAINED_SKIPS:
                unexplained.append(str(row.line))
            else:
                hint = f" To keep it, {row.hint}." if row.hint else ""
                log.warning("Skipped %s: %s.%s", self._table.where(row), row.problem, hint)
        if unexplained:
            log.warning(
                "Skipped more bad rows, at %s %s.", self._table.unit, ", ".join(unexplained)
            )
        return records, np.array([not row.problem for row in rows], dtype=bool)

    def examples(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.features.encode(records[:, :-1]), records[:, -1]
        is_class = isinstance(self.target, Classes)
        return x, y.astype(np.int64) if is_class else y.astype(np.float32)[:, None]

    def describe(self) -> dict[str, Any]:
        words = self._settings.words
        return {
            "kind": "table",
            "columns": [describe(column) for column in self.features.columns],
            "target": self.target.describe(),
            "missing": sorted(words.missing),
            "match_case": words.match_case,
            "habits": dict(self._reader.habits),
            # Without a header, columns are known by position, so a new file must match.
            "unnamed_columns": len(self._table.names) if self._table.spelling.header == 0 else None,
        }
