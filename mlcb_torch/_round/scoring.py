"""Applies the pool's score, and holds it to its contract."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor

from mlcb_torch import scores
from mlcb_torch._common import targets
from mlcb_torch._common.index_guard import guarding_indices
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.readback import DeferredChecks, later, require
from mlcb_torch._common.targets import ScoreError
from mlcb_torch._common.tensors import is_finite, is_finite_array, leaves
from mlcb_torch._round import suitability
from mlcb_torch._round.batch import RoundData
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts import Expert

_sum = np.add.reduce
_READ_CHANCES = (scores.brier, scores.cross_entropy)
_READ_LOGITS = (scores.zero_one, scores.hamming, *_READ_CHANCES)
_ROW_BY_ROW = (
    *(scores.zero_one, scores.hamming, scores.cross_entropy),
    *(scores.SquaredError, scores.AbsoluteError),
)
"""These scores, and scores of these types, round a row alike wherever it stands in a batch."""
_SMALL = 2**12
"""With more outputs than this, joining them saves little."""


class Measurement(NamedTuple):
    scores: np.ndarray
    """One per example."""
    feedback: Feedback
    """Of the examples that have a label."""
    classes: Tensor | None = None
    """[2, classes], if asked for: how often each is the label, and how often the prediction."""


class ScorerState(TypedDict):
    multi_label: bool | None
    """None until a batch has settled it."""
    skipped: NotRequired[int | None]
    class_shares: dict[str, Any] | None


def require_servable(outputs: Any) -> None:
    """Outputs must be finite, but for logits of −∞ that mask some classes of an example."""
    for leaf in leaves(outputs):
        if not leaf.is_floating_point() or not leaf.numel() or (leaf.is_cpu and is_finite(leaf)):
            continue
        largest = leaf.flatten(1).amax(dim=1) if leaf.ndim > 1 else leaf
        require(
            largest.isfinite().all(),
            lambda: FloatingPointError("its outputs contain NaN or infinity"),
        )


class Scorer:
    """`limits` are the least and the most that the scheduler allows a score to be."""

    def __init__(
        self,
        score: scores.Score | None,
        limits: tuple[float, float],
        fast: bool,
        maximize: bool = False,
    ) -> None:
        if score is not None and (not callable(score) or score is scores.BalancedError):
            raise TypeError(
                f"score must be a function score(outputs, y), or an instance such as "
                f"BalancedError(), got {score!r}."
            )
        self._limits, self._fast, self.maximize = limits, fast and not maximize, maximize
        self._is_default = score is None
        self.score: scores.Score = scores.zero_one if score is None else score
        self.balanced = score if isinstance(score, scores.BalancedError) else None
        self.reads_logits = self.balanced is not None or any(self.score is s for s in _READ_LOGITS)
        self._reads_labels = self.reads_logits or self.score is scores.next_token
        self._is_unsettled = self._reads_labels
        self._skipped: int | None = None
        """The experts' `ignore_index`, if it is not −100."""

    @property
    def whole_score(self) -> scores.Score:
        """The score for targets as the user gives them."""
        return (
            self.score if self._skipped is None else partial(_skipping, self.score, self._skipped)
        )

    def vet(
        self, name: str, expert: Expert, device: torch.device | None, data: RoundData, outputs: Any
    ) -> None:
        """Raise if the score cannot be right for this expert's outputs."""
        if self._reads_labels:
            suitability.require_same_skip(name, expert, outputs, data.y, self._skipped)
        if self.reads_logits:
            x, y = data.on(device, data.x), targets.skipping(data.on(device, data.y), self._skipped)
            chances = any(self.score is score for score in _READ_CHANCES)
            suitability.require_logits(name, expert, x, outputs, y, reads_chances=chances)

    def awaits_first_batch(self, y: Any) -> bool:
        """Whether `fit_to` is needed."""
        return self._is_unsettled and isinstance(y, Tensor)

    def fit_to(self, outputs: Any, y: Any, skipped: int | None) -> None:
        """Without a score of the user's, wrong tags are counted where a row has several."""
        self._skipped = skipped
        if self._is_default:
            has_tags = suitability.has_tags(outputs, targets.skipping(y, skipped))
            self.score = scores.hamming if has_tags else scores.zero_one

    def marking_skipped(self, y: Any) -> Any:
        """`y` with −100 for each label that the experts' loss skips."""
        return targets.skipping(y, self._skipped)

    def settle_default(self) -> None:
        self._is_unsettled = False

    def submit(
        self, outputs: Any, data: RoundData, y: Any, count_classes: bool = False
    ) -> Callable[[], Measurement]:
        """Score outputs against `y`, a part of `data`, by the time that the result is wanted.

        A device is given the work now and read then. The CPU does all of it then, when the round's
        other scores have warmed its caches. Either stage raises if the outputs are not finite or
        cannot be scored.
        """
        if self._reads_labels and not isinstance(y, Tensor):
            raise ScoreError(
                f"The targets are a {type(y).__name__}, but the score needs one tensor of labels. "
                "Pass score=, a function score(outputs, y) that gives one value per example."
            )
        device = tensors[0].device if (tensors := leaves(outputs)) else None
        y = data.on(device, y)
        if self._skipped is not None:
            y = self.marking_skipped(y)
        if device is not None and device.type == "cpu":
            return partial(self._measure, outputs, y, count_classes)
        with DeferredChecks() as checks:
            parts = [
                None if p is None else later(p) for p in self._apply(outputs, y, count_classes)
            ]

        def result() -> Measurement:
            if not checks.passed():
                self._apply(outputs, y, count_classes)  # This time it raises.
            return self._summarise(*(None if part is None else part() for part in parts))

        return result

    def try_together(self, outputs: list[Any], y: Any) -> list[Measurement] | None:
        """Score small outputs on the CPU as one batch. None if any needs a look of its own."""
        if counted := self._try_counting_errors(outputs, y):
            return counted
        if len(outputs) < 2 or not self._can_join(outputs, y):
            return None
        try:
            values, labelled, _ = self._apply(
                torch.cat(outputs), torch.cat([y] * len(outputs)), False
            )
            if labelled is not None:
                return None
            every = _as_array(values).astype(np.float64).reshape(len(outputs), -1)
            self._check_range(every)
        except Exception as error:
            reraise_interrupt(error)
            return None
        sums = _sum(every, 1).tolist(), _sum(every * every, 1).tolist()
        return [
            Measurement(each, _feedback(len(each), total, squares))
            for each, total, squares in zip(every, *sums, strict=True)
        ]

    def _can_join(self, outputs: list[Any], y: Any) -> bool:
        if not self._fast or self._skipped is not None or not isinstance(y, Tensor):
            return False
        if type(self.score) not in _ROW_BY_ROW and all(self.score is not s for s in _ROW_BY_ROW):
            return False
        first = outputs[0]
        for each in outputs:
            if type(each) is not Tensor or not each.is_cpu or not each.is_contiguous():
                return False
            if each.shape != first.shape or each.dtype is not first.dtype:
                return False
        return y.is_cpu and y.is_contiguous() and 0 < first.ndim <= 2 and first.numel() <= _SMALL

    def _try_counting_errors(self, outputs: list[Any], y: Any) -> list[Measurement] | None:
        """The commonest case, 0-1 error of healthy logits on the CPU, in a few NumPy calls."""
        if not self._fast or self.score is not scores.zero_one or self._skipped is not None:
            return None
        try:
            logits, labels = np.array([each.numpy() for each in outputs]), y.numpy()
            _, rows, classes = logits.shape
        except (AttributeError, RuntimeError, TypeError, ValueError):
            return None
        if classes == 1 or labels.shape != (rows,) or labels.dtype != np.int64:
            return None
        # Read as unsigned, a negative label is too large. Bytes are quicker to search than arrays.
        if 1 in (labels.view(np.uint64) >= classes).tobytes() or not is_finite_array(logits):
            return None
        return [
            Measurement(wrong, _feedback(rows, errors := wrong.tobytes().count(1), errors))
            for wrong in logits.argmax(2) != labels
        ]

    def state_dict(self) -> ScorerState:
        return ScorerState(
            multi_label=None if self._is_unsettled else self.score is scores.hamming,
            skipped=None if self._is_unsettled else self._skipped,
            class_shares=None if self.balanced is None else self.balanced.state_dict(),
        )

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._is_unsettled = self._reads_labels and state["multi_label"] is None
        self._skipped = state.get("skipped") if self._reads_labels else None
        if self._is_default:
            self.score = scores.hamming if state["multi_label"] else scores.zero_one
        if self.balanced is not None:
            self.balanced.load_state_dict(state["class_shares"] or {"counts": None})

    def _measure(self, outputs: Any, y: Any, count_classes: bool) -> Measurement:
        if not count_classes and (counted := self._try_counting_errors([outputs], y)):
            return counted[0]
        return self._summarise(*self._apply(outputs, y, count_classes))

    def _apply(self, outputs: Any, y: Any, count_classes: bool) -> list[Any]:
        """The scores, which examples have a label, and the counts by class."""
        require_servable(outputs)
        first = next(leaf for leaf in leaves(y) if leaf.ndim)
        with torch.no_grad(), guarding_indices(first.device):
            values = torch.as_tensor(self.score(outputs, y))
        if values.shape not in ((rows := len(first),), (rows, 1)):
            raise ScoreError(
                f"score must give one value per example, {rows} here, but it gave the shape "
                f"{tuple(values.shape)}. For a torch loss, pass reduction='none'."
            )
        labelled = classes = None
        if self._reads_labels and _may_skip_labels(y):
            positions = y.reshape(rows, -1)[:, int(self.score is scores.next_token) :]
            labelled = (positions != targets.IGNORED).any(dim=1)
        if count_classes:
            classes = targets.labels_and_answers(outputs, y, self.score is scores.hamming)
        return [values, labelled, classes]

    def _summarise(self, values: Any, labelled: Any, classes: Tensor | None) -> Measurement:
        every = _as_array(values).astype(np.float64).reshape(-1)
        every = -every if self.maximize else every
        kept = every if labelled is None else every[labelled.numpy() != 0]
        if not len(kept):
            raise ValueError("every label is -100, so there is nothing to score or learn from")
        self._check_range(kept)
        feedback = _feedback(len(kept), _sum(kept).item(), _sum(kept * kept).item())
        return Measurement(every, feedback, classes)

    def _check_range(self, values: np.ndarray) -> None:
        low, high = (
            values.item(values.argmin()),
            values.item(values.argmax()),
        )  # Cheaper than `min`.
        if not math.isfinite(high * high + low * low):
            raise ArithmeticError("the score of its outputs is not finite")
        least, most = self._limits
        if low < least or high > most:
            remedy = "use the default scheduler, or " if low >= 0 else "use "
            raise ScoreError(
                f"score gave {low if low < least else high:g}, outside [{least:g}, {most:g}]. "
                f"Rescale or clip it, or {remedy}MLCB(bound=...) with SubGaussian or HeavyTailed "
                "from mlcb_torch.bounds."
            )


def _skipping(score: scores.Score, label: int, outputs: Any, y: Any) -> Tensor:
    return score(outputs, targets.skipping(y, label))


def _may_skip_labels(y: Tensor) -> bool:
    if not y.is_cpu or not y.dtype.is_signed:
        return y.dtype.is_signed
    return 1 in (_as_array(y) == targets.IGNORED).tobytes()


def _as_array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).numpy(force=True)


def _feedback(rows: int, total: float, squares: float) -> Feedback:
    return Feedback(rows, total / rows, max(0.0, squares - total * total / rows) / rows)
