"""A function as an expert, such as the model that is in use today."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mlcb_torch._common.calling import call
from mlcb_torch._common.tensors import leaves, map_leaves

_LEAST_CHANCE = 1e-6
"""A tree may say 0, whose logit would make a score infinite."""


class FixedExpert:
    """Advises and never trains, so it takes no slot of the budget.

    Args:
        function: `function(x)` gets a copy of the batch, and gives outputs like those of the other
            experts, as tensors, NumPy arrays or a list of numbers. A module in training mode is
            copied and put in eval mode.
        probabilities: The function gives each class's probability, or one of the class 1. They are
            served as logits, which scores and blends read. True for a function named
            `predict_proba` unless given.
        params: Its settings, for rows and reports.
    """

    is_fixed = True

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        probabilities: bool | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"function must be callable, such as model.predict_proba, got {function!r}."
            )
        if isinstance(function, nn.Module) and function.training:
            # Its dropout would be served, and its BatchNorm would go on learning.
            function = copy.deepcopy(function).eval()
        self.function, self.params = function, dict(params or {})
        if probabilities is None:
            probabilities = getattr(function, "__name__", None) == "predict_proba"
        self._probabilities = probabilities

    def advise(self, x: Any) -> Any:
        with torch.no_grad():
            return _answer(self.function, x, self._probabilities)

    def play(self, x: Any, y: Any) -> Any:
        return self.advise(x)

    def learn(self, scores: Tensor) -> None:
        pass

    def rewind(self) -> None:
        pass

    def regret_bound(self, updates: int, delta: float) -> float | None:
        return None

    def export(self) -> nn.Module:
        if not isinstance(self.function, nn.Module):
            return _Function(self.function, self._probabilities).eval()
        module = copy.deepcopy(self.function)
        return _Function(module, True).eval() if self._probabilities else module

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state:
            raise ValueError("it was saved as an expert that learns, but is now a FixedExpert")


class _Function(nn.Module):
    is_function = True

    def __init__(self, function: Callable[[Any], Any], probabilities: bool) -> None:
        super().__init__()
        self.function, self.probabilities = function, probabilities

    def forward(self, x: Any) -> Any:
        return _answer(self.function, x, self.probabilities)


def _answer(function: Callable[[Any], Any], x: Any, probabilities: bool) -> Any:
    x = map_leaves(torch.clone, x)
    outputs = call(function, x) if isinstance(function, nn.Module) else function(x)
    if not leaves(outputs, (Tensor, np.ndarray)) and not hasattr(outputs, "logits"):
        outputs = np.asarray(outputs)
    outputs = map_leaves(_as_tensor, outputs, np.ndarray)
    return map_leaves(_as_logits, outputs) if probabilities else outputs


def _as_logits(chances: Tensor) -> Tensor:
    if ((chances < 0) | (chances > 1 + _LEAST_CHANCE)).any():
        raise ValueError("its function must give probabilities, but gave a value outside [0, 1]")
    is_binary = chances.ndim == 1 or chances.shape[1] == 1
    return chances.logit(_LEAST_CHANCE) if is_binary else chances.clamp(min=_LEAST_CHANCE).log()


def _as_tensor(array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"its function must give numbers, such as each class's probability, not {array.dtype}"
        )
    return torch.tensor(array.copy(), dtype=torch.get_default_dtype())
