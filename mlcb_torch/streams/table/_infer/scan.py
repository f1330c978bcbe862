"""A first look at a table's rows: which are examples, their targets and their checksum."""

import hashlib
from collections.abc import Iterable, Iterator

from mlcb_torch.streams.table._infer.target import MAX_CLASSES, TargetTally, without_target
from mlcb_torch.streams.table._read.table import Table
from mlcb_torch.streams.table._rows import TableRow, find_column, log, shown
from mlcb_torch.streams.table._settings import TableSettings

_EXPLAINED = 10
_NUMBERS_PER_MESSAGE = 200


class TableScan:
    """Which rows a run takes, and what they tell before their features are read."""

    def __init__(self, table: Table, settings: TableSettings) -> None:
        self._table, self._settings = table, settings
        try:
            self.target = find_column(table.names, settings.target)
            self.given_kinds = self._given_kinds()
        except ValueError as error:
            headless = " If the file has no column names, set `header=0`."
            is_data = table.is_grid and any(name[:1].isdigit() for name in table.names)
            hint = headless if is_data and table.file_format.header is None else ""
            raise ValueError(f"{table.name}: {error}{hint}{table.origin_of_names()}") from None
        name = table.names[self.target]
        if len(table.names) == 1:
            raise ValueError(
                f"{table.name} has only the column {shown(name)}, so there is nothing to predict "
                "it from. If it should have more, set `delimiter`."
            )
        if f"{name} (2)" in table.names:
            raise ValueError(f"{table.name} has two columns {shown(name)}. Rename one of them.")
        self.tally = TargetTally(
            name, settings.rules, settings.max_classes or MAX_CLASSES, settings.version
        )
        self.rows = self.skipped = 0
        self._unexplained: list[str] = []
        self.settled = False
        """Whether the task and the first classes have been decided."""
        self.digest = hashlib.sha256(repr(table.names).encode())

    def examples(self, rows: Iterable[TableRow], *, report: bool = True) -> Iterator[TableRow]:
        """The whole rows that have a target. Those left out do not count in the shuffle."""
        name, rules = self.tally.name, self._settings.rules
        for row in rows:
            if not row.problem:
                if rules.is_present(row.cells[self.target]):
                    yield row
                    continue
                if row.is_empty:
                    continue
                row = without_target(
                    row, name, row.cells[self.target], "set `missing=[]` if it is a class"
                )
            if report:
                self.reject(row)

    def reject(self, row: TableRow) -> None:
        """A row that is not taken stops the run or is reported. None goes unmentioned."""
        where = self._table.where(row)
        if row.broken and self._settings.bad_rows == "stop":
            remedies = filter(None, [row.hint, "set `bad_rows=skip` to leave it out"])
            raise ValueError(
                f"{where}: {row.problem}. Correct the row, or {', or '.join(remedies)}."
            )
        self.skipped += 1
        if self.skipped <= _EXPLAINED:
            hint = f" To keep it, {row.hint}." if row.hint else ""
            log.warning("Skipped %s: %s.%s", where, row.problem, hint)
            return
        self._unexplained.append(self._table.place(row))
        if len(self._unexplained) == _NUMBERS_PER_MESSAGE:
            self.flush()

    def flush(self) -> None:
        if self._unexplained:
            places = ", ".join(self._unexplained).replace(f", {self._table.unit} ", ", ")
            log.warning("Also skipped, at %s.", places)
            self._unexplained.clear()

    def count(self, rows: list[TableRow]) -> None:
        self.rows += len(rows)
        text = "".join(["\x1f".join(row.cells) + "\x1e" for row in rows])
        self.digest.update(text.encode(errors="replace"))

    def add(self, rows: list[TableRow]) -> None:
        self.count(rows)
        overflowed = self.tally.overflowed
        self.tally.add([row.cells[self.target] for row in rows])
        just_overflowed = self.tally.overflowed and not overflowed
        if just_overflowed and not self.settled and self.task()[0] == "classification":
            self.tally.classes()  # Refuses now, not at the end of a long file.

    def task(self) -> tuple[str, str]:
        return (self._settings.task, "as asked") if self._settings.task else self.tally.task()

    def _given_kinds(self) -> dict[int, str]:
        kinds = {self.target: "target"}
        for kind, names in self._settings.kinds.items():
            for name in names:
                if (other := kinds.setdefault(find_column(self._table.names, name), kind)) != kind:
                    raise ValueError(f"The column {name!r} is given two roles: {other}, {kind}.")
        return kinds
