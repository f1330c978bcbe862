"""From parsed values to a model's inputs, in two steps: a compact record, then the inputs.

Records are what is kept on disk, as they are far smaller than the inputs. The fields of the
encodings below are the export's format, and what they compute for given fields must never change.
"""

import math
import sys
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, ClassVar

import numpy as np

from mlcb_torch.streams.table._words import words

LINEAR_WITHIN = 3.0
"""Standard scores beyond this grow logarithmically, so that an outlier cannot wreck a model."""
FULL_WORDS = 16
"""A text of more words is scaled down to the same norm, lest it drown the other columns."""


@dataclass(frozen=True)
class Scaled:
    """A number, or a moment in seconds. Inputs: its standard score, a gap flag, its cycles."""

    name: str
    kind: str
    centre: float
    scale: float
    flag_missing: bool
    periods: Sequence[float] = ()
    limits: Sequence[float] | None = None
    """The standard score is of the nearest value within these. The cycles go on."""

    record_width: ClassVar[int] = 1
    stand_in: ClassVar[str] = "the usual value"

    @property
    def width(self) -> int:
        return 1 + self.flag_missing + 2 * len(self.periods)

    def record(self, values: np.ndarray) -> np.ndarray:
        return values[:, None]

    def is_unfamiliar(self, record: np.ndarray) -> np.ndarray:
        return np.isnan(record[:, 0]) & (not self.flag_missing)

    def encode(self, record: np.ndarray, inputs: np.ndarray) -> None:
        values = record[:, 0]
        with np.errstate(over="ignore"):
            low, high = self.limits or (-np.inf, np.inf)
            score = np.nan_to_num((values.clip(low, high) - self.centre) / self.scale)
        linear = score.clip(-LINEAR_WITHIN, LINEAR_WITHIN)
        inputs[:, 0] = linear + np.sign(score) * np.log1p(np.abs(score - linear))
        if self.flag_missing:
            inputs[:, 1] = np.isnan(values)
        for index, period in enumerate(self.periods):
            angle = 2 * np.pi * (values % period) / period
            first = 1 + self.flag_missing + 2 * index
            inputs[:, first : first + 2] = np.nan_to_num([np.sin(angle), np.cos(angle)]).T

    def encode_one(self, value: float, inputs: np.ndarray, at: int) -> None:
        if math.isnan(value):
            if self.flag_missing:
                inputs[at + 1] = 1
            return
        nearest = min(max(value, self.limits[0]), self.limits[1]) if self.limits else value
        score = (nearest - self.centre) / self.scale
        if (beyond := min(abs(score), sys.float_info.max) - LINEAR_WITHIN) > 0:
            score = math.copysign(LINEAR_WITHIN + math.log1p(beyond), score)
        inputs[at] = score
        for index, period in enumerate(self.periods):
            angle = 2 * math.pi * (value % period) / period
            first = at + 1 + self.flag_missing + 2 * index
            inputs[first], inputs[first + 1] = math.sin(angle), math.cos(angle)


@dataclass(frozen=True)
class OneHot:
    """A category. One that the warm-up lacked is hashed to a spare slot, so it can be learned."""

    name: str
    kind: str
    values: Sequence[str]
    spare: int

    record_width: ClassVar[int] = 1
    stand_in: ClassVar[str] = "an unknown category"

    @property
    def width(self) -> int:
        return len(self.values) + self.spare

    @cached_property
    def _slots(self) -> dict[str, int]:
        return {value: slot for slot, value in enumerate(self.values)}

    def _slot(self, key: str) -> int:
        if key in self._slots:
            return self._slots[key]
        return len(self.values) + zlib.crc32(key.encode()) % self.spare

    def record(self, values: np.ndarray) -> np.ndarray:
        return np.array([self._slot(key) for key in values], dtype=np.float64)[:, None]

    def is_unfamiliar(self, record: np.ndarray) -> np.ndarray:
        return record[:, 0] >= len(self.values)

    def encode(self, record: np.ndarray, inputs: np.ndarray) -> None:
        inputs[np.arange(len(record)), record[:, 0].astype(np.intp)] = 1

    def encode_one(self, value: str, inputs: np.ndarray, at: int) -> None:
        inputs[at + self._slot(value)] = 1


