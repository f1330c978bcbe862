"""A stock optimizer's step at less cost, for small models, where Python's share is most of it.

These optimizers treat each number alone. So their own code can step one long vector in place of a
group's many tensors, with the same result to the bit. The optimizer's state becomes views of such
vectors, and stays true after every step.
"""

import inspect
import threading
from functools import lru_cache
from itertools import chain
from operator import is_
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from mlcb_torch._common.tensors import is_finite_array
from mlcb_torch.experts._torch.direct import DirectGroup
from mlcb_torch.experts._torch.private import copy_each, may_have_step_hooks, skip_graph_check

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


class FlatStep:
    """Stands in for `optimizer.step()` while the same weights move and nobody hooks into it."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._is_stock = (
            type(optimizer) in _ELEMENTWISE and not optimizer.defaults["differentiable"]
        )
        self.forget()

    def forget(self) -> None:
        self._moving: list[Tensor] = []
        self._counts: list[int] = []
        self._groups: list[tuple[_FlatGroup | DirectGroup, slice]] | None = None
        """Each with the place of its weights among those that move. None until the same weights
        move again, and empty if they cannot be joined."""

    def release(self) -> None:
        """Give each tensor of the optimizer's state memory of its own again."""
        for state in self._optimizer.state.values() if self._is_stock else ():
            state.update({key: part.clone() for key, part in state.items() if _is_piece(part)})
        self.forget()

    def attempt(self, moving: list[Tensor], gradients: list[Tensor]) -> list[Tensor] | None:
        """Step by these dense gradients, or return None and leave that to the optimizer.

        Returns the weights that are not known to be finite. Gradients must be off.
        """
        optimizer, groups = self._optimizer, self._groups
        counts = [len(moving), *[len(group["params"]) for group in optimizer.param_groups]]
        if counts != self._counts or not all(map(is_, moving, self._moving)):
            self._moving, self._counts, self._groups = moving, counts, None
            return None
        if not self._is_stock or _is_customised(optimizer):
            return None
        if groups is None:
            groups = self._groups = _grouped(optimizer, moving)
        for group, _ in groups:
            if not group.holds(optimizer):
                self._groups = None  # The optimizer's own step makes the state that it lacks.
                return None
        if not groups:
            return None
        unchecked = []
        for group, span in groups:
            unchecked += group.step(gradients[span])
        return unchecked


def _is_customised(optimizer: Optimizer) -> bool:
    # A rate schedule wraps the step too, but only to see the first one.
    step = vars(optimizer).get("step")
    is_patched = step is not None and getattr(step, "__wrapped__", None) is not type(optimizer).step
    return is_patched or may_have_step_hooks(optimizer)


class _FlatGroup:
    """The weights that move in one parameter group."""

    def __init__(self, optimizer: Optimizer, index: int, weights: list[Tensor]) -> None:
        self._index, self._weights = index, weights
        self._group = optimizer.param_groups[index]
        self._switches = _switches(self._group)
        self._bench = _workbench(tuple(weight.shape for weight in weights))
        self._double = _Double(optimizer, self._group, [self._bench.vector])
        self._outputs, self._results = list(weights), self._bench.pieces[: len(weights)]
        states = [optimizer.state.get(weight, {}) for weight in weights]
        joined = self._double.optimizer.state[self._bench.vector] = {}
        for key in states[0]:
            parts = [state[key] for state in states]
            whole = torch.cat([part.flatten() for part in parts])
            views = _views(whole, [part.shape for part in parts])
            joined[key] = whole if _is_per_number(parts) else views[0]
            if joined[key] is not whole:  # A count, which is the same for all.
                self._outputs.append(whole[1:])
                self._results.append(views[0])
            for state, view in zip(states, views, strict=True):
                state[key] = view
        self._table, self._states = optimizer.state, list(optimizer.state.values())
        self._entries = [state.values() for state in states]
        self._addresses = self._find_addresses()

    def holds(self, optimizer: Optimizer) -> bool:
        """Whether nobody has replaced the group or its state, or switched an option on or off."""
        groups, table = optimizer.param_groups, optimizer.state
        return (
            self._index < len(groups)
            and groups[self._index] is self._group
            and _switches(self._group) == self._switches
            and table is self._table
            and len(table) == len(self._states)
            and all(map(is_, table.values(), self._states))
            and self._find_addresses() == self._addresses
        )

    def step(self, gradients: list[Tensor]) -> list[Tensor]:
        """Returns the weights if some are no longer finite."""
        bench = self._bench
        with _WORKBENCH_LOCK:
            copy_each(bench.pieces, self._weights + gradients)
            self._double.step(self._group)
            copy_each(self._outputs, self._results)
            return [] if is_finite_array(bench.numbers) else self._weights

    def _find_addresses(self) -> list[int] | None:
        try:
            return list(map(Tensor.data_ptr, chain.from_iterable(self._entries)))
        except TypeError:  # Somebody has put another kind of value there.
            return None


