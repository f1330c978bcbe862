"""How a batch is handed to a model."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn


def call(model: nn.Module, x: Any) -> Any:
    """Spread a tuple or dict over `forward`'s parameters if they fit; otherwise pass it whole."""
    if isinstance(x, Tensor):
        return model(x)
    if isinstance(x, Mapping) and _accepts(model, (), x):
        return model(**x)
    if isinstance(x, (tuple, list)) and _is_spreadable(x) and _accepts(model, x, {}):
        return model(*x)
    return model(x)


def _is_spreadable(x: tuple[Any, ...] | list[Any]) -> bool:
    """A list of texts is one argument, even when there happen to be as many parameters."""
    return not all(isinstance(item, str) for item in x)


def _accepts(model: nn.Module, args: Any, kwargs: Mapping[str, Any]) -> bool:
    # torch.compile's wrapper takes anything; the module inside knows better.
    forward = getattr(model, "_orig_mod", model).forward
    try:
        inspect.signature(forward).bind(*args, **kwargs)
    except (TypeError, ValueError):
        return False
    return True
