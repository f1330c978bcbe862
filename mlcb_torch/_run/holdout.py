"""The winner's loss on held-out rows, beside that of the best constant guess."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlcb_torch._common.calling import call
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.targets import IGNORED
from mlcb_torch._common.tensors import logits_of, to_device
from mlcb_torch.scores import Score

_MOST_LABELS = 1 << 24
"""The constant is fitted and scored on the first batches, until they have this many labels."""
_STANDARD_ERRORS = 2.0


class HoldoutLosses(NamedTuple):
    """Each is None if it cannot be told."""

    winner: float | None = None
    constant: float | None = None
    beats_constant: bool | None = None
    """By more than the noise of so few rows."""


class _Seen(NamedTuple):
    y: Tensor
    output_shape: torch.Size
    scores: Tensor


def holdout_losses(
    model: nn.Module, batches: Iterable[tuple[Any, Any]], score: Score, with_constant: bool
) -> HoldoutLosses:
    device = next(model.parameters(), torch.empty(0)).device
    total, count, labels = 0.0, 0, 0
    seen: list[_Seen] = []
    with torch.no_grad():
        for x, y in batches:
            outputs = call(model, to_device(x, device))
            scores = _on_host(score(outputs, to_device(y, device)))
            total += scores.sum().item()
            count += len(scores)
            logits = logits_of(outputs)
            if isinstance(y, Tensor) and isinstance(logits, Tensor) and labels < _MOST_LABELS:
                seen.append(_Seen(y.cpu(), logits.shape, scores))
                labels += y.numel()
        if not count:
            return HoldoutLosses()
        winner = total / count if math.isfinite(total) else None
        if not (with_constant and seen) or (guess := _best_guess(seen, score)) is None:
            return HoldoutLosses(winner)
    gains = guess - torch.cat([batch.scores for batch in seen])
    noise = _STANDARD_ERRORS * gains.std(correction=0) / math.sqrt(len(gains))
    return HoldoutLosses(winner, guess.mean().item(), bool(gains.mean() > noise))


def _best_guess(seen: list[_Seen], score: Score) -> Tensor | None:
    """Each row's score under the best of the usual constants. The score may be anybody's."""
    found = []
    for constant in _constants(seen):
        try:
            parts = [score(constant.expand(batch.output_shape), batch.y) for batch in seen]
        except Exception as error:  # This score does not take that kind of constant.
            reraise_interrupt(error)
            continue
        if (scores := torch.cat([_on_host(part) for part in parts])).isfinite().all():
            found.append(scores)
    return min(found, key=lambda scores: scores.sum().item(), default=None)


def _constants(seen: list[_Seen]) -> Iterator[Tensor]:
    """Outputs that take no notice of the input, shaped so as to expand to any batch's."""
    shape = seen[0].output_shape
    if all(batch.y.numel() == batch.output_shape.numel() for batch in seen):
        columns = shape[1] if len(shape) == 2 and _agree_on(seen, 1) else 1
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
        if seen[0].y.numel() * classes == shape.numel():
            counts = labels[(labels >= 0) & (labels < classes)].bincount(minlength=classes)
            shares = counts / counts.sum()
            yield shares.clamp(min=1e-9).log().view(-1, *[1] * (len(shape) - 1 - axis))


def _agree_on(seen: list[_Seen], axis: int) -> bool:
    return len({batch.output_shape[axis] for batch in seen}) == 1


def _on_host(scores: Any) -> Tensor:
    return torch.as_tensor(scores).cpu().double()
