"""Reads from an accelerator, put off and then made together.

Each read waits until the device has finished all of its queued work, so a round should make few.
Tensors on the CPU are never put off.
"""

import threading
from collections.abc import Callable

import torch
from torch import Tensor


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.unread: list[list[Tensor]] = []
        """Boxes of one tensor each, which a read replaces by its copy on the CPU."""
        self.conditions: list[Tensor] | None = None
        """Where `require` leaves its conditions while they are being deferred."""


_thread = _PerThread()


def later(tensor: Tensor) -> Callable[[], Tensor]:
    """A function that gives `tensor` on the CPU. From a device it comes as float32.

    The first such function to be called reads, in one go, all that this thread has put off.
    """
    if tensor.is_cpu:
        return lambda: tensor
    box = [tensor.detach()]
    _thread.unread.append(box)

    def read() -> Tensor:
        if not box[0].is_cpu:
            _read_all()
        return box[0]

    return read


def require(condition: Tensor, error: Callable[[], Exception]) -> None:
    """Raise `error()` unless the one-element `condition` holds, or leave it to `DeferredChecks`."""
    if _thread.conditions is not None and not condition.is_cpu:
        _thread.conditions.append(condition)
    elif not condition:
        raise error()


class DeferredChecks:
    """A block in which `require` neither reads from a device nor raises for it.

    The block's results count only if `passed()`. If not, run it again outside to get the error.
    """

    __slots__ = ("_conditions", "_outer", "_verdicts")

    def __enter__(self) -> "DeferredChecks":
        self._conditions: list[Tensor] = []
        self._outer, _thread.conditions = _thread.conditions, self._conditions
        return self

    def __exit__(self, *failure: object) -> None:
        _thread.conditions = self._outer
        self._verdicts = list(map(later, self._conditions))

    def passed(self) -> bool:
        return not self._verdicts or all(verdict() for verdict in self._verdicts)


def _read_all() -> None:
    unread, _thread.unread = _thread.unread, []
    for device in {box[0].device for box in unread}:
        boxes = [box for box in unread if box[0].device == device]
        joined = torch.cat([box[0].float().flatten() for box in boxes]).cpu()
        for box, part in zip(boxes, joined.split([box[0].numel() for box in boxes]), strict=True):
            box[0] = part.view(box[0].shape)
