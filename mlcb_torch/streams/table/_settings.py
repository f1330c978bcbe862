"""The table stream's settings, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.streams.table._infer.cells import TextRules


@dataclass(frozen=True)
class TableSettings:
    target: str
    batch_size: int
    seed: int
    task: str | None
    shuffle: bool
    holdout: float
    max_holdout: int
    warmup: int
    buffer: int
    max_classes: int | None
    bad_rows: str
    kinds: Mapping[str, list[str]]
    """The names of the columns whose kind the user has given, by kind."""
    rules: TextRules
    version: int
    warmup_is_spread: bool = False
    """Whether the warm-up is drawn from all of a file, even one that keeps its order."""

    def __post_init__(self) -> None:
        number("`holdout`", self.holdout, 0, 0.5, closed=True)
        for name in ("max_holdout", "warmup", "buffer"):
            whole_number(f"`{name}`", getattr(self, name), 2)
        if self.max_classes is not None:
            whole_number("`max_classes`", self.max_classes, 2)
        _one_of("task", self.task, (None, "classification", "regression"))
        _one_of("bad_rows", self.bad_rows, ("stop", "skip"))
        _one_of("shuffle", self.shuffle, (True, False))
        _one_of("match_case", self.rules.match_case, (True, False))


def _one_of(name: str, value: object, allowed: tuple[object, ...]) -> None:
    if value not in allowed:
        choices = " or ".join(str(choice).lower() for choice in allowed if choice is not None)
        raise ValueError(f"`{name}` must be {choices}, got {value!r}.")


def texts(values: Any) -> list[str]:
    """A list of names. YAML turns a name such as 2024 into a number, and one name needs no list."""
    if values is None:
        return []
    is_list = isinstance(values, Iterable) and not isinstance(values, str)
    return [str(value) for value in values] if is_list else [str(values)]
