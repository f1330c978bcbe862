"""A function as an expert, such as the model that is in use today."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mlcb_torch._common.calling import call
from mlcb_torch._common.tensors import leaves, map_leaves


class FixedExpert:
    """Advises and never trains, so it takes no slot of the budget.

    Args:
        function: `function(x)` gets a copy of the batch, and gives outputs like those of the other
            experts, as tensors, NumPy arrays or a list of numbers. A module in training mode is
            copied and put in eval mode.
        params: Its settings, for rows and reports.
    """

    is_fixed = True

    def __init__(
        self, function: Callable[[Any], Any], *, params: Mapping[str, Any] | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"function must be callable, such as model.predict_proba, got {function!r}."
            )
        if isinstance(function, nn.Module) and function.training:
            # Its dropout would be served, and its BatchNorm would go on learning.
            function = copy.deepcopy(function).eval()
        self.function, self.params = function, dict(params or {})

    def advise(self, x: Any) -> Any:
        with torch.no_grad():
            return _answer(self.function, x)

    def play(self, x: Any, y: Any) -> Any:
        return self.advise(x)

    def learn(self, scores: Tensor) -> None:
        pass

    def rewind(self) -> None:
        pass

    def regret_bound(self, updates: int, delta: float) -> float | None:
        return None

    def export(self) -> nn.Module:
        if isinstance(self.function, nn.Module):
            return copy.deepcopy(self.function)
        return _Function(self.function).eval()

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state:
            raise ValueError("it was saved as an expert that learns, but is now a FixedExpert")


class _Function(nn.Module):
    def __init__(self, function: Callable[[Any], Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Any) -> Any:
        return _answer(self.function, x)


def _answer(function: Callable[[Any], Any], x: Any) -> Any:
    x = map_leaves(torch.clone, x)
    outputs = call(function, x) if isinstance(function, nn.Module) else function(x)
    if not leaves(outputs, (Tensor, np.ndarray)) and not hasattr(outputs, "logits"):
        outputs = np.asarray(outputs)
    return map_leaves(_as_tensor, outputs, np.ndarray)


def _as_tensor(array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"its function must give numbers, such as each class's probability, not {array.dtype}"
        )
    return torch.tensor(array.copy(), dtype=torch.get_default_dtype())
