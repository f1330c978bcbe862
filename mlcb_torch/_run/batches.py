"""People's own iterables of batches, as a run needs them."""

import logging
import math
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from mlcb_torch._common.tensors import leaves, map_leaves
from mlcb_torch._run.limits import Course
from mlcb_torch.streams.protocol import Batch

Pair = tuple[Any, Any]
"""`x` and `y`, either of which may be None."""

_MOST_BYTES, _MOST_BATCHES = 512 << 20, 100_000
_MOST_ROWS = 1024
"""A larger batch is validated in pieces, so that the clock is read between them."""
_SCORING_ROWS = 8192
_READING_SHARE = 0.15
"""Of a deadline: most of what validation may take."""

log = logging.getLogger("mlcb_torch")


def check_batches(name: str, batches: Any) -> None:
    if isinstance(batches, Dataset) and not isinstance(batches, IterableDataset):
        raise TypeError(f"{name} must give batches, not examples. Wrap it in a DataLoader.")
    is_pair = isinstance(batches, tuple) and len(batches) == 2
    if isinstance(batches, Tensor | np.ndarray | Mapping | str) or (
        is_pair and len({getattr(part, "shape", ())[1:] for part in batches}) == 2
    ):
        raise TypeError(
            f"{name} must give batches, but it looks like the data itself. Pass a DataLoader, or "
            "list(zip(x.split(32), y.split(32)))."
        )
    if not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
        raise TypeError(f"{name} must be an iterable of batches, got {type(batches).__name__}.")


def as_batch(item: Any) -> Batch:
    if isinstance(item, Batch):
        return item
    if isinstance(item, Mapping) and "labels" in item:
        return Batch({key: item[key] for key in item if key != "labels"}, item["labels"])
    parts = item if isinstance(item, tuple | list) else [item]
    if len(parts) not in (1, 2):
        raise ValueError(
            f"A batch must be (x, y), x alone, or a dict with the key 'labels', but this one has "
            f"{len(parts)} parts. Give several inputs as ((a, b), y)."
        )
    return Batch(parts[0], parts[1] if len(parts) == 2 else None)


def rows_in(x: Any, y: Any) -> int:
    """1 for a batch without data."""
    for part in (y, x):
        if isinstance(part, list | tuple) and part and isinstance(part[0], Mapping | str):
            return len(part)
        for array in leaves(part, (Tensor, np.ndarray)):
            if array.ndim:
                return len(array)
    return 1


class Passes:
    """Goes over an iterable again and again."""

    def __init__(self, batches: Iterable[Any]) -> None:
        self._batches, self._iterator = batches, iter(batches)
        self.per_pass: int | None = None
        with suppress(TypeError):  # A DataLoader over a stream has a `__len__` that raises.
            self.per_pass = len(batches)  # type: ignore[arg-type]
        self.done = 0
        """How many passes are over."""
        self._has_given = False

    def next_batch(self, passes: int | None) -> Batch | None:
        for item in self._iterator:
            self._has_given = True
            return as_batch(item)
        if not self._has_given and not self.done:
            raise ValueError("train has no batches. If it is a generator, is it used up?")
        if not self._has_given:
            log.warning(
                "train gave no batches for a further pass, so the run ends early. To repeat the "
                "data, give a list or a DataLoader, not a generator."
            )
            return None
        self.done += 1
        if self.done == passes:
            return None
        self._iterator, self._has_given = iter(self._batches), False
        return self.next_batch(passes)


