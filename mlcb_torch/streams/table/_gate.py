"""Which rows a run takes. Each of the others stops it or is reported; none goes unmentioned."""

from collections.abc import Iterable, Iterator

from mlcb_torch.streams.table._rows import Row, log, shown
from mlcb_torch.streams.table._settings import Settings
from mlcb_torch.streams.table._table import Table

_EXPLAINED = 10
_NUMBERS_PER_MESSAGE = 200


class Gate:
    def __init__(self, table: Table, settings: Settings) -> None:
        self._table, self._settings = table, settings
        self.skipped = 0
        self._unexplained: list[int] = []

    def examples(self, rows: Iterable[Row], target: int, *, report: bool = True) -> Iterator[Row]:
        """The whole rows that have a target. Those left out do not count in the shuffle."""
        name, words = self._table.names[target], self._settings.words
        for row in rows:
            if not row.problem:
                if words.is_present(row.cells[target]):
                    yield row
                    continue
                if row.is_empty:
                    continue
                row = without_target(row, name, row.cells[target])
            if report:
                self.turn_away(row)

    def turn_away(self, row: Row) -> None:
        where = self._table.where(row)
        if row.broken and self._settings.bad_rows == "stop":
            remedies = filter(None, [row.hint, "set stream.bad_rows=skip to leave it out"])
            raise ValueError(
                f"{where}: {row.problem}. Correct the row, or {', or '.join(remedies)}."
            )
        self.skipped += 1
        if self.skipped <= _EXPLAINED:
            hint = f" To keep it, {row.hint}." if row.hint else ""
            log.warning("Skipped %s: %s.%s", where, row.problem, hint)
            return
        self._unexplained.append(row.line)
        if len(self._unexplained) == _NUMBERS_PER_MESSAGE:
            self.flush()

    def flush(self) -> None:
        if self._unexplained:
            numbers = ", ".join(map(str, self._unexplained))
            log.warning("Also skipped, at %s %s.", self._table.unit, numbers)
            self._unexplained.clear()


def without_target(row: Row, name: str, text: str) -> Row:
    if not text.strip():
        return row._replace(problem=f"the target {shown(name)} is empty", broken=False)
    problem = f"the target {shown(name)} is {shown(text)}, which means missing"
    return row._replace(
        problem=problem, hint="set stream.missing=[] if it is a class", broken=False
    )
