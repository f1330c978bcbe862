"""All that is learned from the warm-up, by which every row then becomes a record."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mlcb_torch.streams.table._cells import CellReader
from mlcb_torch.streams.table._features import describe
from mlcb_torch.streams.table._gate import Gate
from mlcb_torch.streams.table._inference import Sample, column_kinds, fit_features
from mlcb_torch.streams.table._leaks import warn_of_leaks
from mlcb_torch.streams.table._rows import Row, find_column, listed, log, shown
from mlcb_torch.streams.table._settings import Settings
from mlcb_torch.streams.table._table import Table
from mlcb_torch.streams.table._target import MAX_CLASSES, Classes, Quantity, Survey

_OUTPUTS_FOR_A_PIPE = 100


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
        if len(table.names) == 1:
            raise ValueError(
                f"{table.name} has only the column {shown(name)}, so there is nothing to predict "
                "it from. If it should have more, set stream.delimiter."
            )
        if f"{name} (2)" in table.names:
            raise ValueError(f"{table.name} has two columns {shown(name)}. Rename one of them.")
        self.survey = Survey(name, settings.words, settings.max_classes or MAX_CLASSES)
        self.gate = Gate(table, settings)
        self.rows = 0
        self.settled = False
        """Whether the task and the first classes have been decided."""
        self.digest = hashlib.sha256(repr(table.names).encode())

    def examples(self, rows: Iterable[Row], *, report: bool = True) -> Iterator[Row]:
        return self.gate.examples(rows, self.target, report=report)

    def count(self, rows: list[Row]) -> None:
        self.rows += len(rows)
        text = "".join(["\x1f".join(row.cells) + "\x1e" for row in rows])
        self.digest.update(text.encode(errors="replace"))

    def add(self, rows: list[Row]) -> None:
        self.count(rows)
        overflowed = self.survey.overflowed
        self.survey.add([row.cells[self.target] for row in rows])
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


class Schema:
    """Turns rows into records: one value for each column that is used, then the target's."""

    def __init__(
        self, table: Table, settings: Settings, scan: Scan, sample: Sample, *, complete: bool
    ) -> None:
        """`complete`: whether the scan has seen every row, and so every class."""
        self._table, self._settings = table, settings
        self._gate = scan.gate
        if not sample:
            self._gate.flush()
            lack = f"no row that is whole and has a value for {shown(scan.survey.name)}"
            raise ValueError(
                f"{table.name} has {lack if self._gate.skipped else 'column names but no rows'}."
            )
        if scan.survey.is_numeric():  # A row of units has a dash for its target, say.
            measured = settings.words.is_measured
            sample = {n: r for n, r in sample.items() if measured(r.cells[scan.target])} or sample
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
        records, checked = self.read(rows)
        good = records[[not row.problem for row in checked]]
        warn_of_leaks(self.features.columns, good, name, task)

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
        """A record for each row, and which are good. The others stop the run or are reported."""
        records, rows = self.read(rows)
        for row in rows:
            if row.problem:
                self._gate.turn_away(row)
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
            "habits": {**self._reader.habits, "encoding": self._table.spelling.encoding},
            # Without a header, columns are known by position, so a new file must match.
            "unnamed_columns": len(self._table.names) if self._table.spelling.header == 0 else None,
        }
