"""Whether a score that reads logits suits an expert, found out from its loss and its outputs.

The values alone cannot tell: probabilities look like small logits, and regression targets between
0 and 1 look like soft labels. A loss can, by which answer it likes best.
"""

import copy
from contextlib import suppress
from typing import Any, Literal

import torch
from torch import Tensor, nn

from mlcb_torch._common import targets
from mlcb_torch._common.calling import call
from mlcb_torch._common.index_guard import guarding_indices
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.targets import FOR_REGRESSION, ScoreError
from mlcb_torch._common.tensors import logits_of, map_leaves
from mlcb_torch.experts import Expert

_Wanted = Literal["values", "class logits", "tag logits"]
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
    if targets.is_binary(logits) or targets.are_distributions(y):
        return False
    return bool((((y >= 0) & (y <= 1)) | (y == targets.IGNORED)).all())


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
    if y.numel() == logits.numel():
        wanted = _wanted_by_loss(getattr(expert, "loss", None), outputs, y.reshape(logits.shape))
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


def _is_one_hot(y: Tensor) -> bool:
    return y.ndim > 1 and bool(targets.are_distributions(y) & ((y == 0) | (y == 1)).all())


def _wanted_by_loss(loss: Any, outputs: Any, y: Tensor) -> _Wanted | None:
    """Which the loss prefers as outputs: the targets themselves, or their logits."""
    logits = logits_of(outputs)
    if not (((y >= 0) & (y <= 1)) | (y == targets.IGNORED)).all():
        return None  # The score itself refuses these.
    # Sure labels only: near 0.5, a soft label's logit and its value are too alike.
    sure = (y > 0.5 if targets.is_binary(logits) or has_tags(outputs, y) else _largest(y)).to(
        logits
    )

    def at(values: Tensor) -> float | None:
        answer = map_leaves(lambda leaf: values if leaf is logits else leaf, outputs)
        with suppress(Exception), torch.no_grad(), torch.random.fork_rng(devices=[]):
            own = copy.deepcopy(loss) if isinstance(loss, nn.Module) else loss  # It may learn.
            with guarding_indices(logits.device):
                return float(own(answer, sure).mean())
        return None

    if loss is None or (as_values := at(sure)) is None:
        return None
    as_logits = at(8 * sure - 4)
    if as_logits is None or not as_logits <= as_values:
        return "values"
    shifted = at(8 * sure + 4)
    ignores_shift = shifted is not None and abs(shifted - as_logits) <= 0.01 * as_logits + 1e-4
    return "class logits" if ignores_shift and not targets.is_binary(logits) else "tag logits"


def _largest(y: Tensor) -> Tensor:
    return y == y.amax(dim=1, keepdim=True)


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
