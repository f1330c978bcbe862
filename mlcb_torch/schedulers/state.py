"""How a rule declares what it keeps in a checkpoint."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


def saved_as(key: str) -> dict[str, str]:
    """A field's metadata. The key is part of a format, so it stays when the field is renamed."""
    return {"key": key}


def no_floats() -> np.ndarray:
    return np.zeros(0)


def no_counts() -> np.ndarray:
    return np.zeros(0, dtype=np.int64)


def no_flags() -> np.ndarray:
    return np.zeros(0, dtype=bool)


@dataclass
class RuleState:
    """What a rule remembers besides the ledger: one-dimensional arrays and plain Python values.

    Subclass it as a dataclass. A field is saved under its name, unless `saved_as` gives a key.
    """

    def to_dict(self) -> dict[str, Any]:
        return {key: encode(getattr(self, name)) for name, key in self._keys().items()}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        keys = cls._keys()
        if missing := [key for key in keys.values() if key not in saved]:
            raise ValueError(
                f"The scheduler's state lacks {', '.join(missing)}. Load it with the version of "
                "the scheduler that saved it."
            )
        return cls(**{name: decode(saved[key]) for name, key in keys.items()})

    @classmethod
    def _keys(cls) -> dict[str, str]:
        return {each.name: each.metadata.get("key", each.name) for each in fields(cls)}


def encode(value: Any) -> dict[str, Any]:
    """A copy of `value` that `torch.load(weights_only=True)` accepts."""
    if isinstance(value, np.ndarray):
        return {"value": value.tolist(), "dtype": value.dtype.name}
    return {"value": value.item() if isinstance(value, np.generic) else copy.deepcopy(value)}


def decode(saved: Mapping[str, Any]) -> Any:
    if "dtype" in saved:
        return np.array(saved["value"], dtype=saved["dtype"])
    return copy.deepcopy(saved["value"])
