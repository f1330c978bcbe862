"""One candidate in a hand-written loop, as someone without this library would train it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn import functional

from experiments.finetuning.data import Rows
from experiments.finetuning.tasks import Candidate, Task
from mlcb_torch.averaging import Polynomial

SCORES = ("log loss", "error")
"""Scores are given as [2, examples], in this order."""
_ROWS_AT_ONCE = 40


class PlainLoop:
    """Averages its weights as a `TorchExpert` does, so that only the search differs."""

    def __init__(self, task: Task, candidate: Candidate, seed: int) -> None:
        self.model, self._optimizer = task.build(candidate, seed)
        self._task = task
        self.updates = 0
        self._moving = {
            name: tensor
            for name, tensor in self.model.state_dict(keep_vars=True).items()
            if tensor.requires_grad or ".running_" in name
        }
        self._average = {name: tensor.detach().clone() for name, tensor in self._moving.items()}

    def step(self, x: Any, y: Tensor) -> Tensor:
        """Learn from the batch, and return the scores from before that."""
        scores = _score(self._task, self.model.train(), x, y)
        scores[0].mean().backward()
        self._optimizer.step()
        self._optimizer.zero_grad()
        self.updates += 1
        share = Polynomial().weight(self.updates, 0)
        for name, tensor in self._moving.items():
            self._average[name].lerp_(tensor.detach(), share)
        return scores.detach()

    def evaluate(self, rows: Rows) -> Tensor:
        def averaged(*args: Any, **kwargs: Any) -> Any:
            return functional_call(self.model.eval(), self._average, args, kwargs)

        return evaluate(self._task, averaged, rows)


@torch.no_grad()
def evaluate(task: Task, model: Callable[..., Any], rows: Rows) -> Tensor:
    return torch.cat([_score(task, model, x, y) for x, y in rows.in_order(_ROWS_AT_ONCE)], dim=1)


def _score(task: Task, model: Callable[..., Any], x: Any, y: Tensor) -> Tensor:
    outputs = model(x) if isinstance(x, Tensor) else model(**x)
    logits = getattr(outputs, "logits", outputs)
    if task.language_model:
        logits, y = logits[:, :-1], y[:, 1:]
    logits, labels = logits.flatten(0, -2), y.flatten()
    losses = functional.cross_entropy(logits, labels, reduction="none")
    return torch.stack([losses, logits.argmax(1) != labels]).view(2, len(y), -1).mean(2)
