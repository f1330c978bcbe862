"""Training and eval modes, of layers and of optimizers that have them."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn


def start_training(model: nn.Module, trained: Container[int]) -> None:
    """`model.train()`, but a part that has weights, and none in `trained`, keeps its modes."""
    kept = [(layer, layer.training) for layer in _frozen_layers(model, trained)]
    model.train()
    for layer, was_training in kept:
        if not was_training:
            layer.training = False


def _frozen_layers(part: nn.Module, trained: Container[int]) -> Iterator[nn.Module]:
    weights = list(part.parameters())
    if weights and not any(w.requires_grad and id(w) in trained for w in weights):
        yield from part.modules()
    else:
        for child in part.children():
            yield from _frozen_layers(child, trained)


def start_serving(copy: nn.Module, shared: Container[int]) -> None:
    """`copy.eval()`, without the `train` of layers that may write into `shared` weights in it.

    Some LoRA layers fold their adapter into the frozen weight there.
    """
    risky = [
        layer
        for layer in copy.modules()
        if type(layer).train is not nn.Module.train
        and any(id(weight) in shared for weight in layer.parameters(recurse=False))
    ]
    for layer in risky:
        vars(layer)["train"] = partial(nn.Module.train, layer)
    copy.eval()
    for layer in risky:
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
