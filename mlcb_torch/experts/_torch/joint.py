"""The fast path: several `TorchExpert`s share a loss call, a backward pass and a finiteness check.

Each ends with the very weights that `play` and `learn` would give it alone. Where a shared part
fails, each repeats that part by itself, so one expert's trouble never reaches another.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common.tensors import all_finite, detached
from mlcb_torch.experts._torch.trainer import Trainer
from mlcb_torch.experts.protocol import Played


def _play(experts: Sequence[Trainer], x: Any, y: Any) -> dict[Trainer, Any]:
    """Each expert's outputs, or the exception that it raised."""
    outcomes: dict[Trainer, Any] = {}
    graphs = {}
    with torch.enable_grad():
        for expert in experts:
            try:
                if expert.can_share_loss:
                    graphs[expert] = expert.begin(x, y, lean=True)
                else:
                    outcomes[expert] = expert.play(x, y)
            except Exception as error:
                outcomes[expert] = error
        shared = _summed_cross_entropy(list(graphs.values()), y)
        for expert, outputs in graphs.items():
            try:
                expert.set_loss(outputs, shared)
                outcomes[expert] = detached(outputs)
            except Exception as error:
                outcomes[expert] = error
    return outcomes


def _learn(experts: Sequence[Trainer]) -> dict[Trainer, Exception]:
    """Step them all, and return the exceptions of those that raised."""
    errors: dict[Trainer, Exception] = {}
    try:
        roots = list({id(r): r for e in experts if (r := e.root()) is not None}.values())
        if roots:
            torch.autograd.backward(roots)
    except Exception:
        # The graphs are spent and the culprit is unknown.
        for expert in experts:
            try:
                expert.redo_backward()
            except Exception as error:
                errors[expert] = error
    moved: dict[Trainer, list[Tensor]] = {}
    with torch.no_grad():
        for expert in experts:
            try:
                if expert not in errors:
                    moved[expert] = expert.step(lean=True)
            except Exception as error:
                errors[expert] = error
        try:
            all_are_finite = all_finite([w for weights in moved.values() for w in weights])
        except Exception:
            all_are_finite = False
        for expert, weights in moved.items():
            try:
                expert.finish(all_are_finite or all_finite(weights))
            except Exception as error:
                errors[expert] = error
    return errors


def _summed_cross_entropy(logits: list[Any], y: Any) -> Tensor | None:
    """The sum of their mean losses, if they are ordinary logits and it is finite."""
    if len(logits) < 2 or not isinstance(y, Tensor) or y.dtype is not torch.int64 or y.ndim != 1:
        return None
    try:
        shape = logits[0].shape
        if shape[0] != y.shape[0] or len(shape) != 2 or shape[1] == 1:
            return None
        for outputs in logits:
            if outputs.shape != shape or outputs.dtype is not torch.float32:
                return None
        joined = torch.cat(logits)
        labels = torch.cat([y.to(joined.device)] * len(logits))
        loss = functional.cross_entropy(joined, labels, reduction="sum") / shape[0]
    except Exception:
        return None
    return loss if math.isfinite(loss.item()) else None


class Together:
    """`JointSteps` for experts that have a `trainer`."""

    def advise(self, experts: Sequence[Any], x: Any) -> list[Any]:
        outcomes: list[Any] = []
        for expert in experts:
            try:
                outcomes.append(expert.trainer.advise(x, lean=True))
            except Exception as error:
                outcomes.append(error)
        return outcomes

    def play(self, experts: Sequence[Any], x: Any, y: Any) -> list[Played | Exception]:
        trainers = [expert.trainer for expert in experts]
        outcomes = map(_play(trainers, x, y).get, trainers)
        return [got if isinstance(got, Exception) else Played(got) for got in outcomes]

    def learn(self, experts: Sequence[Any]) -> list[Exception | None]:
        trainers = [expert.trainer for expert in experts]
        return list(map(_learn(trainers).get, trainers))


TOGETHER = Together()
