"""Learns how a user's loss reads outputs and targets, by trying it on made-up ones.

A trial changes nothing, and one that the loss rejects proves nothing.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import FunctionType
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from mlcb_torch import losses
from mlcb_torch._common import targets
from mlcb_torch._common.index_guard import guarding_indices
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.loss_parts import loss_modules, loss_parts
from mlcb_torch._common.tensors import logits_of, map_leaves

Wanted = Literal["values", "class logits", "tag logits"]

_KNOWN = (losses.cross_entropy, losses.next_token, functional.cross_entropy, functional.nll_loss)
_WITH_IGNORE_INDEX = (nn.CrossEntropyLoss, nn.NLLLoss)
_USUAL_VOIDS = (-1, 255)
_TRIED_ROWS = 8
_MOST_MADE_UP_CLASSES = 1 << 20


def wanted_outputs(loss: Any, outputs: Any, y: Tensor) -> Wanted | None:
    """Which the loss prefers as outputs for targets of 0 and 1: those, or their logits."""

    def at(values: Tensor) -> float | None:
        with torch.no_grad():
            value = _try(loss, outputs, values, y)
        return None if value is None else float(value)

    if loss is None or (as_values := at(y)) is None:
        return None
    as_logits = at(8 * y - 4)
    if as_logits is None or not as_logits <= as_values:
        return "values"
    shifted = at(8 * y + 4)
    ignores_shift = shifted is not None and abs(shifted - as_logits) <= 0.01 * as_logits + 1e-4
    return "class logits" if ignores_shift and not targets.is_binary(y) else "tag logits"


def skipped_label(loss: Any, outputs: Any, y: Any) -> int | None:
    """The label, other than −100, that the loss states as its `ignore_index` or is seen to skip."""
    if not isinstance(y, Tensor) or _is_known(loss):
        return None
    if type(loss) in _WITH_IGNORE_INDEX:
        return loss.ignore_index
    parts = loss_parts(loss)
    parts += [layer for module in loss_modules(loss) for layer in module.modules()]
    stated = [label for label in map(_stated_skip, parts) if label not in (None, targets.IGNORED)]
    if not (stated or y.ndim > 1 or any(map(_names_ignore_index, parts))):
        return None
    if outputs is None and not stated and y.ndim == 1:  # Any logits that cover the labels will do.
        classes = int(y.nan_to_num().max().long().clamp(2, _MOST_MADE_UP_CLASSES)) + 1
        outputs = torch.zeros(len(y[:2]), classes, device=y.device)
    if not isinstance(logits := logits_of(outputs), Tensor) or not logits.ndim:
        return next(iter(stated), None)
    # What a part states is tried too, as another part may count that label.
    candidates: list[Any] = [*stated, *_USUAL_VOIDS, int(y.min()), int(y.max())]
    if y.numel() == logits.numel():  # Tags, of which 0 and 1 are both meant.
        candidates = [label for label in candidates if label not in (0, 1)]
    elif logits.ndim > 1:
        candidates += [0, 1, logits.shape[-1] - 1, logits.shape[1], logits.shape[1] - 1]
    tried = (label for label in dict.fromkeys(candidates) if label != targets.IGNORED)
    return next((label for label in tried if _skips(loss, outputs, y, label)), None)


def trains_for_other_answers(loss: Any, outputs: Any, y: Tensor) -> bool:
    """Whether the loss pushes the outputs to what 0-1 error counts as wrong.

    Only a loss for sequences or masks is tried, or one with weights, which may take embeddings.
    """
    has_weights = any(list(module.parameters()) for module in loss_modules(loss))
    if _is_known(loss) and loss is not losses.next_token:
        return False
    if not (logits_of(outputs).ndim > 2 or has_weights):
        return False
    y = y[:_TRIED_ROWS]
    if (push := _push(loss, outputs, y)) is None:
        return False
    push = targets.class_logits(_with_logits(outputs, push))
    try:
        labels, counted = targets.class_labels(push, y)
    except ValueError:  # The score has its own words for that.
        return False
    is_pushed = (push != 0).any(dim=1) & (True if counted is None else counted)
    return bool(((push.argmax(dim=1) != labels) & is_pushed).sum() > 0.4 * is_pushed.sum())


def _is_known(loss: Any) -> bool:
    if type(loss) in _WITH_IGNORE_INDEX:
        return loss.ignore_index == targets.IGNORED
    return loss is None or any(loss is known for known in _KNOWN)


def _stated_skip(part: Any) -> int | None:
    settings = part.keywords if isinstance(part, partial) else getattr(part, "__dict__", {})
    return label if isinstance(label := settings.get("ignore_index"), int) else None


def _names_ignore_index(part: Any) -> bool:
    return isinstance(part, FunctionType) and "ignore_index" in repr(part.__code__.co_consts)


def _skips(loss: Any, outputs: Any, y: Tensor, label: int) -> bool:
    """Whether far fewer outputs get a gradient once every other target is this label."""
    shares = []
    usual = torch.full_like(y[:2], int(label != 1), dtype=torch.result_type(y, torch.tensor([0])))
    is_replaced = torch.arange(usual.numel(), device=y.device).view(usual.shape) % 2 == 0
    for tried in (usual.masked_fill(is_replaced, label), usual):
        if (push := _push(loss, outputs, tried)) is None:
            return False
        shares.append(float((push != 0).float().mean()))
    return shares[0] < 0.75 * shares[1]


def _push(loss: Any, outputs: Any, y: Tensor) -> Tensor | None:
    """The way in which the loss would move outputs that are near zero."""
    logits = logits_of(outputs)
    noise = torch.randn(logits[: len(y)].shape, generator=torch.Generator().manual_seed(0))
    with torch.enable_grad():
        values = (0.01 * noise).to(logits).requires_grad_()
        value = _try(loss, outputs, values, y.to(logits.device))
        if value is None or not value.requires_grad:
            return None
        (slope,) = torch.autograd.grad(value, values, allow_unused=True)
    return None if slope is None else -slope


def _try(loss: Any, outputs: Any, logits: Tensor, y: Tensor) -> Tensor | None:
    try:
        with (
            torch.random.fork_rng(devices=[]),
            guarding_indices(logits.device),
            _spare(loss) as own,
        ):
            return own(_with_logits(outputs, logits), y).mean()
    except Exception as error:
        reraise_interrupt(error)
        return None


def _with_logits(outputs: Any, logits: Tensor) -> Any:
    old = logits_of(outputs)
    return map_leaves(lambda leaf: logits if leaf is old else leaf, outputs)


@contextmanager
def _spare(loss: Any) -> Iterator[Any]:
    """The loss in a form that may be called without its buffers learning from the call."""
    if isinstance(loss, nn.Module):
        yield copy.deepcopy(loss)
        return
    layers = [layer for module in loss_modules(loss) for layer in module.modules()]
    held = [(layer, *named) for layer in layers for named in layer.named_buffers(recurse=False)]
    try:
        for layer, name, buffer in held:
            setattr(layer, name, buffer.clone())
        yield loss
    finally:
        for layer, name, buffer in held:
            setattr(layer, name, buffer)