class _Double:
    """An optimizer of the same class for other weights, whose step skips what only costs time."""

    def __init__(self, optimizer: Any, group: dict[str, Any], weights: list[Tensor]) -> None:
        self.optimizer = type(optimizer)(weights)
        skip_graph_check(self.optimizer)
        self._bare_step = inspect.unwrap(type(optimizer).step)
        self._own: dict[str, Any] = {"params": weights}
        if group.get("foreach") is None:
            self._own["foreach"] = False  # What torch would find out anew in each step.

    def step(self, group: dict[str, Any]) -> None:
        self.optimizer.param_groups[0] = group | self._own
        self._bare_step(self.optimizer)


def _grouped(optimizer: Optimizer, moving: list[Tensor]) -> list[Any]:
    ids, groups, start = set(map(id, moving)), [], 0
    if len(ids) < len(moving) or not all(map(_is_plain, moving)):
        return []
    for index, options in enumerate(optimizer.param_groups):
        if not (weights := [weight for weight in options["params"] if id(weight) in ids]):
            continue
        group: Any = DirectGroup.of(optimizer, index, weights)
        if group is None and not _can_join(optimizer, options, weights):
            return []
        span = slice(start, start := start + len(weights))
        groups.append((group or _FlatGroup(optimizer, index, weights), span))
    return groups


def _is_plain(weight: Tensor) -> bool:
    is_float = type(weight) in (Tensor, torch.nn.Parameter) and weight.dtype is torch.float32
    return is_float and weight.is_cpu and weight.is_contiguous()


def _can_join(optimizer: Optimizer, group: dict[str, Any], weights: list[Tensor]) -> bool:
    states = [optimizer.state.get(weight, {}) for weight in weights]
    if (
        not _is_per_number(weights)
        or sum(map(Tensor.numel, weights)) > _CACHE_SIZED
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


def _joining_is_exact(optimizer: Any, group: dict[str, Any]) -> bool:
    """A processor may round the ends of tensors otherwise than their middles, so it is tried."""
    if (key := (type(optimizer), *_switches(group))) not in _agreement:
        generator, shapes = torch.Generator().manual_seed(0), [torch.Size([7])] * 16
        draws = torch.randn(8, 7 * 16, generator=generator, dtype=torch.float32, device="cpu")
        draws[0] *= torch.logspace(-8, 0, 7 * 16, device="cpu")  # Small weights hide no rounding.
        whole, parts = draws[0].clone(), _views(draws[0], shapes)
        double, usual = _Double(optimizer, group, [whole]), type(optimizer)(parts)
        usual.param_groups[0].update(group, params=parts)
        for gradient in draws[1:]:
            whole.grad = gradient.clone()
            for part, piece in zip(parts, _views(gradient, shapes), strict=True):
                part.grad = piece
            double.step(group)
            inspect.unwrap(type(usual).step)(usual)
        _agreement[key] = torch.equal(whole, draws[0])
    return _agreement[key]


def _switches(group: dict[str, Any]) -> list[bool]:
    """Which options are on. They decide what arithmetic is done, and what state is kept."""
    return list(map(bool, group.values()))


def _is_piece(part: Any) -> bool:
    if not isinstance(part, Tensor) or part.is_sparse:
        return False
    return part.untyped_storage().nbytes() > part.nbytes


def _is_per_number(parts: list[Tensor]) -> bool:
    return any(part.ndim for part in parts)


def _views(whole: Tensor, shapes: Any) -> list[Tensor]:
    pieces = whole.split([shape.numel() for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]


class _Workbench(NamedTuple):
    """A vector with a gradient, which all groups of the same shapes use in turn."""

    vector: Tensor
    numbers: np.ndarray
    """The vector's memory."""
    pieces: list[Tensor]
    """Views of the vector, then of its gradient."""


@lru_cache(maxsize=64)
def _workbench(shapes: tuple[torch.Size, ...]) -> _Workbench:
    vector = torch.empty(sum(map(torch.Size.numel, shapes)), dtype=torch.float32, device="cpu")
    vector.grad = torch.empty_like(vector)
    return _Workbench(vector, vector.numpy(), _views(vector, shapes) + _views(vector.grad, shapes))