@dataclass(frozen=True)
class HashedWords:
    """Free text. Each word switches on one of `buckets` inputs, a multiple of 32."""

    name: str
    kind: str
    buckets: int

    stand_in: ClassVar[str] = "no words"

    @property
    def width(self) -> int:
        return self.buckets

    @property
    def record_width(self) -> int:
        return self.buckets // 32

    def record(self, values: np.ndarray) -> np.ndarray:
        """32 switches to a number, which a float holds exactly."""
        is_on = np.zeros((len(values), self.buckets), dtype=bool)
        for switches, text in zip(is_on, values, strict=True):
            switches[[zlib.crc32(word.encode()) % self.buckets for word in words(text)]] = True
        return np.packbits(is_on, axis=1).view("<u4").astype(np.float64)

    def is_unfamiliar(self, record: np.ndarray) -> np.ndarray:
        return np.zeros(len(record), dtype=bool)

    def encode(self, record: np.ndarray, inputs: np.ndarray) -> None:
        inputs[:] = np.unpackbits(record.astype("<u4", order="C").view(np.uint8), axis=1)
        inputs *= np.sqrt(FULL_WORDS / inputs.sum(axis=1, keepdims=True).clip(min=FULL_WORDS))

    def encode_one(self, value: str, inputs: np.ndarray, at: int) -> None:
        self.encode(
            self.record(np.array([value], dtype=object)), inputs[None, at : at + self.width]
        )


Encoding = Scaled | OneHot | HashedWords
"""How one column becomes inputs.

`record` turns its parsed values into `record_width` numbers a row, and `encode` writes the `width`
inputs for those into an array of zeros. `is_unfamiliar` tells the rows that hold something the
warm-up lacked, which counts as the `stand_in`. `encode_one` does both steps for one value, into a
row of zeros from the index `at`. It is for live requests, where NumPy's overhead would be most of
the cost.
"""

_ENCODINGS: dict[str, type[Encoding]] = {
    "number": Scaled,
    "date": Scaled,
    "time": Scaled,
    "category": OneHot,
    "text": HashedWords,
}


class Features:
    """The encodings of all the columns that a model uses, side by side."""

    def __init__(self, columns: Sequence[Encoding]) -> None:
        self.columns = columns
        self.width = sum(column.width for column in columns)
        self.record_width = sum(column.record_width for column in columns)

    @classmethod
    def from_description(cls, columns: Sequence[Mapping[str, Any]]) -> "Features":
        return cls([_ENCODINGS[column["kind"]](**column) for column in columns])

    def describe(self) -> list[dict[str, Any]]:
        return [
            {k: list(v) if isinstance(v, tuple) else v for k, v in fields if v is not None}
            for fields in (asdict(column).items() for column in self.columns)
        ]

    def records(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """From each column's parsed values."""
        return np.hstack([c.record(v) for c, v in zip(self.columns, values, strict=True)])

    def by_column(self, records: np.ndarray) -> list[tuple[Encoding, np.ndarray]]:
        parts = _split(records, [column.record_width for column in self.columns])
        return list(zip(self.columns, parts, strict=True))

    def encode(self, records: np.ndarray) -> np.ndarray:
        inputs = np.zeros((len(records), self.width), dtype=np.float32)
        parts = _split(inputs, [column.width for column in self.columns])
        for (column, record), part in zip(self.by_column(records), parts, strict=True):
            column.encode(record, part)
        return inputs


def _split(array: np.ndarray, widths: list[int]) -> list[np.ndarray]:
    return [array[:, start:end] for start, end in pairwise(accumulate(widths, initial=0))]
