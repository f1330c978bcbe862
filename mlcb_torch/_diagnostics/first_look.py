"""Whether a built-in score suits an expert, found out on its first batches.

The values alone cannot tell: probabilities look like small logits, and regression targets between
0 and 1 look like soft labels. The loss can, by its type or by where it pushes the outputs.
"""

import logging
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlcb_torch import losses, scores
from mlcb_torch._common import targets
from mlcb_torch._common.calling import call
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.loss_parts import loss_modules
from mlcb_torch._common.targets import FOR_REGRESSION, ScoreError
from mlcb_torch._common.tensors import logits_of, map_leaves, to_device
from mlcb_torch._diagnostics import loss_reading
from mlcb_torch.experts.protocol import Weighted

log = logging.getLogger("mlcb_torch")

_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Reshape", "Select", "Slice", "Permute", "ToCopy")
_LOOKS_FOR_PADDING = 8
"""A label that a loss of the user's skips need not be in the very first batch."""
_LOOKS_AT_VALUES, _ENOUGH_VALUES = 20, 200
"""So many outputs between 0 and 1, with none outside, are taken for probabilities."""
_ENOUGH_SKIPPED = 8

_NOT_LOGITS = (
    "but the score reads logits. Leave out the last Sigmoid or Softmax and train on a loss that "
    "takes logits, or pass a score= for probabilities, such as mlcb_torch.scores.SquaredError()."
)


class Finding(NamedTuple):
    """What one batch shows of one expert."""

    has_tags: bool = False
    """Whether the targets give each of several logits a target of its own."""
    skipped: int | None = None
    """The label, other than −100, that its loss skips."""
    skips_a_class: bool = False
    counts_all: bool = False
    """Whether its loss is known to skip no such label."""
    may_skip: bool = False
    """Whether its loss could skip a class that this batch lacks."""
    chances: int | None = None
    """How many outputs lie between 0 and 1, if all do and nothing else says what they are."""
    doubt: str | None = None
    """A warning, with a place for the expert's name."""


class FirstLooks:
    """Gathers the findings, and knows of whom enough has been seen."""

    def __init__(self) -> None:
        self.done: set[str] = set()
        self._seen: dict[str, tuple[int, int]] = {}
        """The looks so far, and the outputs that were like probabilities."""
        self._somebody_counts_all = False
        self._said: set[str] = set()

    def forget(self, name: str) -> None:
        self.done.discard(name)
        self._seen.pop(name, None)

    def skipped_label(self, findings: Mapping[str, Finding], skipped: int | None) -> int | None:
        """What the score is to skip from now on. Raises if the experts disagree on a class."""
        for name, finding in findings.items():
            self._somebody_counts_all |= finding.counts_all
            if (label := finding.skipped) in (None, skipped):
                continue
            if finding.skips_a_class and (skipped is not None or self._somebody_counts_all):
                raise ScoreError(
                    f"The loss of {name!r} skips the label {label}, but the score counts it. Give "
                    f"all experts the same loss, such as nn.CrossEntropyLoss(ignore_index={label}),"
                    f" or mark what is to be skipped with {targets.IGNORED}, or pass a score= of "
                    "your own."
                )
            skipped = label if skipped is None else skipped
        return skipped

    def note(self, findings: Mapping[str, Finding], shown: Collection[str]) -> None:
        """`shown` are those who have shown all that they can: they trained, or never will."""
        self.done.update(name for name in shown if name not in findings)
        for name, finding in findings.items():
            looks, values = self._seen.pop(name, (0, 0))
            looks, values, doubt = looks + 1, values + (finding.chances or 0), finding.doubt
            is_open = finding.may_skip and looks < _LOOKS_FOR_PADDING
            if finding.chances is not None:
                is_open = looks < _LOOKS_AT_VALUES or values < _ENOUGH_VALUES
                doubt = doubt if is_open else _LIKE_PROBABILITIES
            if doubt is not None and doubt not in self._said:
                self._said.add(doubt)
                log.warning(doubt, name)
            if is_open:
                self._seen[name] = looks, values
            elif name in shown:
                self.done.add(name)


