"""The fast path: several networks share a loss call, a backward pass and a finiteness check.

Each ends with the very weights that `play` and `learn` would give it alone. Where a shared part
fails, each repeats that part by itself, so one expert's trouble never reaches another.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.tensors import all_finite, detached
from mlcb_torch.experts._torch.private import GradientMode, backward
from mlcb_torch.experts._torch.trainer import Trainer
from mlcb_torch.experts.protocol import Played

_KIND = attrgetter("shape", "dtype", "device")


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
    # Those with a dense pass come first: their outputs are joined into one leaf of the graph.
    dense = [trainer for trainer in graphs if trainer.is_dense]
    sharing = dense + [t for t in graphs if t.shares_loss and t not in dense]
    logits = [graphs[trainer] for trainer in sharing]
    losses, roots, slopes, leaf = {}, [], [], None
    if _are_ordinary_logits(logits, y):
        if dense:
            leaf = torch.cat(logits[: len(dense)]).requires_grad_()
            logits[: len(dense)] = [leaf]
        joined = logits[0] if len(logits) == 1 else torch.cat(logits)
        mean = functional.cross_entropy(joined, torch.cat([y] * len(sharing)))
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
    parts = () if leaf is None or leaf.grad is None else leaf.grad.chunk(len(dense))
    slope_of = dict(zip(dense, parts, strict=False))
    with GradientMode(False):
        for trainer, loss in losses.items():
            trainer.keep_gradients(loss, slope_of.get(trainer))
    return {t: Played(detached(outputs), losses[t]) for t, outputs in graphs.items()}


@lru_cache(maxsize=64)
def _constant(value: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=dtype, device=device)


def _play_again(trainer: Trainer, x: Any, y: Any) -> Played:
    trainer.rewind()
    return trainer.backward_alone(trainer.forward(x, y))


def _finish(trainer: Trainer, moved: list[Tensor], all_are_finite: bool) -> None:
    trainer.finish(all_are_finite or all_finite(moved))


def _are_ordinary_logits(logits: list[Any], y: Any) -> bool:
    """Whether there are several, and one call of torch's cross-entropy can take them all."""
    if len(logits) < 2 or not isinstance(y, Tensor) or y.dtype is not torch.int64 or y.ndim != 1:
        return False
    if not all(isinstance(each, Tensor) for each in logits):
        return False
    if len(kinds := set(map(_KIND, logits))) > 1:
        return False
    ((shape, dtype, device),) = kinds
    fits = len(shape) == 2 and shape[0] == y.shape[0] and shape[1] > 1
    return fits and dtype is torch.float32 and device == y.device
