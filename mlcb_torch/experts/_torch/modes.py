"""Training and eval modes, of layers and of optimizers that have them."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn


class Modes:
    """Remembers which layers the user keeps in eval mode, as a `model.eval()` erases that."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._resting: list[nn.Module] | None = None
        self.note()

    def note(self) -> None:
        """Call this whenever a mode may have changed."""
        if self._model.training or (self._resting is None and self._is_any_training()):
            self._resting = [layer for layer in self._model.modules() if not layer.training]

    def start_training(self, trained: Container[int]) -> None:
        """For a model in eval mode. A part that has weights, and none in `trained`, stays so."""
        self.note()
        resting = self._resting or []
        if self._model in resting and self._is_any_training():
            return
        frozen = [layer for layer in _frozen_layers(self._model, trained) if not layer.training]
        self._model.train()
        for layer in resting + frozen:
            layer.training = False

    def _is_any_training(self) -> bool:
        return any(layer.training for layer in self._model.modules())


def _frozen_layers(part: nn.Module, trained: Container[int]) -> Iterator[nn.Module]:
    weights = list(part.parameters())
    if weights and not any(w.requires_grad and id(w) in trained for w in weights):
        yield from part.modules()
    else:
        for child in part.children():
            yield from _frozen_layers(child, trained)


def switches_in_own_way(layer: nn.Module) -> bool:
    """Whether `train()` or `eval()` may do work, such as to look a table up once and for all."""
    return type(layer).train is not nn.Module.train or type(layer).eval is not nn.Module.eval


def switch_mode(copy: nn.Module, training: bool, spared: list[nn.Module]) -> None:
    """`copy.train()` or `copy.eval()`, without what the `spared` layers of the copy add to that."""
    for layer in spared:
        vars(layer)["train"] = partial(nn.Module.train, layer)
    copy.train() if training else copy.eval()
    for layer in spared:
        del vars(layer)["train"]


@contextmanager
def setting(layers: list[Any], **values: Any) -> Iterator[None]:
    """Give exactly these layers, and not their children, other attributes for a while."""
    before = [(layer, name, getattr(layer, name)) for layer in layers for name in values]
    for layer, name, _ in before:
        setattr(layer, name, values[name])
    try:
        yield
    finally:
        for layer, name, value in before:
            setattr(layer, name, value)


def has_modes(optimizer: Any) -> bool:
    """Whether it is like the schedule-free ones, whose `eval()` puts in the weights for use."""
    return all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))
