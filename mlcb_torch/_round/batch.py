"""One round's data, checked before any expert learns from it."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._common.readback import DeferredChecks, require
from mlcb_torch._common.tensors import is_finite, leaves, map_leaves, to_device


class RoundData:
    """`y` is None for a batch that is only to be answered. `confirm` calls the `further` checks."""

    __slots__ = ("_checks", "_further", "_moved", "_x_name", "score_on", "x", "y")

    def __init__(
        self,
        x: Any,
        y: Any = None,
        score_on: tuple[Any, Any] | None = None,
        x_name: str = "x",
        further: Sequence[Callable[[], object]] = (),
    ) -> None:
        if score_on is not None and (not isinstance(score_on, tuple | list) or len(score_on) != 2):
            raise ValueError("score_on must be a pair (x, y).")
        self.x, self.y, self.score_on = as_tensors(x), as_tensors(y), as_tensors(score_on)
        self._x_name, self._further = x_name, further
        self._moved: dict[tuple[int, torch.device], Any] = {}
        with DeferredChecks() as self._checks:
            self._check()

    @property
    def scored(self) -> tuple[Any, Any]:
        return (self.x, self.y) if self.score_on is None else self.score_on

    def confirm(self) -> None:
        """Raise if the batch is bad. For one on a device, that is known only after a read."""
        for check in self._further:
            check()
        if not self._checks.passed():
            self._check()

    def on(self, device: torch.device | None, part: Any) -> Any:
        """A part of this batch on `device`, uploaded once however many ask for it."""
        if device is None or (isinstance(part, Tensor) and part.device == device):
            return part
        if (key := (id(part), device)) not in self._moved:
            self._moved[key] = to_device(part, device)
        return self._moved[key]

    def copy(self) -> "RoundData":
        parts = (self.x, self.y, self.score_on)
        return RoundData(*map_leaves(lambda leaf: leaf.detach().clone(), parts))

    def __reduce__(self) -> tuple[Any, ...]:
        return RoundData, (self.x, self.y, self.score_on)

    def _check(self) -> None:
        _check_part(self._x_name, self.x)
        if self.y is not None:
            _check_part("y", self.y)
        for part in self.score_on or ():
            _check_part("score_on", part)


def as_tensors(tree: Any) -> Any:
    """`tree` with its NumPy arrays as tensors. One without any is returned as it is."""
    if tree is None or isinstance(tree, Tensor) or not leaves(tree, np.ndarray):
        return tree
    return map_leaves(_from_array, tree, np.ndarray)


def _from_array(array: np.ndarray) -> Any:
    if array.dtype.kind not in "biufc":
        return array.tolist()  # Texts, for a model that has its own tokenizer.
    tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    # NumPy's float64 is a habit rather than a choice, and models are seldom built for it.
    return tensor.to(torch.get_default_dtype()) if tensor.dtype is torch.float64 else tensor


def _check_part(name: str, tree: Any) -> None:
    tensors = leaves(tree)
    if not tensors:
        if name != "y" and not isinstance(tree, str) and leaves(tree, str):
            return
        raise ValueError(
            f"{name} must be a tensor or a NumPy array, or a tuple, dict or dataclass of them, got "
            f"{type(tree).__name__}. Convert it with torch.as_tensor."
        )
    for tensor in tensors:
        if tensor.ndim and tensor.shape[0]:
            break
    else:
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
            (leaf.detach().clone(), None) if leaf.is_cpu else (leaf, _writes(leaf))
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


def _writes(tensor: Tensor) -> int | None:
    """How often it was written to, if torch keeps count."""
    return None if tensor.is_inference() else getattr(tensor, "_version", None)


def _is_unchanged(tensor: Tensor, remembered: tuple[Tensor, int | None]) -> bool:
    old, writes = remembered
    if tensor.is_cpu and old.is_cpu:
        return tensor.dtype is old.dtype and torch.equal(tensor, old)
    return tensor is old and writes is not None and writes == _writes(tensor)
