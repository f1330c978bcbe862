"""A target's cells as class numbers or as standard scores."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from mlcb_torch.scores import Score, brier
from mlcb_torch.streams.table._encode.rare import RareClasses
from mlcb_torch.streams.table._encode.target_scale import TargetScale
from mlcb_torch.streams.table._infer.cells import CellParser
from mlcb_torch.streams.table._infer.target import TargetTally, label, without_target
from mlcb_torch.streams.table._rows import TableRow, listed, log, shown


class Classes:
    """Class numbers. With more `outputs` than classes, one that comes late takes a free output."""

    task: Final = "classification"
    loss = None
    rare: RareClasses | None = None

    def __init__(self, tally: TargetTally, position: int, outputs: int | None) -> None:
        self._name, self._rules, self._position = tally.name, tally.rules, position
        self._numeric = tally.is_numeric()
        classes = tally.classes()
        self.labels = list(classes.values())
        self.outputs = len(classes) if outputs is None else outputs
        self._numbers = {key: number for number, key in enumerate(classes)}

    @property
    def score(self) -> Score | None:
        """A constant's 0-1 error is hard to beat if one class is nearly all."""
        return None if self.rare is None else brier

    def values(self, rows: list[TableRow]) -> np.ndarray:
        """A row without a usable target is replaced by one that says why."""
        values = np.zeros(len(rows))
        known: dict[str, int] = {}
        for index, row in enumerate(rows):
            if row.problem:
                continue
            if (text := row.cells[self._position]) not in known:
                key = self._rules.key(text)
                if self._numeric and not self._rules.is_measured(text):
                    rows[index] = without_target(row, self._name, text)
                    continue
                if key not in self._numbers and not self._admit(key, text, row):
                    problem = f"there is no output left for the new class {shown(text)}"
                    hint = "set a larger `max_classes`"
                    rows[index] = row._replace(problem=problem, hint=hint, broken=False)
                    continue
                known[text] = self._numbers[key]
            values[index] = known[text]
        return values

    def _admit(self, key: str, text: str, row: TableRow) -> bool:
        if len(self.labels) == self.outputs:
            return False
        log.info("A new class, %s, begins on line %d.", shown(text), row.line)
        self._numbers[key] = len(self.labels)
        self.labels.append(label(text, self._rules))
        return True

    def encode(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.int64)

    def describe(self) -> dict[str, Any]:
        rare = {} if self.rare is None else self.rare.describe()
        return {"name": self._name, "labels": list(self.labels), **rare}


class Quantity:
    """A number to predict."""

    task: Final = "regression"
    labels = None
    outputs = 1
    score = None

    def __init__(
        self, position: int, parser: CellParser, sample: Sequence[TableRow], version: int
    ) -> None:
        self._position, self._parser = position, parser
        ((self._name, _, values, _),) = parser.columns(sample, [position])
        if np.isnan(values).all():
            raise ValueError(
                f"Regression needs numbers, but the target {shown(self._name)} has "
                f"{listed(dict.fromkeys(row.cells[position] for row in sample), 3)}."
            )
        self._scale = TargetScale.fit(values[~np.isnan(values)], version)
        self.encode, self.loss = self._scale.encode, self._scale.loss

    def values(self, rows: list[TableRow]) -> np.ndarray:
        """A row without a usable target is replaced by one that says why."""
        (values,) = self._parser.values(rows, [self._position], hint="")
        for index in np.flatnonzero(np.isnan(values)).tolist():
            if not (row := rows[index]).problem:
                rows[index] = without_target(row, self._name, row.cells[self._position])
        return values

    def describe(self) -> dict[str, Any]:
        return {"name": self._name, **self._scale.describe()}