class ValidationSet:
    """Read once and held in memory if it fits, so that all experts meet the very same batches."""

    def __init__(self, source: Iterable[Any], course: Course) -> None:
        self._source = source
        self._held: list[Pair] = []
        self._for_scoring: list[Pair] = []
        self.batches = self.rows = size = 0
        began, seconds = course.read_clock(), course.limits.seconds
        for pair in _pieces(source):
            self.batches, self.rows = self.batches + 1, self.rows + rows_in(*pair)
            if isinstance(source, Sequence):
                self._held.append(pair)
                continue
            size += sum(math.prod(a.shape) * a.itemsize for a in leaves(pair, (Tensor, np.ndarray)))
            if size <= _MOST_BYTES or not self._held:
                # A loader may use its memory again, or keep a file open for each tensor.
                self._held.append(map_leaves(torch.clone, pair))
            if self.batches > _MOST_BATCHES or (
                size > _MOST_BYTES and isinstance(source, Iterator)
            ):
                raise ValueError(
                    f"validation may have {_MOST_BATCHES:,} batches, and as a generator "
                    f"{_MOST_BYTES >> 20} MB. Give a smaller set, or a DataLoader that ends."
                )
            if seconds and course.read_clock() - began > max(_READING_SHARE * seconds, 0.1):
                log.warning(
                    f"Reading the validation set takes too long for the deadline, so only its "
                    f"first {self.rows:,} rows are used."
                )
                break
        if not self.batches:
            raise ValueError("validation has no batches. If it is a generator, is it used up?")

    @property
    def first(self) -> Pair:
        return self._held[0]

    def real_share(self, share: float) -> float:
        """That of the fewest whole batches which make up `share`."""
        return min(max(math.ceil(share * self.batches), 1) / self.batches, 1.0)

    def part(self, share: float) -> Iterable[Pair]:
        """About that share of the batches, evenly spread if held, as the rows may be sorted."""
        count = max(1, round(share * self.batches))
        if count > (held := len(self._held)):
            return islice(_pieces(self._source), count)
        return [self._held[n * held // count] for n in range(count)]

    def shrink(self, share: float) -> None:
        self._held = list(self.part(min(share, len(self._held) / self.batches)))
        self.batches, self.rows = len(self._held), sum(rows_in(*pair) for pair in self._held)

    def to_score_on(self, number: int, rows: int) -> Pair | None:
        """For the round of that number, a batch that is as cheap as one of `rows` rows."""
        if not self._for_scoring:
            self._for_scoring = _mixed(self._held, rows)
        pair = self._for_scoring[number % len(self._for_scoring)]
        return None if pair[0] is None else pair


def joined(parts: list[Any]) -> Any:
    """Several batches' outputs or labels as one batch's."""
    first = parts[0]
    if isinstance(first, Tensor | np.ndarray):
        return torch.cat([torch.as_tensor(part) for part in parts])
    if isinstance(first, Mapping):
        return {key: joined([part[key] for part in parts]) for key in first}
    if isinstance(first, tuple):
        return tuple(joined(list(each)) for each in zip(*parts, strict=True))
    return None if first is None else [item for part in parts for item in part]


def _pieces(source: Iterable[Any]) -> Iterator[Pair]:
    for item in source:
        pair = as_batch(item)[:2]
        if (rows := rows_in(*pair)) <= _MOST_ROWS or not _is_plain(pair):
            yield pair
        else:
            yield from (_taken(pair, slice(n, n + _MOST_ROWS)) for n in range(0, rows, _MOST_ROWS))


def _mixed(held: list[Pair], rows: int) -> list[Pair]:
    """In a fixed random order, and where they can be joined, as batches of `rows` mixed rows."""
    draw = random.Random(0)
    pairs = draw.sample(held, len(held))
    some = pairs[: max(1, _SCORING_ROWS // rows_in(*pairs[0]))]
    shapes = {tuple(leaf.shape[1:] for leaf in leaves(pair)) for pair in some}
    if len(shapes) > 1 or not all(map(_is_plain, some)):
        return pairs
    whole = joined(some)
    order = draw.sample(range(count := rows_in(*whole)), count)
    parts = torch.tensor(order).tensor_split(max(1, count // rows))
    return [_taken(whole, part) for part in parts]


def _is_plain(pair: Pair) -> bool:
    """Whether it is made of tensors that surely have one entry for each row."""
    parts = [part for part in pair if part is not None]
    tensors = [
        t for part in parts for t in (part.values() if isinstance(part, Mapping) else [part])
    ]
    return bool(tensors) and all(
        isinstance(t, Tensor) and t.layout is torch.strided and t.shape[:1] == (rows_in(*pair),)
        for t in tensors
    )


def _taken(pair: Pair, rows: slice | Tensor) -> Pair:
    return map_leaves(lambda leaf: leaf[rows], pair)
