"""Whether a score that reads logits suits an expert, found out from its loss and its outputs.

The values alone cannot tell: probabilities look like small logits, and regression targets between
0 and 1 look like soft labels. A loss can, by which answer it likes best.
"""

from typing import Any

import torch
from torch import Tensor

from mlcb_torch._common import targets
from mlcb_torch._common.calling import call
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.targets import FOR_REGRESSION, ScoreError
from mlcb_torch._common.tensors import logits_of, map_leaves
from mlcb_torch._round import loss_trials
from mlcb_torch.experts import Expert

_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Reshape", "Select", "Slice", "Permute", "ToCopy")

_NOT_LOGITS = (
    "but the score reads logits. Leave out the last Sigmoid or Softmax and train on a loss that "
    "takes logits, or pass a score= for probabilities, such as mlcb_torch.scores.SquaredError()."
)


def has_tags(outputs: Any, y: Any) -> bool:
    """Whether `y` gives each of several logits a target of its own, as multi-label rows do."""
    logits = logits_of(outputs)
    if not isinstance(logits, Tensor) or not isinstance(y, Tensor) or y.shape != logits.shape:
        return False
    return not targets.is_binary(logits) and not targets.are_distributions(y) and _are_chances(y)


def skipped_label(expert: Expert, outputs: Any, y: Any) -> int | None:
    """The label other than −100 that its loss skips, if any. `outputs` may be None."""
    return loss_trials.skipped_label(getattr(expert, "loss", None), outputs, y)


def require_same_skip(name: str, expert: Expert, outputs: Any, y: Any, skipped: int | None) -> None:
    """Raise if the score would count a label on which this expert is never trained."""
    own, logits = skipped_label(expert, outputs, y), logits_of(outputs)
    if own is None or own == skipped or not isinstance(logits, Tensor):
        return
    if 0 <= own < logits.numel() // y.numel():  # Any other label is refused if it ever comes.
        raise ScoreError(
            f"The loss of {name!r} skips the label {own}, but the score counts it. Give all "
            f"experts the same loss, such as nn.CrossEntropyLoss(ignore_index={own}), or mark what "
            f"is to be skipped with {targets.IGNORED}, or pass a score= of your own."
        )


def require_logits(
    name: str, expert: Expert, x: Any, outputs: Any, y: Any, *, reads_chances: bool
) -> None:
    """Raise if this expert's outputs are surely no logits for `y`.

    `reads_chances` says that the score needs more of them than which is the largest.
    """
    logits = logits_of(outputs)
    if not isinstance(logits, Tensor) or not isinstance(y, Tensor) or not logits.ndim:
        return
    by_sign = targets.is_binary(logits) or has_tags(outputs, y)
    loss = getattr(expert, "loss", None)
    if y.numel() != logits.numel():
        if loss_trials.trains_for_other_answers(loss, outputs, y):
            raise ScoreError(
                f"The score takes the largest output in dimension 1 for the class, but the loss of "
                f"{name!r} reads the outputs in another way. For a sequence, return "
                "logits.transpose(1, 2). For a language model, pass "
                "score=mlcb_torch.scores.next_token. For embeddings, pass a score= of your own."
            )
    elif _are_chances(y):  # The score itself refuses other targets.
        # Sure labels only: near 0.5, a soft label's logit and its value are too alike.
        soft = y.reshape(logits.shape)
        sure = soft > 0.5 if by_sign else soft == soft.amax(dim=1, keepdim=True)
        wanted = loss_trials.wanted_outputs(loss, outputs, sure.to(logits))
        if wanted == "values" and (by_sign or reads_chances or not _is_one_hot(y)):
            raise ScoreError(
                f"The loss of {name!r} trains its outputs to equal the targets, {_NOT_LOGITS} "
                + FOR_REGRESSION
            )
        if wanted == "class logits" and has_tags(outputs, y):
            raise ScoreError(
                f"The targets are multi-label, but the loss of {name!r} picks one class of a row. "
                "Give it loss=nn.BCEWithLogitsLoss(), and the selector "
                "score=mlcb_torch.scores.hamming."
            )
    could_be_chances = (by_sign or reads_chances) and ((logits >= 0) & (logits <= 1)).all()
    if could_be_chances and _ends_in_probabilities(expert, x):
        raise ScoreError(f"The outputs of {name!r} are probabilities, {_NOT_LOGITS}")


def _are_chances(y: Tensor) -> bool:
    return bool((((y >= 0) & (y <= 1)) | (y == targets.IGNORED)).all())


def _is_one_hot(y: Tensor) -> bool:
    return y.ndim > 1 and bool(targets.are_distributions(y) & ((y == 0) | (y == 1)).all())


def _ends_in_probabilities(expert: Expert, x: Any) -> bool:
    """Whether the last thing that the model computes is a sigmoid or a softmax."""
    try:
        with torch.enable_grad():
            x = map_leaves(lambda t: t.detach().requires_grad_(t.is_floating_point()).clone(), x)
            step = logits_of(call(expert.export(), x)).grad_fn
    except Exception as error:
        reraise_interrupt(error)
        return False
    while step is not None and step.name().startswith(_RESHAPES):
        step = step.next_functions[0][0]
    return step is not None and step.name().startswith(("Sigmoid", "Softmax"))