_LIKE_PROBABILITIES = (
    "The outputs of %r look like probabilities, but the score reads them as logits, which ranks "
    "them wrongly. Give a FixedExpert probabilities=True. Otherwise return their logarithm, or "
    "torch.logit of a single probability."
)
_OTHER_CLASSES = (
    "The loss of %r does not raise the label's output in dimension 1, which is where the score "
    "reads the class. If the outputs are not such logits, pass a score= of your own."
)


def examine(
    name: str, expert: Any, x: Any, outputs: Any, y: Tensor, score: scores.Score
) -> Finding:
    """Raises ScoreError if `score`, a built-in one for labels, cannot be right for this expert."""
    logits, loss = logits_of(outputs), getattr(expert, "loss", None)
    if not isinstance(logits, Tensor) or not logits.ndim:
        return Finding()
    kind, y = loss_reading.known_kind(loss), y.to(logits.device)
    gradient = None
    if loss is not None and kind is None and hasattr(expert, "loss_gradient"):
        gradient = expert.loss_gradient()
    skipped = loss_reading.stated_skip(loss) if kind else None
    try:
        if gradient is not None:
            values, pushes = (_by_class(outputs, t.float(), score) for t in (logits, gradient))
            skipped = loss_reading.seen_skip(values, pushes, y[:, 1:] if _shifts(score) else y)
        finding = _about_skipping(logits, y, skipped, is_stated=kind is not None)
        if gradient is not None and skipped is None and y.numel() != logits.numel():
            finding = finding._replace(may_skip=True)
        if _shifts(score):
            return finding
        y = targets.skipping(y, skipped)
        finding = finding._replace(has_tags=_has_tags(logits, y))
        needs_chances = targets.is_binary(logits) or finding.has_tags
        needs_chances |= score is scores.brier or score is scores.cross_entropy
        if y.numel() != logits.numel():
            if _reads_otherwise(name, loss, outputs, gradient, y):
                finding = finding._replace(doubt=_OTHER_CLASSES)
        elif _are_chances(y):  # The score itself refuses other targets.
            y = y.reshape(logits.shape).float()
            if gradient is not None:
                kind = loss_reading.seen_kind(logits.float(), gradient.float(), y)
            _require_logits(name, kind, y, finding.has_tags, needs_chances)
    except ScoreError:
        raise
    except (IndexError, RuntimeError, ValueError) as error:  # The score has its own words for it.
        reraise_interrupt(error)
        return Finding()
    if needs_chances and ((logits >= 0) & (logits <= 1)).all():
        if not isinstance(expert, Weighted):
            return finding._replace(chances=int(((logits > 0) & (logits < 1)).sum()) or None)
        if _ends_in_probabilities(expert, x):
            raise ScoreError(f"The outputs of {name!r} are probabilities, {_NOT_LOGITS}")
    return finding


