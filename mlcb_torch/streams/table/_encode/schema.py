"""All that is learned from the warm-up, by which every row then becomes a record."""

from typing import Any

import numpy as np

from mlcb_torch.streams.table._encode.features import Features
from mlcb_torch.streams.table._encode.fitting import fit_features
from mlcb_torch.streams.table._encode.leaks import warn_of_leaks
from mlcb_torch.streams.table._encode.rare import RareClasses
from mlcb_torch.streams.table._encode.raw_texts import RawTexts
from mlcb_torch.streams.table._encode.target import Classes, Quantity
from mlcb_torch.streams.table._infer.cells import CellParser
from mlcb_torch.streams.table._infer.kinds import Sample, column_kinds
from mlcb_torch.streams.table._infer.scan import TableScan
from mlcb_torch.streams.table._infer.target import MAX_CLASSES
from mlcb_torch.streams.table._read.table import Table
from mlcb_torch.streams.table._rows import TableRow, listed, log, shown
from mlcb_torch.streams.table._settings import TableSettings

_OUTPUTS_FOR_A_PIPE = 100


class Schema:
    """Turns rows into records: a few numbers for each column that is used, then the target."""

    def __init__(
        self,
        table: Table,
        settings: TableSettings,
        scan: TableScan,
        sample: Sample,
        *,
        complete: bool,
    ) -> None:
        """`complete`: whether the scan has seen every row, and so every class."""
        self._table, self._settings, self._scan = table, settings, scan
        if not sample:
            scan.flush()
            lack = f"no row that is whole and has a value for {shown(scan.tally.name)}"
            raise ValueError(
                f"{table.name} has {lack if scan.skipped else 'column names but no rows'}."
            )
        if scan.tally.is_numeric():  # A row of units has a dash for its target, say.
            measured = settings.rules.is_measured
            sample = {n: r for n, r in sample.items() if measured(r.cells[scan.target])} or sample
        rows, name = list(sample.values()), scan.tally.name
        task, reason = scan.task()
        scan.settled = True
        log.info("The target %s poses %s: %s (see `task`).", shown(name), task, reason)
        raw = {p: kind for p, kind in scan.given_kinds.items() if kind == "raw_text"}
        kinds = raw or column_kinds(table, sample, settings.rules, scan.given_kinds, scan.target)
        numeric_target = {scan.target: "number"} if task == "regression" else {}
        self._parser = CellParser(table, settings.rules, kinds | numeric_target, rows)
        self._positions = list(kinds)
        self.features: Features | RawTexts = (
            RawTexts([table.names[position] for position in raw])
            if raw
            else fit_features(self._parser.columns(rows, self._positions), settings.version)
        )
        self.record_width = self.features.record_width + 1
        self.target: Classes | Quantity = (
            Quantity(scan.target, self._parser, rows, settings.version)
            if numeric_target
            else self._classes(scan, complete)
        )
        records, checked = self.read(rows)
        self.warmup_records = good = records[[not row.problem for row in checked]]
        if isinstance(self.target, Classes) and settings.version > 1:
            self.target.rare = RareClasses.among(self.target.labels, good[:, -1])
        if isinstance(self.features, Features):
            warn_of_leaks(self.features, good[:, :-1], good[:, -1], name, task)

    def _classes(self, scan: TableScan, complete: bool) -> Classes:
        room = self._settings.max_classes or max(
            _OUTPUTS_FOR_A_PIPE, min(MAX_CLASSES, 2 * len(scan.tally.spellings))
        )
        classes = Classes(scan.tally, scan.target, None if complete else room)
        if classes.outputs < 2:
            found = f"only the value {listed(classes.labels)}" if classes.labels else "no values"
            raise ValueError(f"The target {shown(scan.tally.name)} has {found}: nothing to learn.")
        late = "" if complete else f", with room for {room} in all (`max_classes`)"
        log.info("Classes: %s%s.", listed(classes.labels), late)
        return classes

    def read(self, rows: list[TableRow]) -> tuple[np.ndarray, list[TableRow]]:
        """A record for each row, and the rows again, now with any problems that were found."""
        rows = list(rows)
        values = self.features.records(self._parser.values(rows, self._positions))
        return np.column_stack([values, self.target.values(rows)]), rows

    def admit(self, rows: list[TableRow]) -> tuple[np.ndarray, np.ndarray]:
        """A record for each row, and which are good. The others stop the run or are reported."""
        records, rows = self.read(rows)
        for row in rows:
            if row.problem:
                self._scan.reject(row)
        return records, np.array([not row.problem for row in rows], dtype=bool)

    def examples(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.features.encode(records[:, :-1]), self.target.encode(records[:, -1])

    def describe(self) -> dict[str, Any]:
        rules, file_format = self._settings.rules, self._table.file_format
        return {
            "kind": "table" if isinstance(self.features, Features) else "text",
            **(
                {"edition": self._settings.version, "format": 2}
                if self._settings.version > 1
                else {}
            ),
            "columns": self.features.describe(),
            "target": self.target.describe(),
            "missing": sorted(rules.missing),
            "match_case": rules.match_case,
            "habits": {**self._parser.habits, "encoding": file_format.encoding},
            # Without a header, columns are known by position, so a new file must match.
            "unnamed_columns": len(self._table.names) if file_format.header == 0 else None,
        }
