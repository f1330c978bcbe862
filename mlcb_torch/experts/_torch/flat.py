"""A stock optimizer's step at less cost, for small models, where Python's share is most of it.

These optimizers treat each number alone. So their own code can step one long vector in place of a
group's many tensors, with the same result to the bit. The optimizer's state becomes views of such
vectors, and stays true after every step.
"""

import inspect
import threading
from functools import lru_cache
from operator import is_
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from mlcb_torch.experts._torch.private import copy_each, may_have_step_hooks

_ELEMENTWISE = frozenset(
    (
        *(optim.SGD, optim.ASGD, optim.RMSprop, optim.Rprop, optim.Adadelta, optim.Adagrad),
        *(optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
    )
)
_CACHE_SIZED = 2**16
"""Past this many values, copying them costs more than the calls that it saves."""
_WORKBENCH_LOCK = threading.Lock()
_agreement: dict[tuple[Any, ...], bool] = {}


class LeanStep:
    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        is_stock = type(optimizer) in _ELEMENTWISE and not optimizer.defaults["differentiable"]
        self._bare_step = inspect.unwrap(type(optimizer).step) if is_stock else None
        """Without the hooks' and the profiler's wrapping."""
        self.forget()

    def forget(self) -> None:
        self._moving: list[Tensor] | None = None
        self._groups: list[_FlatGroup] | None = None
        """None until the same weights have moved twice, and empty if they cannot be joined."""

    def release(self) -> None:
        """Give each tensor of the optimizer's state memory of its own again."""
        if self._groups:
            for state in self._optimizer.state.values():
                state.update({k: v.clone() for k, v in state.items() if isinstance(v, Tensor)})
        self.forget()

    def __call__(self, moving: list[Tensor]) -> None:
        """`moving` are the weights that have gradients, none of them sparse. Gradients are off."""
        optimizer, last = self._optimizer, self._moving
        if last is None or len(last) != len(moving) or not all(map(is_, last, moving)):
            self._moving, self._groups = moving, None
            optimizer.step()
        elif self._bare_step is None or _is_customised(optimizer):
            optimizer.step()
        elif self._groups and all(group.holds(optimizer) for group in self._groups):
            for group in self._groups:
                group.step(self._bare_step)
        else:
            self._bare_step(optimizer)
            if self._groups != []:
                self._groups = _flattened(optimizer)


def _is_customised(optimizer: Optimizer) -> bool:
    # A rate schedule wraps the step too, but only to see the first one.
    step = vars(optimizer).get("step")
    is_patched = step is not None and getattr(step, "__wrapped__", None) is not type(optimizer).step
    return is_patched or may_have_step_hooks(optimizer)


class _FlatGroup:
    def __init__(self, optimizer: Optimizer, index: int, weights: list[Tensor]) -> None:
        self._index, self._weights = index, weights
        self._group = optimizer.param_groups[index]
        self._switches = _switches(self._group)
        self._vector, self._pieces = _workbench(tuple(weight.shape for weight in weights))
        self._double = _like(optimizer, self._group, [self._vector])
        self._states = [optimizer.state[weight] for weight in weights]
        self._outputs, self._results = list(weights), self._pieces[: len(weights)]
        joined = self._double.state[self._vector] = {}
        for key in self._states[0]:
            parts = [state[key] for state in self._states]
            whole = torch.cat([part.flatten() for part in parts])
            views = _views(whole, [part.shape for part in parts])
            joined[key] = whole if _is_per_number(parts) else views[0]
            if joined[key] is not whole:  # A count, which is the same for all.
                self._outputs += views[1:]
                self._results += views[:1] * (len(views) - 1)
            for state, view in zip(self._states, views, strict=True):
                state[key] = view
        self._addresses = self._find_addresses(optimizer)

    def holds(self, optimizer: Optimizer) -> bool:
        """Whether nobody has replaced the group or its state, or switched an option on or off."""
        groups = optimizer.param_groups
        return (
            self._index < len(groups)
            and groups[self._index] is self._group
            and _switches(self._group) == self._switches
            and self._find_addresses(optimizer) == self._addresses
        )

    def step(self, bare_step: Any) -> None:
        self._double.param_groups[0].update(self._group, params=[self._vector])
        with _WORKBENCH_LOCK:
            copy_each(self._pieces, self._weights + [w.grad for w in self._weights])  # type: ignore[operator]
            bare_step(self._double)
            copy_each(self._outputs, self._results)

    def _find_addresses(self, optimizer: Optimizer) -> list[int]:
        states = map(optimizer.state.get, self._weights)
        return [
            part.data_ptr() if isinstance(part, Tensor) else 0
            for state in states
            for part in (state or {}).values()
        ]


def _flattened(optimizer: Optimizer) -> list[_FlatGroup]:
    moving = [
        [w for w in group["params"] if w.grad is not None] for group in optimizer.param_groups
    ]
    chosen = [(index, weights) for index, weights in enumerate(moving) if weights]
    if all(_can_join(optimizer, optimizer.param_groups[i], weights) for i, weights in chosen):
        return [_FlatGroup(optimizer, index, weights) for index, weights in chosen]
    return []


def _can_join(optimizer: Optimizer, group: dict[str, Any], weights: list[Tensor]) -> bool:
    states = [optimizer.state.get(weight, {}) for weight in weights]
    if (
        not all(w.is_cpu and w.dtype is torch.float32 and w.is_contiguous() for w in weights)
        or not all(type(w) in (Tensor, torch.nn.Parameter) for w in weights)
        or not _is_per_number(weights)
        or sum(map(Tensor.numel, weights)) > _CACHE_SIZED
        or len(set(map(id, weights))) < len(weights)
        or not all(state and state.keys() == states[0].keys() for state in states)
        or group.get("fused")
    ):
        return False
    for key in states[0]:
        parts = [state[key] for state in states]
        if not all(isinstance(part, Tensor) and not part.is_sparse for part in parts):
            return False
        if not _is_per_number(parts) and len(set(map(float, parts))) > 1:
            return False
    return _joining_is_exact(optimizer, group)


def _joining_is_exact(optimizer: Optimizer, group: dict[str, Any]) -> bool:
    """A processor may round the ends of tensors otherwise than their middles, so it is tried."""
    if (key := (type(optimizer), *_switches(group))) not in _agreement:
        generator, shapes = torch.Generator().manual_seed(0), [torch.Size([7])] * 16
        draws = torch.randn(8, 7 * 16, generator=generator, dtype=torch.float32, device="cpu")
        whole, parts = draws[0].clone(), _views(draws[0], shapes)
        doubles = [_like(optimizer, group, weights) for weights in ([whole], parts)]
        for gradient in draws[1:]:
            whole.grad = gradient.clone()
            for part, piece in zip(parts, _views(gradient, shapes), strict=True):
                part.grad = piece
            for double in doubles:
                inspect.unwrap(type(double).step)(double)
        _agreement[key] = torch.equal(whole, draws[0])
    return _agreement[key]


def _like(optimizer: Any, group: dict[str, Any], weights: list[Tensor]) -> Optimizer:
    double = type(optimizer)(weights)
    double.param_groups[0].update(group, params=weights)
    return double


def _switches(group: dict[str, Any]) -> list[bool]:
    """Which options are on. They decide what arithmetic is done, and what state is kept."""
    return list(map(bool, group.values()))


def _is_per_number(parts: list[Tensor]) -> bool:
    return any(part.ndim for part in parts)


def _views(whole: Tensor, shapes: Any) -> list[Tensor]:
    pieces = whole.split([shape.numel() for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]


@lru_cache(maxsize=64)
def _workbench(shapes: tuple[torch.Size, ...]) -> tuple[Tensor, list[Tensor]]:
    """A vector with a gradient, and the pieces of both, for all groups of these shapes."""
    vector = torch.empty(sum(map(torch.Size.numel, shapes)), dtype=torch.float32, device="cpu")
    vector.grad = torch.empty_like(vector)
    return vector, _views(vector, shapes) + _views(vector.grad, shapes)
