"""Keeps a label or an index that is out of range from reaching an accelerator's kernel.

The CPU answers one with an exception. CUDA answers with an assert, after which every call in the
process fails, so one bad batch would end the whole pool.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from mlcb_torch._common.readback import require

_UNGUARDED = nullcontext()

_Arguments = dict[int | str, Any]
"""A call's arguments, by position or by keyword."""


def guarding_indices(device: torch.device | None) -> AbstractContextManager[Any]:
    """Within it, the usual losses and look-ups check their indices first, by `require`."""
    return _UNGUARDED if device is None or device.type == "cpu" else _Guard()


class _Guard(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling() or (guard := _GUARDS.get(func)) is None:
            return func(*args, **kwargs)
        given: _Arguments = {**dict(enumerate(args)), **kwargs}
        guard(given)
        return func(*(given[i] for i in range(len(args))), **{key: given[key] for key in kwargs})


def _get(given: _Arguments, position: int, name: str, default: Any = None) -> Any:
    return given.get(position, given.get(name, default))


def _confine(
    given: _Arguments, position: int, name: str, low: int, high: int, skipped: int | None = None
) -> None:
    key = position if position in given else name
    given[key] = _confined(given[key], low, high, skipped)


def _confined(values: Tensor, low: int, high: int, skipped: int | None = None) -> Tensor:
    """`values` with a 0 for each that is outside `low` to `high`, so that the kernel is safe."""
    if values.is_cpu:
        return values
    fits = (values >= low) & (values <= high)
    if skipped is not None:
        fits = fits | (values == skipped)

    def error() -> IndexError:
        first = values.detach().cpu()[~fits.cpu()][0].item()
        return IndexError(f"The value {first} is out of range: it must be {low} to {high}.")

    require(fits.all(), error)
    return values.masked_fill(~fits, 0)


def _class_labels(given: _Arguments) -> None:
    logits, labels = _get(given, 0, "input"), _get(given, 1, "target")
    if not labels.is_floating_point():
        classes = logits.shape[min(1, logits.ndim - 1)]
        _confine(given, 1, "target", 0, classes - 1, _get(given, 4, "ignore_index", -100))


def _probabilities(given: _Arguments) -> None:
    _confine(given, 0, "input", 0, 1)
    _confine(given, 1, "target", 0, 1)


def _one_hot(given: _Arguments) -> None:
    if (classes := _get(given, 1, "num_classes", -1)) > 0:
        _confine(given, 0, "input", 0, classes - 1)


def _embedding(given: _Arguments) -> None:
    _confine(given, 0, "input", 0, len(_get(given, 1, "weight")) - 1)


def _along_a_dimension(given: _Arguments) -> None:
    source = _get(given, 0, "input")
    if source.ndim:
        _confine(given, 2, "index", 0, source.shape[_get(given, 1, "dim")] - 1)


def _subscript(given: _Arguments) -> None:
    source, key = given[0], given[1]
    parts = list(key) if isinstance(key, tuple) else [key]
    for dim, part in enumerate(parts[: source.ndim]):
        if isinstance(part, Tensor) and part.dtype in (torch.int64, torch.int32):
            parts[dim] = _confined(part, -source.shape[dim], source.shape[dim] - 1)
        elif type(part) not in (slice, int):
            break  # From here on, a part's position is not its dimension.
    given[1] = tuple(parts) if isinstance(key, tuple) else parts[0]


_GUARDS: dict[Any, Callable[[_Arguments], None]] = {
    functional.cross_entropy: _class_labels,
    functional.nll_loss: _class_labels,
    functional.multi_margin_loss: _class_labels,
    functional.binary_cross_entropy: _probabilities,
    functional.one_hot: _one_hot,
    functional.embedding: _embedding,
    functional.embedding_bag: _embedding,
    Tensor.__getitem__: _subscript,
    Tensor.scatter_: _along_a_dimension,
    Tensor.scatter_add_: _along_a_dimension,
    **{
        getattr(home, name): _along_a_dimension
        for home in (torch, Tensor)
        for name in ("gather", "index_select", "scatter", "scatter_add")
    },
}
