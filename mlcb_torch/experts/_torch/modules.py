"""The awkward parts of handling any `nn.Module`: calling, copying and restoring it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

BufferSlot = tuple[dict[str, Tensor | None], str]
"""Where a buffer lives. A forward pass may put a new tensor there, so the tensor is not cached."""


def has_lazy_tensors(model: nn.Module) -> bool:
    return any(map(is_lazy, (*model.parameters(), *model.buffers())))


def buffer_slots(model: nn.Module) -> list[BufferSlot]:
    return [(module._buffers, name) for module in model.modules() for name in module._buffers]


def batch_norms(model: nn.Module) -> list[nn.Module]:
    return [m for m in model.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)]


def copy_module(model: nn.Module) -> nn.Module:
    """A deep copy that also works with legacy `weight_norm`, `spectral_norm` and pruning.

    Their hooks leave a computed tensor on the module, which `deepcopy` refuses.
    """
    computed = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in (*vars(module).values(), *module._buffers.values())
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(model, computed)


@contextmanager
def evaluating(modules: list[nn.Module]) -> Iterator[None]:
    """Put exactly these modules in eval mode for a while."""
    training = [module for module in modules if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


class BufferBackup:
    """A forward pass moves BatchNorm's statistics before a bad batch can show itself."""

    def __init__(self, slots: list[BufferSlot]) -> None:
        self._saved = [
            (home, name, None if (buffer := home[name]) is None else buffer.detach().clone())
            for home, name in slots
        ]

    def restore(self) -> None:
        for home, name, saved in self._saved:
            put_buffer(home, name, saved)


def put_buffer(home: dict[str, Tensor | None], name: str, value: Tensor | None) -> None:
    """Copy `value` into a slot, in place where it fits, so that shared buffers stay shared."""
    present = home[name]
    if value is None or present is None or present.shape != value.shape:
        home[name] = None if value is None else value.detach().clone()
    elif 0 in present.stride():  # An expanded view cannot be written to.
        home[name] = value.detach().to(present, copy=True)
    else:
        present.detach().copy_(value)
