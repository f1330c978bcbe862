"""From a batch to a loss: by `loss(model(x), y)`, or by the user's own step."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch import losses
from mlcb_torch._common.refusal import Refusal
from mlcb_torch._common.targets import IGNORED
from mlcb_torch._common.tensors import logits_of, to_device
from mlcb_torch.experts._torch.runner import Runner, rows_of
from mlcb_torch.experts.protocol import OwnScores

StepFunction = Callable[[Any, Any, Any], Any]

NEEDS_LABELS = "It has no step=, so it needs labels. Pass y, or give it a step."
_BUILT_IN = (losses.cross_entropy, losses.next_token, losses.squared)
_WATCHED_BATCHES = 8
_BY_ADVICE = OwnScores()


class LossStep:
    """Gives the loss, and the model's outputs to be scored."""

    def __init__(self, model: nn.Module, runner: Runner, loss: losses.Loss) -> None:
        self._model, self._runner, self.function = model, runner, loss
        self._is_built_in = any(loss is each for each in _BUILT_IN)
        self._to_watch = 0 if self._is_built_in else _WATCHED_BATCHES
        self.gradient: Tensor | None = None
        """Of an early batch's loss by its logits, which shows how the loss reads them."""

    def __call__(self, x: Any, y: Any) -> tuple[Tensor, Any]:
        if y is None and self._is_built_in:
            raise Refusal(NEEDS_LABELS)
        outputs = self._runner.run(self._model, x)
        if self._to_watch:
            self._to_watch -= 1
            logits = logits_of(outputs)
            if isinstance(logits, Tensor) and logits.grad_fn is not None:
                logits.register_hook(self._keep)
        loss = self.function(outputs, to_device(y, self._runner.device))
        return loss.mean() if loss.ndim else loss, outputs

    def _keep(self, gradient: Tensor) -> None:
        self.gradient = gradient.clone()


class OwnStep:
    """Gives the loss, and what the expert is ranked by."""

    gradient = None

    def __init__(self, model: nn.Module, runner: Runner, step: StepFunction) -> None:
        self._model, self._runner, self.function = model, runner, step

    def __call__(
        self, x: Any, y: Any, stand_in: nn.Module | None = None
    ) -> tuple[Tensor, OwnScores]:
        runner, model = self._runner, self._model if stand_in is None else stand_in
        x, y = runner.own_copy(x), runner.own_copy(y)
        if runner.autocast is None:
            returned = self.function(model, x, y)
        else:
            with torch.autocast(runner.device.type, runner.autocast):
                returned = self.function(model, x, y)
        is_pair = isinstance(returned, tuple | list) and len(returned) == 2
        loss, scores = returned if is_pair else (returned, None)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise Refusal(
                f"Its step returned {_described(loss)} as its loss. A step must return the loss, "
                "which is a tensor of one value, or (loss, scores)."
            )
        if not loss.requires_grad:
            raise Refusal(
                "Its step returned a loss with no gradient. Compute it from the model's trainable "
                "weights, without detach(), item() or no_grad(), and do not call backward()."
            )
        if scores is not None:
            return loss, OwnScores(_as_scores(scores))
        return loss, OwnScores(loss.detach().reshape(1), is_loss=True) if y is None else _BY_ADVICE


def labels_in(x: Any, y: Any, loss: Any) -> float:
    """How many terms a batch's loss is taken to be the mean of, to weigh accumulated batches."""
    if getattr(loss, "reduction", None) == "sum":
        return 1
    y = x if y is None else y
    y = y.get("labels", y) if isinstance(y, Mapping) else y
    if not isinstance(y, Tensor):
        return len(y) if isinstance(y, list) else rows_of(y)
    counted = y != getattr(loss, "ignore_index", IGNORED)
    if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss) and loss.weight is not None:
        return len(y) if y.is_floating_point() else float(loss.weight[y[counted].long()].sum())
    return int((counted[:, 1:] if loss is losses.next_token else counted).sum())


def _as_scores(scores: Any) -> Tensor:
    try:
        values = torch.as_tensor(scores).detach()
    except (TypeError, ValueError, RuntimeError):
        values = torch.empty(0)
    if not values.numel() or values.squeeze().ndim > 1:
        raise Refusal(
            f"Its step returned {_described(scores)} as its scores. In (loss, scores), they must "
            "be one number for each example or episode."
        )
    # A copy, as the step may fill the same buffer again.
    return values.flatten().to(torch.promote_types(values.dtype, torch.float32), copy=True)


def _described(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a tensor of shape {list(value.shape)}"
    if isinstance(value, Mapping):
        return f"a {type(value).__name__} with the keys {list(value)}"
    return "None" if value is None else f"a value of type {type(value).__name__}"
