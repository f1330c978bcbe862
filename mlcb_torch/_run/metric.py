"""A figure of the whole validation set, such as AUC, that chooses the winner."""

import copy
import logging
import math
from typing import Any

import torch
from torch import Tensor

from mlcb_torch._common.tensors import leaves, logits_of, to_device
from mlcb_torch._run.batches import joined

_CPU = torch.device("cpu")

log = logging.getLogger("mlcb_torch")


class Metric:
    """A torchmetrics metric, or a function of all outputs and labels."""

    def __init__(self, metric: Any, maximize: bool | None = None) -> None:
        if isinstance(metric, type) or not callable(metric):
            raise TypeError(
                "metric must be a torchmetrics metric such as AUROC(task='binary'), or a function "
                f"metric(outputs, y), got {metric!r}."
            )
        self._accumulates = all(hasattr(metric, name) for name in ("update", "compute", "reset"))
        self._metric = copy.deepcopy(metric) if self._accumulates else metric
        if self._accumulates and isinstance(metric, torch.nn.Module):
            self._metric.to(_CPU)
        stated = getattr(metric, "higher_is_better", None) if maximize is None else maximize
        self._is_guessed, self._sign = stated is None, -1 if stated else 1
        self._batches: list[tuple[Any, Any]] = []
        self._previous: tuple[float, float] | None = None
        self._agreement = 0
        """How much more often it has moved with the loss than against it."""

    def reset(self) -> None:
        self._batches = []
        if self._accumulates:
            self._metric.reset()

    def update(self, outputs: Any, y: Any) -> None:
        outputs, y = to_device((logits_of(outputs), y), _CPU)
        if y is not None and not leaves(y):
            y = torch.as_tensor(y)
        if not self._accumulates:
            self._batches.append((outputs, y))
            return
        if isinstance(outputs, Tensor) and isinstance(y, Tensor) and outputs.shape == (*y.shape, 1):
            outputs = outputs.squeeze(-1)  # torchmetrics wants one number to have no axis.
        self._metric.update(outputs, y)

    def compute(self, loss: float) -> float:
        if self._accumulates:
            value = self._metric.compute()
        else:
            outputs, labels = (list(parts) for parts in zip(*self._batches, strict=True))
            value = self._metric(joined(outputs), joined(labels))
        self.reset()
        try:
            value = float(value)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"metric must give one number, but it gave {value!r}.") from None
        if self._previous is not None:
            together = (loss - self._previous[0]) * (value - self._previous[1])
            self._agreement += (together > 0) - (together < 0)
        self._previous = loss, value
        return value

    def as_loss(self, value: float) -> float:
        return math.inf if math.isnan(value) else self._sign * value

    def warn_of_direction(self) -> None:
        if self._is_guessed and self._agreement < 0:
            log.warning(
                "The metric rose as the loss fell, but the model with the LOWEST metric was "
                "chosen. If higher is better, as for accuracy or AUC, pass maximize=True to fit."
            )
