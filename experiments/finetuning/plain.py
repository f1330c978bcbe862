"""One candidate in a hand-written loop, as someone without this library would train it."""

from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn import functional

from experiments.finetuning.data import Rows
from experiments.finetuning.tasks import Candidate, Task
from mlcb_torch.averaging import Polynomial

SCORES = ("log loss", "error")
_ROWS_AT_ONCE = 40


class PlainLoop:
    """Keeps the same average of its weights as a `TorchExpert`, so that only the search differs.

    Its methods return scores as [2, examples], in the order of `SCORES`.
    """

    def __init__(self, task: Task, candidate: Candidate, seed: int) -> None:
        self.model, self._optimizer = task.build(candidate, seed)
        self._language_model = task.language_model
        self.updates = 0
        self._moving = {
            name: tensor
            for name, tensor in self.model.state_dict(keep_vars=True).items()
            if tensor.requires_grad or ".running_" in name
        }
        self._average = {name: tensor.detach().clone() for name, tensor in self._moving.items()}

    def step(self, x: Any, y: Tensor) -> Tensor:
        """Learn from the batch, and return the scores from before that."""
        self.model.train()
        scores = self._score({}, x, y)
        scores[0].mean().backward()
        self._optimizer.step()
        self._optimizer.zero_grad()
        self.updates += 1
        share = Polynomial().weight(self.updates, 0)
        for name, tensor in self._moving.items():
            self._average[name].lerp_(tensor.detach(), share)
        return scores.detach()

    @torch.no_grad()
    def evaluate(self, rows: Rows) -> Tensor:
        self.model.eval()
        parts = [self._score(self._average, x, y) for x, y in rows.in_order(_ROWS_AT_ONCE)]
        return torch.cat(parts, dim=1)

    def _score(self, weights: dict[str, Tensor], x: Any, y: Tensor) -> Tensor:
        args, kwargs = ((x,), {}) if isinstance(x, Tensor) else ((), x)
        if weights:
            outputs = functional_call(self.model, weights, args, kwargs)
        else:
            outputs = self.model(*args, **kwargs)
        logits = getattr(outputs, "logits", outputs)
        if self._language_model:
            logits, y = logits[:, :-1], y[:, 1:]
        logits, labels = logits.flatten(0, -2), y.flatten()
        losses = functional.cross_entropy(logits, labels, reduction="none")
        return torch.stack([losses, logits.argmax(1) != labels]).view(2, len(y), -1).mean(2)
