"""Reading and writing some rows of a large table, which torch's sparse operations do slowly.

They wait for one row's memory after another. Here all rows are fetched first, so the waits overlap.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from mlcb_torch.experts._torch.private import touched_rows, touched_values


def take_rows(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`. NumPy fetches scattered rows in about half of torch's time."""
    if _is_plain(table):
        return torch.from_numpy(table.numpy(force=True).take(rows.numpy(), axis=0))
    return table.index_select(0, rows)


def put_rows(table: Tensor, rows: Tensor, values: Tensor) -> None:
    """`table[rows] = values`. Gradients must be off."""
    if not (_is_plain(table) and _is_plain(values) and values.numel()):
        table.index_copy_(0, rows, values)
        return
    row = f"V{values.nbytes // len(values)}"  # As one item, a row is copied at once.
    whole, part = (each.numpy(force=True).reshape(-1).view(row) for each in (table, values))
    whole.put(rows.numpy(), part)
    increment_version(table)


@contextmanager
def working_by_rows(tables: list[Tensor], gradient: Tensor) -> Iterator[None]:
    """For a while, their `add_` and `sparse_mask` are quick for this coalesced gradient's rows.

    Those two are most of a step of Adagrad or SparseAdam. The results are torch's, to the bit.
    """
    tables = [table for table in tables if _is_plain(table) and table.shape == gradient.shape]
    indices = gradient.indices()
    for table in tables:
        vars(table)["sparse_mask"] = partial(_masked, table, indices)
        vars(table)["add_"] = partial(_add, table, indices[0])
    try:
        yield
    finally:
        for table in tables:
            del vars(table)["sparse_mask"], vars(table)["add_"]


def _masked(table: Tensor, indices: Tensor, mask: Tensor) -> Tensor:
    if not _has_rows(mask, indices[0]):
        return Tensor.sparse_mask(table, mask)
    return _sparse(indices, take_rows(table, indices[0]), table)


def _add(table: Tensor, rows: Tensor, other: Any, *, alpha: Any = 1) -> Tensor:
    if not _has_rows(other, rows) or not (alpha == 1 or _scaling_is_exact(table.shape[1:])):
        return Tensor.add_(table, other, alpha=alpha)
    put_rows(table, rows, take_rows(table, rows).add_(touched_values(other), alpha=alpha))
    return table


def _has_rows(other: Any, rows: Tensor) -> bool:
    is_sparse = isinstance(other, Tensor) and other.is_sparse and other.sparse_dim() == 1
    return is_sparse and torch.equal(touched_rows(other), rows)


@cache
def _scaling_is_exact(row: torch.Size) -> bool:
    """One kernel may round a product before it adds it and another may not, so it is tried."""
    generator, rows = torch.Generator().manual_seed(0), 67
    table, values = torch.randn(
        2, rows, *row, generator=generator, dtype=torch.float32, device="cpu"
    )
    change = _sparse(torch.arange(rows, device="cpu").unsqueeze(0), values, table)
    return torch.equal(table.add(values, alpha=0.3), table.add(change, alpha=0.3))


def _sparse(indices: Tensor, values: Tensor, like: Tensor) -> Tensor:
    return torch.sparse_coo_tensor(
        indices, values, like.shape, device=like.device, check_invariants=False, is_coalesced=True
    )


def _is_plain(table: Tensor) -> bool:
    return table.is_cpu and table.dtype is torch.float32 and table.is_contiguous()
