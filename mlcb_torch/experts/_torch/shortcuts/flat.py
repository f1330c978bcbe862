"""An optimizer that treats each number alone can step one long vector in place of many tensors.

A group's weights, gradients and state are copied into such vectors, torch's own code steps those,
and the results are copied back. For small models that is far quicker, and the same to the bit.
"""

import inspect
import threading
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from mlcb_torch._common.torch_private import copy_each_, skip_graph_check

_CACHE_SIZED = 2**16
"""Past this many values, copying them costs more than the calls that it saves."""
_Layout = tuple[tuple[str, bool, torch.dtype], ...]
"""Each key of a weight's state, with whether it has a value for each number, and its type."""

_lock = threading.Lock()
_is_exact: dict[tuple[Any, ...], bool] = {}


class FlatStep:
    def __init__(self, vectors: "_Vectors", group: dict[str, Any]) -> None:
        self._vectors, self._switches = vectors, _switches(group)

    @classmethod
    def of(cls, optimizer: Any, group: Any, weights: list[Tensor]) -> "FlatStep | None":
        largest = max(weights, key=Tensor.numel)
        state = optimizer.state.get(largest, {})
        if group.get("fused") or not largest.ndim or sum(map(Tensor.numel, weights)) > _CACHE_SIZED:
            return None
        if not state or set(map(type, state.values())) != {Tensor}:
            return None
        if not _rounds_alike(type(optimizer), group):
            return None
        layout = tuple((key, bool(part.ndim), part.dtype) for key, part in state.items())
        return cls(_vectors(type(optimizer), tuple(w.shape for w in weights), layout), group)

    def __call__(
        self, group: dict[str, Any], state: Any, weights: list[Tensor], gradients: list[Tensor]
    ) -> bool:
        vectors, states = self._vectors, list(map(state.__getitem__, weights))
        try:
            tensors = weights + [each[key] for key in vectors.keys for each in states]
        except KeyError:
            return False
        if _switches(group) != self._switches:
            return False
        with _lock:
            copy_each_(vectors.inputs, tensors + gradients)
            for counts in vectors.counts:
                if len(set(counts.tolist())) > 1:
                    return False
            vectors.step(group)
            copy_each_(tensors, vectors.outputs)
        return True


class _Vectors:
    """An optimizer of one long weight, which all groups of the same shapes use in turn."""

    def __init__(self, kind: Any, shapes: tuple[torch.Size, ...], layout: _Layout) -> None:
        size = sum(map(torch.Size.numel, shapes))
        self.weight = torch.zeros(size, dtype=torch.float32, device="cpu")
        self.weight.grad = torch.zeros_like(self.weight)
        self._optimizer, self._bare_step = kind([self.weight]), inspect.unwrap(kind.step)
        skip_graph_check(self._optimizer)
        self.keys, self.counts = [key for key, _, _ in layout], []
        self.inputs, self.outputs = _views(self.weight, shapes), _views(self.weight, shapes)
        for key, is_per_number, dtype in layout:
            whole = self.weight.new_zeros(size if is_per_number else len(shapes), dtype=dtype)
            parts = _views(whole, shapes) if is_per_number else list(whole)
            self._optimizer.state[self.weight][key] = whole if is_per_number else parts[0]
            self.inputs += parts
            self.outputs += parts if is_per_number else parts[:1] * len(parts)
            self.counts += [] if is_per_number else [whole]
        self.inputs += _views(self.weight.grad, shapes)

    def step(self, group: dict[str, Any]) -> None:
        self._optimizer.param_groups[0] = group | {"params": [self.weight], "foreach": False}
        self._bare_step(self._optimizer)


_vectors: Any = lru_cache(maxsize=64)(_Vectors)


def _rounds_alike(kind: Any, group: dict[str, Any]) -> bool:
    """A processor may round the ends of tensors otherwise than their middles, so it is tried."""
    if (key := (kind, *_switches(group))) not in _is_exact:
        generator, shapes = torch.Generator().manual_seed(0), (torch.Size([7]),) * 16
        draws = torch.randn(8, 7 * 16, generator=generator, dtype=torch.float32, device="cpu")
        draws[0] *= torch.logspace(-8, 0, 7 * 16, device="cpu")  # Small weights hide no rounding.
        flat, parts = _Vectors(kind, shapes, ()), _views(draws[0], shapes)
        flat.weight.copy_(draws[0])
        usual = kind(parts)
        usual.param_groups[0].update(group, params=parts)
        for gradient in draws[1:]:
            flat.weight.grad = gradient.clone()
            for part, piece in zip(parts, _views(gradient, shapes), strict=True):
                part.grad = piece
            flat.step(group)
            inspect.unwrap(kind.step)(usual)
        _is_exact[key] = torch.equal(flat.weight, draws[0])
    return _is_exact[key]


def _switches(group: dict[str, Any]) -> list[bool]:
    """Which options are on. They decide what arithmetic is done, and what state is kept."""
    return list(map(bool, group.values()))


def _views(whole: Tensor, shapes: tuple[torch.Size, ...]) -> list[Tensor]:
    pieces = whole.split([shape.numel() for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]
