"""Advice that is a weighted mean of the leading experts' outputs."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mlcb_torch._common import targets
from mlcb_torch._common.checks import number, whole_number
from mlcb_torch._common.index_guard import guarding_indices
from mlcb_torch._common.tensors import mixed_parts, to_device, with_mixed
from mlcb_torch.losses import Loss, cross_entropy, next_token

__all__ = ["Blend"]


class Blend:
    """For `Selector(blend=...)`: serve a mix of the `size` best experts instead of one.

    The weights are a softmax over one number per expert, learned online by AdaGrad on `loss`,
    less its rank, so that a weak newcomer starts with a small share. Outputs must be tensors of
    one shape, or nests of them. Of an output object with `logits`, only those are mixed, and they
    are mixed as logits. No guarantee covers this.
    """

    def __init__(self, size: int = 4, *, loss: Loss | None = None, lr: float = 1.0) -> None:
        self.size = whole_number("size", size)
        self._loss = _usual_loss if loss is None else loss
        self.has_default_loss = loss is None
        self._lr = number("lr", lr)
        self._learned: dict[str, tuple[float, float]] = {}
        """Each expert's log-weight and summed squared gradients. Replaced whole, for threads."""

    def weights(self, names: list[str]) -> list[float]:
        """The shares that these experts have when they are mixed, given best first."""
        logs = self._log_weights(names)
        raw = [math.exp(log - max(logs)) for log in logs]
        return [value / sum(raw) for value in raw]

    def mix(self, advice: Mapping[str, Any]) -> Any:
        """Outputs like the first member's, with the weighted mean for their logits or tensors."""
        shares = self.weights(list(advice))
        mixed = [torch.tensordot(part.new_tensor(shares), part, dims=1) for part in _stacks(advice)]
        return with_mixed(next(iter(advice.values())), mixed)

    def slopes(self, advice: Mapping[str, Any], y: Any) -> dict[str, float]:
        """The loss's gradient in each log-weight. Changes nothing."""
        # Masked logits are −∞, whose gradient would be NaN.
        stacks = [part.nan_to_num(neginf=-1e4) for part in _stacks(advice)]
        logs = stacks[0].new_tensor(self._log_weights(list(advice)))
        with torch.enable_grad(), guarding_indices(logs.device):
            shares = logs.requires_grad_().softmax(0)
            mixed = [torch.tensordot(shares.to(part.dtype), part, dims=1) for part in stacks]
            outputs = with_mixed(next(iter(advice.values())), mixed)
            loss = self._loss(outputs, to_device(y, logs.device)).mean()
            (gradient,) = torch.autograd.grad(loss, logs)
        return dict(zip(advice, gradient.tolist(), strict=True))

    def learn(self, slopes: Mapping[str, float]) -> None:
        learned = dict(self._learned)
        for name, slope in slopes.items():
            log, squares = learned.get(name, (0.0, 0.0))
            squares += slope * slope
            if 0 < squares < math.inf:
                learned[name] = (log - self._lr * slope / math.sqrt(squares), squares)
        self._learned = learned

    def forget(self, name: str) -> None:
        self._learned = {other: value for other, value in self._learned.items() if other != name}

    def state_dict(self) -> dict[str, Any]:
        return dict(self._learned)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if any(isinstance(part, Mapping) for part in state.values()):
            raise ValueError("The state is of a StackedBlend. Build the selector with one.")
        self._learned = dict(state)

    def prepare_step(self, advice: Mapping[str, Any], y: Any) -> Callable[[], None]:
        """Raises if the batch is bad. Nothing is learned until what it returns is called."""
        return partial(self.learn, self.slopes(advice, y))

    def _log_weights(self, names: list[str]) -> list[float]:
        learned = self._learned
        return [learned.get(name, (0.0, 0.0))[0] - rank for rank, name in enumerate(names)]


def _usual_loss(outputs: Any, y: Any) -> Tensor:
    return (next_token if targets.is_causal(outputs) else cross_entropy)(outputs, y)


def _stacks(advice: Mapping[str, Any]) -> list[Tensor]:
    """For each part that is mixed, the members' tensors as one."""
    first, *others = map(mixed_parts, advice.values())
    shapes = [part.shape for part in first]
    if not first or any([part.shape for part in other] != shapes for other in others):
        raise ValueError(f"Blend needs tensors of one shape, which {list(advice)} do not give.")
    return [
        torch.stack([part, *(other[position].to(part) for other in others)])
        for position, part in enumerate(first)
    ]
