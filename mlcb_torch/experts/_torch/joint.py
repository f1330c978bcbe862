"""The fast path: several networks share a loss call, a backward pass and a finiteness check.

Each ends with the very weights that `play` and `learn` would give it alone. Where a shared part
fails, each repeats that part by itself, so one expert's trouble never reaches another.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.tensors import all_finite, detached
from mlcb_torch.experts._torch.private import GradientMode, backward
from mlcb_torch.experts._torch.trainer import Trainer
from mlcb_torch.experts.protocol import Played


class Together:
    """`JointSteps` for experts that have a `trainer`."""

    def advise(self, experts: Sequence[Any], x: Any) -> list[Any]:
        return [_attempt(expert.trainer.advise, x, True) for expert in experts]

    def play(self, experts: Sequence[Any], x: Any, y: Any) -> list[Played | Exception]:
        outcomes: dict[Trainer, Any] = {}
        graphs: dict[Trainer, Any] = {}
        with GradientMode(True):
            for expert in experts:
                trainer = expert.trainer
                outputs = outcomes[trainer] = _attempt(trainer.forward, x, y, True)
                if isinstance(outputs, Exception):
                    continue
                if trainer.shares_backward:
                    graphs[trainer] = outputs
                else:
                    outcomes[trainer] = _attempt(trainer.backward_alone, outputs)
            if graphs and not isinstance(shared := _attempt(_backward, graphs, y), Exception):
                outcomes |= shared
            else:  # The graphs are spent and the culprit is unknown.
                outcomes |= {trainer: _attempt(_play_again, trainer, x, y) for trainer in graphs}
        return list(outcomes.values())

    def learn(self, experts: Sequence[Any]) -> list[Exception | None]:
        with GradientMode(False):
            moved = [_attempt(expert.trainer.step, True) for expert in experts]
            unchecked = [w for each in moved if not isinstance(each, Exception) for w in each]
            all_are = not unchecked or _attempt(all_finite, unchecked) is True
            return [
                each if isinstance(each, Exception) else _attempt(_finish, e.trainer, each, all_are)
                for e, each in zip(experts, moved, strict=True)
            ]

    def __reduce__(self) -> str:
        return "TOGETHER"


TOGETHER = Together()


def _attempt(action: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return action(*arguments)
    except Exception as error:
        reraise_interrupt(error)
        return error


def _backward(graphs: dict[Trainer, Any], y: Any) -> dict[Trainer, Played]:
    sharing = [trainer for trainer in graphs if trainer.shares_loss]
    losses, roots, slopes = {}, [], []
    if (mean := _mean_cross_entropy([graphs[trainer] for trainer in sharing], y)) is not None:
        losses = dict.fromkeys(sharing, mean.detach())
        if mean.requires_grad:
            roots, slopes = [mean], [_constant(len(sharing), mean.dtype, mean.device)]
    for trainer, outputs in graphs.items():
        if trainer not in losses:
            loss = trainer.loss_of(outputs)
            losses[trainer] = loss.detach()
            if (root := trainer.root(loss)) is not None:
                roots.append(root)
                slopes.append(torch.ones_like(root))
    if roots:
        backward(roots, slopes)
    with GradientMode(False):
        for trainer, loss in losses.items():
            trainer.keep_gradients(loss)
    return {t: Played(detached(outputs), losses[t]) for t, outputs in graphs.items()}


@lru_cache(maxsize=64)
def _constant(value: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=dtype, device=device)


def _play_again(trainer: Trainer, x: Any, y: Any) -> Played:
    trainer.rewind()
    return trainer.backward_alone(trainer.forward(x, y))


def _finish(trainer: Trainer, moved: list[Tensor], all_are_finite: bool) -> None:
    trainer.finish(all_are_finite or all_finite(moved))


def _mean_cross_entropy(logits: list[Any], y: Any) -> Tensor | None:
    """The mean of their losses, if they are ordinary logits."""
    if len(logits) < 2 or not isinstance(y, Tensor) or y.dtype is not torch.int64 or y.ndim != 1:
        return None
    first = logits[0]
    if not isinstance(first, Tensor) or first.ndim != 2 or first.shape[1] == 1:
        return None
    kind = (y.shape + first.shape[1:], torch.float32, y.device)
    for outputs in logits:
        if (
            not isinstance(outputs, Tensor)
            or (outputs.shape, outputs.dtype, outputs.device) != kind
        ):
            return None
    return functional.cross_entropy(torch.cat(logits), torch.cat([y] * len(logits)))
