"""Choosing each column's encoding from its values in the warm-up."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from mlcb_torch.streams.table._encode.features import (
    Encoding,
    Features,
    HashedWords,
    OneHot,
    Scaled,
)
from mlcb_torch.streams.table._infer.cells import ParsedColumn
from mlcb_torch.streams.table._infer.dates import DAY
from mlcb_torch.streams.table._words import words

MAX_INPUTS = 32_768
_SOME_CATEGORIES, _CATEGORIES_IN_ALL = 256, 2048
_FEW_VALUES = 20
_FEWEST_BUCKETS, _MOST_BUCKETS, _BUCKETS_IN_ALL = 64, 2048, 4096


def fit_features(columns: Sequence[ParsedColumn], version: int) -> Features:
    texts = sum(column.kind == "text" for column in columns)
    large = sum(c.kind == "category" and len({*c.values}) > _SOME_CATEGORIES for c in columns)
    room = _CATEGORIES_IN_ALL // large if large and version > 1 else 0
    features = Features([_encoding(column, texts, room, version) for column in columns])
    if features.width > MAX_INPUTS:
        raise ValueError(
            f"The columns make {features.width:,} inputs; the limit is {MAX_INPUTS:,}. Leave some "
            "out with `ignore`."
        )
    return features


def _encoding(column: ParsedColumn, text_columns: int, room: int, version: int) -> Encoding:
    name, kind, values, unreadable = column
    if kind == "category":
        return _one_hot(name, Counter(values), room)
    if kind == "text":
        vocabulary = {word for text in values for word in words(text)}
        buckets = min(4 * len(vocabulary), _MOST_BUCKETS, _BUCKETS_IN_ALL // text_columns)
        return HashedWords(name, kind, max(_FEWEST_BUCKETS, buckets // 32 * 32))
    present = values[~np.isnan(values)]
    has_gaps = len(present) + len(unreadable) < len(values)
    periods = _periods(present) if kind == "date" else (DAY,) if kind == "time" else ()
    # Every new row is later than the warm-up, and a network's guess out there is wild.
    is_limited = kind == "date" and version > 1 and len(present)
    limits = (float(present.min()), float(present.max())) if is_limited else None
    return Scaled(name, kind, *centre_and_scale(_fenced(present)), has_gaps, periods, limits)


def _fenced(values: np.ndarray) -> np.ndarray:
    """Pulls in what is far from the middle 80%, lest codes like 999999 flatten the rest."""
    if len(values) < _FEW_VALUES:
        return values
    low, high = map(float, np.quantile(values, [0.1, 0.9], method="nearest"))
    return values.clip(low - 5 * (high - low), high + 5 * (high - low)) if low < high else values


def centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation, once the outer 1% at each end are pulled in."""
    if not len(values):
        return 0.0, 1.0
    size = float(np.abs(values).max()) or 1.0  # Squares of huge values would overflow.
    ordered = np.sort(values) / size
    outer = max(len(values) // 100, int(len(values) >= _FEW_VALUES))
    for kept in (ordered.clip(ordered[outer], ordered[-1 - outer]), ordered):
        if kept[0] < kept[-1]:
            magnitude = float(np.abs(kept).max())
            unit = kept / magnitude
            return float(unit.mean()) * magnitude * size, float(unit.std()) * magnitude * size
    return float(values[0]), size


def _periods(seconds: np.ndarray) -> tuple[float, ...]:
    year_and_week = (365.2425 * DAY, 7 * DAY)
    return (*year_and_week, DAY) if (seconds % DAY).any() else year_and_week


def _one_hot(name: str, counts: Counter[str], room: int) -> OneHot:
    """With `room` for a large category's values, those that recur may have it."""
    size = max(_SOME_CATEGORIES, min(room, sum(count > 1 for count in counts.values())))
    commonest = sorted(counts, key=lambda key: (-counts[key], key))[:size]
    # Values that were seen once tell how many more there are to come.
    rare = sum(count == 1 for count in counts.values())
    return OneHot(name, "category", sorted(commonest), min(16 + 2 * rare, _SOME_CATEGORIES))
