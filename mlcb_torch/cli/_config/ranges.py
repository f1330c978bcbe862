"""The values that one setting of a pool's `space` may take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mlcb_torch._common.checks import number
from mlcb_torch.cli._config.errors import check_keys

if TYPE_CHECKING:
    from optuna.trial import BaseTrial

_ANY = float("-inf")


@dataclass(frozen=True)
class Choices:
    values: list[Any]

    @property
    def first(self) -> Any:
        return self.values[0]

    def draw(self, trial: "BaseTrial", name: str) -> Any:
        return trial.suggest_categorical(name, self.values)


@dataclass(frozen=True)
class Interval:
    low: Any
    high: Any
    log: bool = False
    step: Any = None

    @property
    def first(self) -> Any:
        return self.low

    @property
    def is_whole(self) -> bool:
        return all(isinstance(end, int | None) for end in (self.low, self.high, self.step))

    def draw(self, trial: "BaseTrial", name: str) -> Any:
        if self.is_whole:
            return trial.suggest_int(name, self.low, self.high, step=self.step or 1, log=self.log)
        return trial.suggest_float(name, self.low, self.high, step=self.step, log=self.log)


def read_range(key: str, given: Any) -> Choices | Interval:
    if not isinstance(given, Mapping):
        if not (values := given if isinstance(given, list) else [given]):
            raise ValueError(f"{key} lists no values.")
        return Choices(values)
    check_keys(key, given, ("low", "high", "log", "step"))
    low, high = (number(f"{key}.{end}", given.get(end), _ANY) for end in ("low", "high"))
    found = Interval(**given)
    if low > high:
        raise ValueError(f"{key}.low must not be above its high, got {low:g} and {high:g}.")
    if not isinstance(found.log, bool):
        raise ValueError(f"{key}.log must be true or false, got {found.log!r}.")
    if found.log and low <= 0:
        raise ValueError(f"{key}.low must be above 0 on a log scale, got {low:g}.")
    if found.step is not None and number(f"{key}.step", found.step) and found.log:
        raise ValueError(f"{key} can have a step or a log scale, but not both.")
    if found.is_whole and (low, high) == (0, 1):
        raise ValueError(
            f"{key} has whole numbers as its ends, so it would only ever be 0 or 1. Write "
            "{low: 0.0, high: 1.0} for all that lies between, or else [0, 1]."
        )
    return found
