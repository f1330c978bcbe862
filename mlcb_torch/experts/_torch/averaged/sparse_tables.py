"""The average of a table with sparse gradients, at a cost that follows the rows in use.

While a row rests, every update moves its average towards the same value. Those moves amount to one,
which can wait until the row is read or is about to change.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from mlcb_torch.experts._torch.buffers import is_plain

# A clock adds up −ln(1 − share) in whole ticks, as not every device has doubles.
_TICKS = 2**24
_FORGOTTEN = 20.0
"""After e⁻²⁰, nothing is left of an old average in a float."""
_ABOUT_THE_TABLE = frozenset(("__get__", "__len__", "dim", "numel", "size"))


def take_rows(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`. NumPy fetches scattered rows in about half of torch's time."""
    if is_plain(table):
        return torch.from_numpy(table.numpy(force=True).take(rows.numpy(), axis=0))
    return table.index_select(0, rows)


def put_rows(table: Tensor, rows: Tensor, values: Tensor) -> None:
    """`table[rows] = values`. Gradients must be off."""
    if not (is_plain(table) and is_plain(values) and values.numel()):
        table.index_copy_(0, rows, values)
        return
    row = f"V{values.nbytes // len(values)}"  # As one item, a row is copied at once.
    whole, part = (each.numpy(force=True).reshape(-1).view(row) for each in (table, values))
    whole.put(rows.numpy(), part)
    increment_version(table)


class LazyTable:
    """Row i of `sums` was the average when the clock stood at `stamps[i]`."""

    def __init__(self, live: Tensor, sums: Tensor) -> None:
        self._live, self._sums = live, sums
        self.stamps = torch.zeros(len(live), dtype=torch.int64, device=live.device)
        self.clock = 0

    def absorb(self, share: float) -> None:
        fading = _FORGOTTEN if share >= 1 else min(-math.log1p(-share), _FORGOTTEN)
        self.clock += round(fading * _TICKS)

    def catch_up(self, rows: Tensor) -> None:
        """Call this before these rows change in the model."""
        put_rows(self._sums, rows, self.read(rows))
        self.stamps.index_fill_(0, rows, self.clock)

    def read(self, rows: Tensor | None = None) -> Tensor:
        """The average of these rows, or of all."""
        sums, live, stamps = self._sums, self._live, self.stamps
        if rows is not None:
            stamps = stamps.index_select(0, rows)  # First, as it refuses a negative row.
            sums, live = take_rows(sums, rows), take_rows(live, rows)
        kept = torch.sub(stamps, self.clock).to(sums.dtype).div_(_TICKS)
        shares = kept.expm1_().neg_().view(-1, *[1] * (sums.ndim - 1))
        return torch.lerp(sums, live.to(sums.dtype), shares)


class ReadingRows(TorchFunctionMode):
    """While the served copy runs, it gets its tables' true rows. Nothing is written."""

    def __init__(self, tables: dict[int, LazyTable]) -> None:
        super().__init__()
        self._tables = tables
        """By the id of the copy's weight."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        looks_up = func is functional.embedding or func is functional.embedding_bag
        if looks_up and id(args[1]) in self._tables and not args[0].is_nested:
            return self._look_up(func, *args, **kwargs)
        asks_about = getattr(func, "__name__", None) in _ABOUT_THE_TABLE
        if asks_about and not isinstance(answer := func(*args, **kwargs), Tensor):
            return answer
        return func(*self._whole(args), **{key: self._whole(v) for key, v in kwargs.items()})

    def _look_up(self, func: Any, ids: Tensor, weight: Tensor, **options: Any) -> Tensor:
        """The same call on a small table that has a row for each id."""
        rows = ids.reshape(-1)
        places = torch.arange(len(rows), dtype=ids.dtype, device=ids.device).view(ids.shape)
        if (padding := options.get("padding_idx")) is not None:
            padding %= len(weight)
            places = places.masked_fill(ids == padding, len(rows))
            options["padding_idx"] = len(rows)
            rows = functional.pad(rows, (0, 1), value=padding)
        return func(places, self._tables[id(weight)].read(rows).to(weight.dtype), **options)

    def _whole(self, value: Any) -> Any:
        """Any other use of a table gets all of it."""
        if type(value) in (tuple, list):
            return type(value)(map(self._whole, value))
        table = self._tables.get(id(value))
        return value if table is None else table.read().to(value.dtype)