def examine_refused_label(expert: Any, outputs: Any, y: Tensor) -> Finding:
    """The score met a label out of range, which a loss of the user's took without complaint."""
    logits, loss = logits_of(outputs), getattr(expert, "loss", None)
    if loss is None or loss_reading.known_kind(loss):
        return Finding()
    if not isinstance(logits, Tensor) or not isinstance(y, Tensor):
        return Finding()
    if hasattr(expert, "loss_gradient") and expert.loss_gradient() is not None:
        return Finding()  # The gradient would have shown it.
    labels = y[(y < 0) | (y >= max(logits.numel() // y.numel(), 2))].unique().tolist()
    labels = [label for label in labels if label != targets.IGNORED]
    if len(labels) != 1 or labels[0] != int(labels[0]):
        return Finding()
    doubt = (
        f"The label {int(labels[0])} is out of range, but the loss of %r takes it. It is taken to "
        f"mean that there is no label, like {targets.IGNORED}, and the score skips it from now on."
    )
    return Finding(skipped=int(labels[0]), doubt=doubt)


def _shifts(score: scores.Score) -> bool:
    return score is scores.next_token


def _by_class(outputs: Any, values: Tensor, score: scores.Score) -> Tensor:
    """`values`, which are laid out as the logits are, with the classes in dimension 1."""
    if _shifts(score):
        return values[:, :-1].transpose(1, 2)
    return values.transpose(1, 2) if values.ndim == 3 and not torch.is_tensor(outputs) else values


def _about_skipping(logits: Tensor, y: Tensor, label: int | None, is_stated: bool) -> Finding:
    if label is None:
        return Finding(counts_all=is_stated)
    is_class = 0 <= label < logits.numel() // y.numel()
    if is_stated or not is_class or (count := int((y == label).sum())) >= _ENOUGH_SKIPPED:
        return Finding(skipped=label, skips_a_class=is_class)
    if count == 1:
        return Finding()
    doubt = (
        f"The loss of %r gave no gradient for the label {label}, so the score skips that label "
        "from now on. If it is meant to count, pass a score= of your own."
    )
    return Finding(skipped=label, skips_a_class=True, doubt=doubt)


def _reads_otherwise(name: str, loss: Any, outputs: Any, gradient: Any, y: Tensor) -> bool:
    """Whether the loss seems not to take the classes from dimension 1. Raises if that is sure.

    Only a loss for sequences or masks is in question, or one with weights: it may take embeddings.
    """
    is_sure = loss is losses.next_token
    if not is_sure:
        has_weights = any(list(module.parameters()) for module in loss_modules(loss))
        if gradient is None or not (gradient.ndim > 2 or has_weights):
            return False
        gradient = _by_class(outputs, gradient.float(), scores.zero_one)
        if loss_reading.ignores_shift(gradient, 1):
            return False
        if not loss_reading.pushes_other_classes(gradient, y):
            return False
        is_head = has_weights and isinstance(loss, nn.Module)
        is_sure = is_head or loss_reading.ignores_shift(gradient, -1)
    if is_sure:
        raise ScoreError(
            f"The score takes the largest output in dimension 1 for the class, but the loss of "
            f"{name!r} reads the outputs in another way. For a sequence, return "
            "logits.transpose(1, 2). For a language model, pass "
            "score=mlcb_torch.scores.next_token. For embeddings, pass a score= of your own."
        )
    return True


def _require_logits(
    name: str, kind: loss_reading.Wanted | None, y: Tensor, has_tags: bool, needs_chances: bool
) -> None:
    if kind == "values" and (needs_chances or not _is_one_hot(y)):
        raise ScoreError(
            f"The loss of {name!r} trains its outputs to equal the targets, {_NOT_LOGITS} "
            + FOR_REGRESSION
        )
    if kind == "class logits" and has_tags:
        raise ScoreError(
            f"The targets are multi-label, but the loss of {name!r} picks one class of a row. "
            "Give it loss=nn.BCEWithLogitsLoss(), and the selector "
            "score=mlcb_torch.scores.hamming."
        )


def _has_tags(logits: Tensor, y: Tensor) -> bool:
    if y.shape != logits.shape or targets.is_binary(logits):
        return False
    return not targets.are_distributions(y) and _are_chances(y)


def _are_chances(y: Tensor) -> bool:
    return bool((((y >= 0) & (y <= 1)) | (y == targets.IGNORED)).all())


def _is_one_hot(y: Tensor) -> bool:
    return y.ndim > 1 and bool(targets.are_distributions(y) & ((y == 0) | (y == 1)).all())


def _ends_in_probabilities(expert: Any, x: Any) -> bool:
    """Whether the last thing that the model computes is a sigmoid or a softmax."""
    try:
        with torch.enable_grad():
            x = to_device(x, expert.device)
            x = map_leaves(lambda t: t.detach().requires_grad_(t.is_floating_point()).clone(), x)
            step = logits_of(call(expert.export(), x)).grad_fn
    except Exception as error:
        reraise_interrupt(error)
        return False
    while step is not None and step.name().startswith(_RESHAPES):
        step = step.next_functions[0][0]
    return step is not None and step.name().startswith(("Sigmoid", "Softmax"))
