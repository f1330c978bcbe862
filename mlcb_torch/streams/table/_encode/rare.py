"""Classes so rare that the likeliest one is nearly always the usual one, however good the model.

The model keeps learning true probabilities. Only the rule that picks an answer from them changes.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mlcb_torch._common.tensors import logits_of, to_device
from mlcb_torch.streams.table._rows import log, shown

_RARE_SHARE = 0.05
_LEAST_LIFT = 3.0
"""A row is flagged only if it is this many times likelier than most to be of a rare class."""


class RareClasses:
    """All classes but the `usual` one, which together have `share` of the rows."""

    def __init__(self, usual: int, label: str, share: float) -> None:
        self._usual, self._label, self._share = usual, shown(label), share
        self._bar: float | None = None

    @classmethod
    def among(cls, labels: Sequence[str], classes: np.ndarray) -> "RareClasses | None":
        counts = np.bincount(classes.astype(int), minlength=1)
        usual, share = int(counts.argmax()), 1 - counts.max() / max(1, len(classes))
        if share > _RARE_SHARE:
            return None
        log.info(
            f"The classes are unbalanced: {1 - share:.1%} of the rows are {shown(labels[usual])}. "
            "A constant would have a low error, so the default score is Brier's, of probabilities."
        )
        return cls(usual, labels[usual], float(share))

    def describe(self) -> dict[str, Any]:
        return {} if self._bar is None else {"usual": {"label": self._usual, "above": self._bar}}

    def review(self, model: nn.Module, held_out: Iterable[tuple[Any, Tensor]]) -> None:
        """Set the bar from the model's probabilities alone, so that the labels can test it."""
        device = next(model.parameters(), torch.empty(0)).device
        with torch.no_grad():
            batches = [(logits_of(model(to_device(x, device))).cpu(), y) for x, y in held_out]
        if not batches:
            return
        logits, y = map(torch.cat, zip(*batches, strict=True))
        if logits.shape[1] == 1:  # One logit for two classes.
            logits = torch.cat([torch.zeros_like(logits), logits], dim=1)
        chances = 1 - logits.double().softmax(dim=1)[:, self._usual].nan_to_num(1.0)
        least = max(best_f1_threshold(chances), _LEAST_LIFT * self._share)
        self._bar = 1 - least
        flagged, is_rare = chances >= least, y != self._usual
        log.warning(
            f"As {self._label} is nearly every row's class, the exported model gives another "
            f"once their probability reaches {least:.0%}. Of {len(y):,} held-out rows it flags "
            f"{int(flagged.sum()):,}, and finds {int((flagged & is_rare).sum()):,} of the "
            f"{int(is_rare.sum()):,} rare ones. For your own threshold, use "
            "mlcb-predict --probabilities."
        )


def best_f1_threshold(chances: Tensor) -> float:
    """For true probabilities, it is half the best F1 that can be expected (Lipton et al., 2014)."""
    hits = chances.sort(descending=True).values.cumsum(dim=0)
    return float((hits / (torch.arange(1, len(hits) + 1) + hits[-1])).max())
