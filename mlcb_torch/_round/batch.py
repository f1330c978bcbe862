"""One round's data, checked before any expert learns from it."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._common.readback import DeferredChecks, require
from mlcb_torch._common.tensors import is_finite, leaves, map_leaves, to_device
from mlcb_torch._common.torch_private import writes_to


class Batch:
    """Any part may be None. `confirm` also calls the `further` checks."""

    __slots__ = ("_deferred", "_further", "_moved", "_x_name", "score_on", "scored", "x", "y")

    def __init__(
        self,
        x: Any,
        y: Any = None,
        score_on: tuple[Any, Any] | None = None,
        x_name: str = "x",
        further: Sequence[Callable[[], object]] = (),
    ) -> None:
        self._x_name, self._further = x_name, further
        self._moved: dict[tuple[int, torch.device], Any] = {}
        self._deferred: DeferredChecks | None = None
        self.x, self.y, self.score_on = x, y, score_on
        if score_on is not None or not (_is_sound(x) and _is_sound(y)):
            self.x, self.y, self.score_on = as_tensors(x), as_tensors(y), _labelled_pair(score_on)
            with DeferredChecks() as self._deferred:
                self._check()
        self.scored: tuple[Any, Any] = self.score_on or (self.x, self.y)
        """The x and y that advice is scored on."""

    def confirm(self) -> None:
        """Raise if the batch is bad. For one on a device, that is known only after a read."""
        for check in self._further:
            check()
        if self._deferred is not None and not self._deferred.passed():
            self._check()

    def on(self, device: torch.device | None, part: Any) -> Any:
        """A part of this batch on `device`, uploaded once however many ask for it."""
        if device is None or (isinstance(part, Tensor) and part.device == device):
            return part
        if (key := (id(part), device)) not in self._moved:
            self._moved[key] = to_device(part, device)
        return self._moved[key]

    def copy(self) -> "Batch":
        parts = (self.x, self.y, self.score_on)
        return Batch(*map_leaves(lambda leaf: leaf.detach().clone(), parts))

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.x, self.y, self.score_on)

    def _check(self) -> None:
        _check_part(self._x_name, self.x)
        # One of a list of targets may be empty, as for a picture with nothing in it.
        _check_part("y", self.y, needs_rows=not isinstance(self.y, tuple | list))
        if self.score_on is not None:
            x, y = self.score_on
            _check_part("score_on", x)
            _check_part("score_on", y, needs_rows=not isinstance(y, tuple | list))


def as_tensors(tree: Any) -> Any:
    """`tree` with its NumPy arrays as tensors. One without any is returned as it is."""
    if tree is None or isinstance(tree, Tensor) or not leaves(tree, np.ndarray):
        return tree
    return map_leaves(_from_array, tree, np.ndarray)


def as_outputs(served: Any) -> Any:
    """What was served, which may have been kept as lists of numbers."""
    if isinstance(served, list) and not leaves(served, (Tensor, np.ndarray)):
        with contextlib.suppress(TypeError, ValueError):
            return torch.tensor(served)
    return as_tensors(served)


def _is_sound(part: Any) -> bool:
    """A quick look, which is enough for most batches."""
    if type(part) is not Tensor:
        return part is None
    return part.is_cpu and part.ndim > 0 and part.shape[0] > 0 and is_finite(part)


def _labelled_pair(score_on: Any) -> tuple[Any, Any] | None:
    if score_on is not None and (not isinstance(score_on, tuple | list) or len(score_on) != 2):
        raise ValueError("score_on must be a pair (x, y).")
    return None if score_on is None or score_on[1] is None else as_tensors(tuple(score_on))


def _from_array(array: np.ndarray) -> Any:
    if array.dtype.kind not in "biufc":
        return array.tolist()  # Texts, for a model that has its own tokenizer.
    tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    # NumPy's float64 is a habit rather than a choice, and models are seldom built for it.
    return tensor.to(torch.get_default_dtype()) if tensor.dtype is torch.float64 else tensor


def _check_part(name: str, tree: Any, needs_rows: bool = True) -> None:
    tensors = leaves(tree)
    if not tensors:
        if tree is None or (name != "y" and not isinstance(tree, str) and leaves(tree, str)):
            return
        inner = next(iter(leaves(tree, (int, float, str, bytes))), tree)
        found = type(tree).__name__ + ("" if inner is tree else f" of {type(inner).__name__}")
        raise ValueError(
            f"{name} must hold tensors or NumPy arrays, but it is a {found}. Convert the values "
            "with torch.as_tensor, with one row for each example."
        )
    if needs_rows and not any(tensor.ndim and tensor.shape[0] for tensor in tensors):
        raise ValueError(
            f"{name} has no rows (its shape is {tuple(tensors[0].shape)}). "
            "The first dimension must count the examples, of which there must be at least one."
        )
    for tensor in tensors:
        if tensor.is_cpu or tensor.layout is not torch.strided:
            if not is_finite(tensor):
                raise _not_finite(name)
        elif tensor.is_floating_point():
            require(tensor.isfinite().all(), partial(_not_finite, name))


def _not_finite(name: str) -> ValueError:
    return ValueError(f"{name} contains NaN or infinity. Fill in or leave out those values.")


class InputMemo:
    """Recognises an input when it comes again, even if its buffer is reused for other values."""

    def __init__(self, x: Any) -> None:
        self._frame = _frame(x)
        # Comparing values on a device would wait for it, so there a tensor's identity must do.
        self._leaves = [
            (leaf.detach().clone(), None) if leaf.is_cpu else (leaf, writes_to(leaf))
            for leaf in leaves(x)
        ]

    def matches(self, x: Any) -> bool:
        tensors = leaves(x)
        try:
            return (
                len(tensors) == len(self._leaves)
                and all(map(_is_unchanged, tensors, self._leaves))
                and bool(_frame(x) == self._frame)
            )
        except (RuntimeError, TypeError, ValueError):  # Some part cannot be compared.
            return False


def _frame(x: Any) -> Any:
    """All of `x` but its tensors."""
    frame = map_leaves(lambda leaf: 0, x)
    return dict(frame) if isinstance(frame, Mapping) else frame


def _is_unchanged(tensor: Tensor, remembered: tuple[Tensor, int | None]) -> bool:
    old, writes = remembered
    if tensor.is_cpu and old.is_cpu:
        return tensor.dtype is old.dtype and torch.equal(tensor, old)
    return tensor is old and writes is not None and writes == writes_to(tensor)
