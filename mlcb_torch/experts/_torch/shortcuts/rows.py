"""Adagrad's and SparseAdam's step on a large table, which waits for one row's memory after another.

Here the rows are fetched together into a small table, which torch's own code steps.
"""

import inspect
from typing import Any

import torch
from torch import Tensor, optim

from mlcb_torch.experts._torch.averaged.sparse_tables import put_rows, take_rows


class RowStep:
    def __init__(self, kind: Any) -> None:
        self._optimizer, self._bare_step = kind([torch.zeros(1)]), inspect.unwrap(kind.step)

    @classmethod
    def of(cls, kind: type) -> "RowStep | None":
        return cls(kind) if kind in (optim.Adagrad, optim.SparseAdam) else None

    def __call__(
        self, group: dict[str, Any], state: Any, weights: list[Tensor], gradients: list[Tensor]
    ) -> bool:
        if not all(state.get(w) for w in weights) or any(g.sparse_dim() > 1 for g in gradients):
            return False
        for weight, gradient in zip(weights, map(Tensor.coalesce, gradients), strict=True):
            rows, held = gradient.indices()[0], state[weight]
            tables = {key: part for key, part in held.items() if getattr(part, "ndim", 0)}
            small, places = take_rows(weight, rows), torch.arange(len(rows), device="cpu")[None]
            small.grad = torch.sparse_coo_tensor(
                places, gradient.values(), small.shape, check_invariants=False, is_coalesced=True
            )
            own = held | {key: take_rows(table, rows) for key, table in tables.items()}
            self._optimizer.param_groups[0] = group | {"params": [small]}
            self._optimizer.state = {small: own}
            self._bare_step(self._optimizer)
            put_rows(weight, rows, small)
            for key, table in tables.items():
                put_rows(table, rows, own.pop(key))
            held.update(own)
        return True
