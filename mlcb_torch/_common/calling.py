"""How a batch is handed to a model."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from mlcb_torch._common.torch_private import uncompiled

_PICTURES = ("images", "imgs", "pictures")


def call(model: nn.Module, x: Any) -> Any:
    """Spread a tuple or dict over `forward`'s parameters if they fit; otherwise pass it whole."""
    if isinstance(x, Tensor):
        return model(x)
    if isinstance(x, Mapping) and _accepts(model, (), x):
        return model(**x)
    if isinstance(x, (tuple, list)) and _accepts(model, x, {}) and not _is_one_argument(model, x):
        return model(*x)
    return model(x)


def _is_one_argument(model: nn.Module, x: tuple[Any, ...] | list[Any]) -> bool:
    """A list of texts or of pictures is, even when there happen to be as many parameters."""
    if all(isinstance(item, str) for item in x):
        return True
    if not all(isinstance(item, Tensor) and item.ndim == 3 and len(item) <= 4 for item in x):
        return False
    # A detector, which may be wrapped, has forward(images, targets=None).
    return _accepts(model, (x,), {}) and any(map(_takes_pictures, model.modules()))


def _takes_pictures(layer: nn.Module) -> bool:
    try:
        first, *others = inspect.signature(layer.forward).parameters.values()
    except (TypeError, ValueError):
        return False
    if any(each.name == "targets" and each.default is None for each in others):
        return True
    return first.name in _PICTURES or "list[" in str(first.annotation).lower()


def _accepts(model: nn.Module, args: Any, kwargs: Mapping[str, Any]) -> bool:
    try:
        # torch.compile's wrapper takes anything; the module inside knows better.
        inspect.signature(uncompiled(model).forward).bind(*args, **kwargs)
    except (TypeError, ValueError):
        return False
    return True
