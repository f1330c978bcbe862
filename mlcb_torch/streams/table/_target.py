"""The target column: which task it poses, its classes, and whether it is sorted."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, Final

import numpy as np

from mlcb_torch.scores import Score, brier
from mlcb_torch.streams.table._cells import CellParser, TextRules
from mlcb_torch.streams.table._kinds import amounts_unit, fits, mixed_units
from mlcb_torch.streams.table._numbers import is_number, parse_number
from mlcb_torch.streams.table._rare import RareClasses
from mlcb_torch.streams.table._rows import TableRow, listed, log, shown, tidy
from mlcb_torch.streams.table._target_scale import TargetScale
from mlcb_torch.streams.table._units import without_unit

MAX_CLASSES = 1000
_MOST_NUMBERED_CLASSES = 20


class TargetTally:
    """A tally of the target's values and their order, in bounded memory."""

    def __init__(self, name: str, rules: TextRules, most_classes: int, edition: int) -> None:
        self._edition = edition
        self.name, self.rules, self.most_classes = name, rules, most_classes
        self.spellings: Counter[str] = Counter()
        self.overflowed = False
        """Whether there are more values than the tally holds."""
        self._previous: str | None = None
        self._rows = self._changes = self._rises = self._falls = 0

    def add(self, cells: Sequence[str]) -> None:
        if not self.overflowed:
            self.spellings.update(cells)
            self.overflowed = len(self.spellings) > 4 * max(self.most_classes, MAX_CLASSES)
        for cell in cells:
            if cell != self._previous and self._previous is not None:
                self._changes += 1
                step = _plain(cell) - _plain(self._previous)
                self._rises += step > 0
                self._falls += step < 0
            self._previous = cell
        self._rows += len(cells)

    def looks_sorted(self, task: str) -> bool:
        if self._rows < 20:
            return False
        if task == "regression":
            steps = self._rises + self._falls
            return min(self._rises, self._falls) <= 0.02 * steps and 2 * steps >= self._changes
        total = self.spellings.total()
        by_chance = self._rows * (1 - sum((n / total) ** 2 for n in self.spellings.values()))
        return self._changes == 0 or self._changes < 0.25 * by_chance

    def is_numeric(self) -> bool:
        return bool(measured := self._measured()) and fits(measured, is_number)

    def task(self) -> tuple[str, str]:
        """The task, and the reason for it."""
        if not self.is_numeric():
            return "classification", self._why_not_numbers() or "it is not a column of numbers"
        measured = self._measured()
        keys = {self.rules.key(text) for text in measured if is_number(text)}
        if len(keys) <= 2:
            return "classification", "it has no more than two values"
        if not all(_plain(key).is_integer() for key in keys):
            return "regression", "its numbers are not all plain whole ones"
        if len(keys) > min(_MOST_NUMBERED_CLASSES, measured.total() / 2):
            return "regression", "it has many different numbers"
        return "classification", f"it has only {len(keys)} different whole numbers"

    def classes(self) -> dict[str, str]:
        """Each class's key and its commonest spelling, in their natural order."""
        spelled: dict[str, Counter[str]] = defaultdict(Counter)
        numeric = self.is_numeric()
        for text, count in self.spellings.items():
            if not numeric or self.rules.is_measured(text):
                spelled[self.rules.key(text)][label(text, self.rules)] += count
        if self.overflowed or len(spelled) > self.most_classes:
            if not numeric and (why := self._why_not_numbers()):
                raise ValueError(
                    f"The target {shown(self.name)} cannot be read as numbers, as {why}. Correct "
                    "those cells, or name a word for a gap in `missing`."
                )
            raise ValueError(
                f"The target {shown(self.name)} has more than {self.most_classes:,} classes, such "
                f"as {listed(spelled, 3)}. Check `target`, or set `task=regression` or "
                "a larger `max_classes`."
            )
        for forms in [forms for forms in spelled.values() if len(forms) > 1][:5]:
            log.warning("%s are one class. `match_case=true` parts them.", listed(forms))
        if lone := [next(iter(forms)) for forms in spelled.values() if forms.total() == 1]:
            log.warning("These classes have only one row so far: %s.", listed(lone))
        ordered = sorted(spelled, key=lambda key: (parse_number(key, ".") or 0, key))
        return {key: spelled[key].most_common(1)[0][0] for key in ordered}

    def _measured(self) -> Counter[str]:
        """The values that are no gaps, less any unit that they share."""
        counts = Counter({t: n for t, n in self.spellings.items() if self.rules.is_measured(t)})
        unit = amounts_unit(counts) if self._edition > 1 else ""
        bare: Counter[str] = Counter()
        for text, count in counts.items():
            bare[without_unit(text, unit)] += count
        return bare

    def _why_not_numbers(self) -> str | None:
        """What spoils a target that is mostly numbers."""
        measured = self._measured()
        if units := mixed_units(measured):
            return f"its amounts have several units ({listed(units, 4)})"
        odd = [text for text, _ in measured.most_common() if not is_number(text)]
        if len(measured) > _MOST_NUMBERED_CLASSES and 2 * len(odd) < len(measured):
            return f"beside numbers it has {listed(odd, 3)}"
        return None


def label(text: str, rules: TextRules) -> str:
    key = rules.key(text)
    return key if key.lstrip("-").isdigit() else tidy(text)


def _plain(text: str) -> float:
    try:
        return float(text.replace(",", ".")) if text[-4:-3] != "," else math.nan
    except ValueError:
        return math.nan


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
        self, position: int, parser: CellParser, sample: Sequence[TableRow], edition: int
    ) -> None:
        self._position, self._parser = position, parser
        ((self._name, _, values, _),) = parser.columns(sample, [position])
        if np.isnan(values).all():
            raise ValueError(
                f"Regression needs numbers, but the target {shown(self._name)} has "
                f"{listed(dict.fromkeys(row.cells[position] for row in sample), 3)}."
            )
        self._scale = TargetScale.fit(values[~np.isnan(values)], edition)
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


def without_target(row: TableRow, name: str, text: str, hint: str = "") -> TableRow:
    if not text.strip():
        return row._replace(problem=f"the target {shown(name)} is empty", broken=False)
    problem = f"the target {shown(name)} is {shown(text)}, which means missing"
    return row._replace(problem=problem, hint=hint, broken=False)
