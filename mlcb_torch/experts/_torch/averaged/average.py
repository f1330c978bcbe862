"""Keeps the served copy at the running average of the model's weights."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from mlcb_torch._common.libraries import HALVES
from mlcb_torch._common.torch_private import copy_each_, forward_hooks, lerp_each_
from mlcb_torch.experts._torch.averaged.model_copy import Buffer, ModelCopy
from mlcb_torch.experts._torch.averaged.sparse_tables import LazyTable
from mlcb_torch.experts._torch.buffers import is_like, put
from mlcb_torch.experts._torch.modes import setting


class Average:
    """Call its methods with gradients off.

    Weights and saved float buffers are averaged. Other buffers are copied: counters, masks,
    caches, and entries of −∞, which averaging would turn into NaN.
    """

    def __init__(self, copy: ModelCopy) -> None:
        self._copy = copy
        self._pairs = dict(copy.weights)
        """What keeps its identity and shape, by name: the model's tensor and the copy's."""
        # A weight that is renamed, as by a parametrization, may have a new meaning.
        self._keys = {p: (id(w), p.rpartition(".")[2]) for p, (w, _) in self._pairs.items()}
        seen: set[int] = set()
        for path, layer, copied, name in copy.statistics:
            if id(statistic := getattr(copied, name)) not in seen:
                seen.add(id(statistic))
                self._pairs[path] = (getattr(layer, name), statistic)
                self._keys[path] = (id(layer), name)
        self._iterations, self._vectors = _spectral_norms(copy)
        saved = set(map(id, copy.model.state_dict(keep_vars=True).values()))
        self._averaged: list[Buffer] = []
        self._copied: list[Buffer] = []
        for buffer in copy.buffers:
            value: Any = getattr(buffer.copied_layer, buffer.name, None)
            if buffer in self._vectors or (value is not None and id(value) in seen):
                continue
            seen.add(id(value))
            is_averaged = id(value) in saved and _is_inexact(value) and "mask" not in buffer.name
            (self._averaged if is_averaged else self._copied).append(buffer)
        targets = {path: copied for path, (_, copied) in self._pairs.items()}
        targets |= {each.path: getattr(each.copied_layer, each.name) for each in self._averaged}
        self.fp32 = {p: t.detach().float() for p, t in targets.items() if t.dtype in HALVES}
        """Sums for half-precision tensors, in which a small step would round to nothing."""
        self.tables: dict[str, LazyTable] = {}
        self.tables_of_copy: dict[int, LazyTable] = {}
        self._paths = {id(w): path for path, (w, _) in copy.weights.items()}
        # Neither compiled code nor an eval() would ask for a lazy table's rows.
        self._can_be_lazy = not (copy.is_compiled or copy.precomputes)
        self._left_out: set[str] = set()
        self._sort()

    def absorb(self, share: float) -> None:
        """Move the average towards the model by `share`."""
        if share == 0:
            return
        if self._copy.precomputes:
            self._copy.switch(training=True)
        if self._targets:
            lerp_each_(self._targets, self._sources, share)
        for live, total, copied in self._widened:
            copied.copy_(total.lerp_(live.float(), share))
        if self._exact[0]:
            copy_each_(*self._exact)
        for table in self.tables.values():
            table.absorb(share)
        if self._copy.has_more_than_weights:
            self._absorb_buffers(share)
        if self._copy.precomputes:
            self._copy.switch(training=False)

    def expect_step(self, moving: list[Tensor], rows: Mapping[int, Tensor]) -> None:
        """These weights are about to change. Of some, by id, only the given rows will."""
        for weight in moving:
            if (path := self._paths.get(id(weight))) is None:
                continue
            if id(weight) in rows and self._can_be_lazy:
                (self.tables.get(path) or self.make_lazy(path)).catch_up(rows[id(weight)])
            elif path in self.tables:
                self._write(path, self.tables.pop(path).read())
                self._sort()

    def make_lazy(self, path: str) -> LazyTable:
        live, copied = self._pairs[path]
        self.tables[path] = LazyTable(live, self.fp32.get(path, copied))
        self._sort()
        return self.tables[path]

    def leave_out(self, layers: Collection[nn.Module]) -> None:
        """Stop averaging these layers' statistics, as the copy gathers its own."""
        self._left_out = {b.path for b in self._copy.statistics if b.layer in layers}
        self._sort()

    def take_over(self, old: "Average") -> None:
        """Keep the averages of whatever the model had before its structure changed."""
        earlier = old.values()
        for path, key in self._keys.items():
            if key in earlier and earlier[key].shape == self._pairs[path][0].shape:
                self._write(path, earlier[key])
        self._copy.recompute()

    def values(self) -> dict[Any, Tensor]:
        """The averages, by a key that outlasts a change of structure."""
        values = {path: copied for path, (_, copied) in self._pairs.items()}
        values |= {path: total for path, total in self.fp32.items() if path not in self._left_out}
        for path, table in self.tables.items():
            if table.stamps.device == (live := self._pairs[path][0]).device:
                values[path] = table.read() if live.shape == values[path].shape else live
            else:
                values[path] = live
        return {key: values[path] for path, key in self._keys.items()}

    def _write(self, path: str, value: Tensor) -> None:
        self._pairs[path][1].copy_(value)
        if path in self.fp32:
            self.fp32[path].copy_(value)

    def _sort(self) -> None:
        """Make the lists that `absorb` goes through."""
        self._sources: list[Tensor] = []
        self._targets: list[Tensor] = []
        self._widened: list[tuple[Tensor, Tensor, Tensor]] = []
        self._exact: tuple[list[Tensor], list[Tensor]] = ([], [])
        for path, (live, copied) in self._pairs.items():
            if path in self.tables or path in self._left_out:
                continue
            if path in self.fp32:
                self._widened.append((live, self.fp32[path], copied))
            elif _is_inexact(live) and is_like(live, copied):
                self._sources.append(live)
                self._targets.append(copied)
            else:
                self._exact[0].append(copied)
                self._exact[1].append(live)
        self.tables_of_copy = {id(self._pairs[p][1]): table for p, table in self.tables.items()}

    def _absorb_buffers(self, share: float) -> None:
        for path, layer, copied, name in self._averaged:
            value, average = getattr(layer, name, None), getattr(copied, name, None)
            if value is not None and average is not None and is_like(average, value):
                value = value.detach()
                total = self.fp32.get(path, average)
                moved = total.lerp(value.to(total.dtype), share)
                total.copy_(moved.where(moved.isfinite(), value))
                if total is not average:
                    average.copy_(total)
            else:
                put(copied, name, value)
                if value is not None and path in self.fp32:
                    self.fp32[path] = value.detach().to(torch.float32, copy=True)
        for _, layer, copied, name in self._copied + (self._vectors if share == 1 else []):
            if isinstance(value := getattr(layer, name, None), Tensor | None):
                put(copied, name, value)
        for iterate in self._iterations if share < 1 else ():
            iterate()
        self._copy.follow_extra_state()


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _spectral_norms(copy: ModelCopy) -> tuple[list[Callable[[], object]], list[Buffer]]:
    """The copy's power iterations, and their vectors.

    A mean of singular vectors is no singular vector of the mean, so the copy finds its own.
    """
    iterations: list[Callable[[], object]] = []
    vectors: set[tuple[nn.Module, str | None]] = set()
    for _, layer in copy.layers:
        lists: Any = layer.parametrizations if parametrize.is_parametrized(layer) else {}
        for name, parts in lists.items():
            if norms := [part for part in parts if hasattr(part, "n_power_iterations")]:
                iterations.append(partial(_compute_in_training, layer, name, norms))
                vectors |= {(norm, None) for norm in norms}
        for hook in forward_hooks(layer):
            if hasattr(hook, "n_power_iterations") and hasattr(hook, "compute_weight"):
                iterations.append(partial(hook.compute_weight, layer, do_power_iteration=True))
                vectors |= {(layer, f"{hook.name}_u"), (layer, f"{hook.name}_v")}
    return iterations, [
        each
        for each in copy.buffers
        if {(each.copied_layer, each.name), (each.copied_layer, None)} & vectors
    ]


def _compute_in_training(layer: nn.Module, name: str, norms: list[nn.Module]) -> None:
    with setting(norms, training=True):
        getattr(layer, name)
