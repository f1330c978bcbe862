"""The target column: which task it poses, its classes, and whether it is sorted."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

from mlcb_torch.streams.table._infer.cells import TextRules
from mlcb_torch.streams.table._infer.kinds import amounts_unit, fits, mixed_units
from mlcb_torch.streams.table._infer.units import without_unit
from mlcb_torch.streams.table._numbers import is_number, parse_number
from mlcb_torch.streams.table._rows import TableRow, listed, log, shown, tidy

MAX_CLASSES = 1000
_MOST_NUMBERED_CLASSES = 20


class TargetTally:
    """A tally of the target's values and their order, in bounded memory."""

    def __init__(self, name: str, rules: TextRules, most_classes: int, version: int) -> None:
        self._version = version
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
        unit = amounts_unit(counts) if self._version > 1 else ""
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


def without_target(row: TableRow, name: str, text: str, hint: str = "") -> TableRow:
    if not text.strip():
        return row._replace(problem=f"the target {shown(name)} is empty", broken=False)
    problem = f"the target {shown(name)} is {shown(text)}, which means missing"
    return row._replace(problem=problem, hint=hint, broken=False)
