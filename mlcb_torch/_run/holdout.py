"""The winner's loss on held-out rows, beside that of the best constant guess."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlcb_torch._common.calling import call
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.targets import IGNORED
from mlcb_torch._common.tensors import logits_of, to_device
from mlcb_torch._round.batch import as_tensors
from mlcb_torch.scores import Score

_MOST_LABELS = 1 << 24
"""The constant is fitted and scored on the first batches, until they have this many labels."""
_STANDARD_ERRORS = 2.0
_SWEEPS, _MOST_TRIES, _MOST_WORK = 30, 2000, 1 << 27
"""Limits on refining the constant: in passes over its values, in tries, and in outputs scored."""


class HoldoutLosses(NamedTuple):
    """Each is None if it cannot be told."""

    winner: float | None = None
    constant: float | None = None
    beats_constant: bool | None = None
    """By more than the noise of so few rows."""


class _Seen(NamedTuple):
    y: Tensor
    output_shape: tuple[int, ...]


def outputs_alone(model: nn.Module, x: Any) -> Any:
    """Of a module that has left the pool."""
    with _outside_the_pool():
        return call(model, to_device(as_tensors(x), _device_of(model)))


def scored(model: nn.Module, score: Score, maximize: bool, x: Any, y: Any) -> tuple[Any, Tensor]:
    """Those outputs, and each row's loss."""
    outputs = outputs_alone(model, x)
    with _outside_the_pool():
        y = to_device(as_tensors(y), _device_of(model))
        return outputs, _losses(score(outputs, y), maximize)


def holdout_losses(
    model: nn.Module,
    batches: Iterable[tuple[Any, Any]],
    score: Score,
    with_constant: bool,
    maximize: bool = False,
) -> HoldoutLosses:
    total, count, labels = 0.0, 0, 0
    seen: list[_Seen] = []
    own: list[Tensor] = []
    for x, y in batches:
        outputs, losses = scored(model, score, maximize, x, y)
        total, count = total + losses.sum().item(), count + len(losses)
        logits = logits_of(outputs)
        if isinstance(y, Tensor) and isinstance(logits, Tensor) and labels < _MOST_LABELS:
            seen.append(_Seen(y.cpu(), tuple(logits.shape)))
            own.append(losses)
            labels, usual_output = labels + y.numel(), logits.float().mean(dim=0).cpu()
    if not count:
        return HoldoutLosses()
    winner = total / count if math.isfinite(total) else None
    if not (with_constant and seen):
        return HoldoutLosses(winner)
    if (guess := _best_guess(seen, usual_output, score, maximize)) is None:
        return HoldoutLosses(winner)
    gains = guess - torch.cat(own)
    noise = _STANDARD_ERRORS * gains.std(correction=0) / math.sqrt(len(gains))
    return HoldoutLosses(winner, guess.mean().item(), bool(gains.mean() > noise))


def _best_guess(seen: list[_Seen], usual: Tensor, score: Score, maximize: bool) -> Tensor | None:
    """Each row's loss under the best constant output. The score may be anybody's."""
    if len({(batch.y.shape[1:], batch.output_shape[1:]) for batch in seen}) == 1:
        y = torch.cat([batch.y for batch in seen])
        seen = [_Seen(y, (len(y), *seen[0].output_shape[1:]))]

    def losses(constant: Tensor) -> Tensor:
        try:
            parts = [score(constant.expand(batch.output_shape), batch.y) for batch in seen]
            return torch.cat([_losses(part, maximize) for part in parts])
        except Exception as error:  # This score does not take that constant.
            reraise_interrupt(error)
            return torch.tensor(math.inf)

    def loss(constant: Tensor) -> float:
        return mean if math.isfinite(mean := losses(constant).mean().item()) else math.inf

    start = min([*_usual_constants(seen), usual], key=loss)
    work = sum(math.prod(batch.output_shape) for batch in seen)
    sweeps = min(_SWEEPS, min(_MOST_TRIES, _MOST_WORK // work) // (2 * start.numel()))
    spread = start.abs().max() + 2 * seen[0].y.float().std(correction=0)
    found = losses(_refined(start, loss, spread.item(), sweeps))
    return found if found.isfinite().all() else None


def _refined(start: Tensor, loss: Callable[[Tensor], float], step: float, sweeps: int) -> Tensor:
    """A compass search, which needs no gradient. Under a pinball loss it finds the quantile."""
    best, lowest, steps = start.contiguous(), loss(start), [step] * start.numel()
    for _ in range(sweeps):
        for index, size in enumerate(steps):
            for move in (size, -size):
                (moved := best.clone()).view(-1)[index] += move
                if (value := loss(moved)) < lowest:
                    best, lowest = moved, value
                    break
            else:
                steps[index] /= 2
    return best


def _usual_constants(seen: list[_Seen]) -> Iterator[Tensor]:
    """Outputs that take no notice of the input, shaped so as to expand to any batch's."""
    shape = seen[0].output_shape
    if all(batch.y.numel() == math.prod(batch.output_shape) for batch in seen):
        columns = shape[1] if len(shape) == 2 and len(seen) == 1 else 1
        targets = torch.cat([batch.y.reshape(-1, columns) for batch in seen]).float()
        targets = targets.masked_fill(targets == IGNORED, math.nan)
        mean = targets.nanmean(dim=0)
        # For a squared and an absolute error, for tags, and for soft labels.
        yield from (mean, targets.nanmedian(dim=0).values)
        if ((mean >= 0) & (mean <= 1)).all():
            yield from (mean.logit(eps=1e-6), mean.clamp(min=1e-6).log())
        return
    labels = torch.cat([batch.y.flatten() for batch in seen]).long()
    for axis in sorted({1, len(shape) - 1} & set(range(1, len(shape)))):
        classes = shape[axis]
        if seen[0].y.numel() * classes == math.prod(shape):
            counts = labels[(labels >= 0) & (labels < classes)].bincount(minlength=classes)
            shares = counts / counts.sum()
            yield shares.clamp(min=1e-9).log().view(-1, *[1] * (len(shape) - 1 - axis))


def _losses(scores: Any, maximize: bool) -> Tensor:
    return (-1 if maximize else 1) * torch.as_tensor(scores).cpu().double().flatten()


def _device_of(model: nn.Module) -> torch.device:
    return next(model.parameters(), torch.empty(0)).device


@contextmanager
def _outside_the_pool() -> Iterator[None]:
    try:
        with torch.no_grad():
            yield
    except Exception as error:
        reraise_interrupt(error)
        raise ValueError(f"The model cannot be scored outside the pool: {error}") from error
