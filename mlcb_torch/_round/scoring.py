"""Applies the pool's score, and holds it to its contract."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlcb_torch import scores
from mlcb_torch._common import targets
from mlcb_torch._common.describing import describe
from mlcb_torch._common.index_guard import guarding_indices
from mlcb_torch._common.readback import DeferredChecks, later, require
from mlcb_torch._common.targets import ScoreError
from mlcb_torch._common.tensors import is_finite, is_finite_array, leaves
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.quick_scores import apply_quickly, quick_form
from mlcb_torch._storage.selector_state import ScorerState
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts.protocol import OwnScores

log = logging.getLogger("mlcb_torch")

NO_LABEL = "every label is -100, so there is nothing to score or learn from"
_sum = np.add.reduce
_READ_LABELS = (
    scores.zero_one,
    scores.hamming,
    scores.brier,
    scores.cross_entropy,
    scores.next_token,
)
_SMALL = 2**12
"""NumPy checks fewer values than this sooner than torch does."""


class Measurement(NamedTuple):
    scores: np.ndarray
    """One per example. Lower is better."""
    feedback: Feedback
    """Of the examples that have a label."""
    classes: Tensor | None = None
    """[2, classes], if asked for: how often each is the label, and how often the prediction."""


class Job(NamedTuple):
    """Several experts' outputs, to be scored against the same targets."""

    outputs: list[Any]
    """`OwnScores` are taken as they are, and a `Fault` stays one."""
    y: Any
    count_classes: bool = False


def require_servable(outputs: Any) -> None:
    """Outputs must be finite, but for logits of −∞ that mask some classes of an example."""
    try:
        if outputs.is_cpu and outputs.numel() < _SMALL and is_finite_array(outputs.numpy()):
            return
    except (AttributeError, RuntimeError, TypeError):  # A nest, or a tensor that NumPy refuses.
        pass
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
        maximize: bool | None = None,
    ) -> None:
        if score is not None and (not callable(score) or score is scores.BalancedError):
            raise TypeError(
                f"score must be a function score(outputs, y), or an instance such as "
                f"BalancedError(), got {score!r}."
            )
        self.is_default = score is None
        self.score: scores.Score = scores.zero_one if score is None else score
        self.balanced = score if isinstance(score, scores.BalancedError) else None
        self.reads_labels = self.balanced is not None or any(self.score is s for s in _READ_LABELS)
        self._is_built_in = self.reads_labels or isinstance(score, scores.ScaledError)
        says_so = getattr(score, "higher_is_better", False)
        self.maximize = bool(says_so if maximize is None else maximize)
        if self.maximize and self._is_built_in and not self.is_default:
            raise ValueError(_NO_REWARD.format(describe(score)))
        self._limits, self._name = limits, describe(self.score)
        self._fast = fast and not self.maximize
        self._quick = quick_form(self.score) if self._fast else None
        self.is_unsettled = self.reads_labels
        """Whether no round has yet shown what the labels are like."""
        self.skipped: int | None = None
        """The experts' `ignore_index`, if it is not −100."""

    @property
    def whole_score(self) -> scores.Score:
        """The score for targets as the user gives them."""
        return self.score if self.skipped is None else partial(_skipping, self.score, self.skipped)

    def expect_tags(self, has_tags: bool) -> None:
        """Without a score of the user's, wrong tags are counted where a row has several."""
        if self.is_default:
            self.score = scores.hamming if has_tags else scores.zero_one
            self._quick = quick_form(self.score) if self._fast else None

    def finds_no_label(self, y: Any) -> bool:
        """Whether these are sequences or masks in which every position is skipped."""
        if not (self.reads_labels and isinstance(y, Tensor) and y.ndim > 1):
            return False
        if y.is_floating_point() or y.shape[1:].numel() == 1:
            return False
        return not self._labelled(targets.skipping(y, self.skipped)).any()

    def require_a_label(self, y: Any) -> None:
        has_labels = self.reads_labels and isinstance(y, Tensor)
        if has_labels and not self._labelled(targets.skipping(y, self.skipped)).any():
            raise ValueError(f"This batch is refused: {NO_LABEL}.")

    def measure(self, jobs: Sequence[Job], batch: Batch) -> list[Measurement | Fault]:
        """All outputs of all jobs, in order. A device is given all of the work, then read once."""
        results: list[Any] = []
        is_deferred = False
        for outputs, y, count_classes in jobs:
            if self._quick and not count_classes and self.skipped is None:
                every = apply_quickly(self._quick, outputs, y)
                if every is not None and (measured := self._measure_quickly(every)):
                    results += measured
                    continue
            is_deferred = True
            for each in outputs:
                results.append(self._attempt(self._submit, each, batch, y, count_classes))
        if is_deferred:
            return [self._attempt(each) if callable(each) else each for each in results]
        return results

    def state_dict(self) -> ScorerState:
        return ScorerState(
            name=self._name,
            maximize=self.maximize,
            multi_label=None if self.is_unsettled else self.score is scores.hamming,
            skipped=None if self.is_unsettled else self.skipped,
            class_shares=None if self.balanced is None else self.balanced.state_dict(),
        )

    def check_fits(self, state: ScorerState) -> None:
        """A state's figures are in the units of the score that it was saved under."""
        if state["maximize"] != self.maximize:
            raise ValueError(
                f"The state was saved with maximize={state['maximize']}, so its ranking would be "
                f"read upside down. Build the selector with maximize={state['maximize']}."
            )
        names = {state["name"] or self._name, self._name}
        if len(names) > 1 and not (names == {"zero_one", "hamming"} and state["multi_label"]):
            log.warning(
                "The state was saved under the score %s, but this selector has %s. Its experts' "
                "figures are of the old score, and may misrank them for a long time. Build the "
                "selector with the same score.",
                *(state["name"], self._name),
            )

    def load_state_dict(self, state: ScorerState) -> None:
        self.is_unsettled = self.reads_labels and state["multi_label"] is None
        self.skipped = state["skipped"] if self.reads_labels else None
        self.expect_tags(bool(state["multi_label"]))
        if self.balanced is not None:
            self.balanced.load_state_dict(state["class_shares"] or {"counts": None})

    # One expert's outputs

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception as error:
            return Fault.of(error, "labels" if self._is_built_in else "score")

    def _submit(self, outputs: Any, batch: Batch, y: Any, count_classes: bool) -> Any:
        """A result, or for outputs on a device a function that reads it."""
        if isinstance(outputs, Fault):
            return outputs
        if isinstance(outputs, OwnScores) and outputs.values is not None:
            return partial(self._own_scores, later(outputs.values), outputs.is_loss, batch)
        self._require_suits(y)
        device = tensors[0].device if (tensors := leaves(outputs)) else None
        y = targets.skipping(batch.on(device, y), self.skipped)
        if device is None or device.type == "cpu":
            return self._summarise(*self._apply(outputs, y, count_classes))
        with DeferredChecks() as checks:
            parts = [p if p is None else later(p) for p in self._apply(outputs, y, count_classes)]

        def read() -> Measurement:
            if not checks.passed():
                self._apply(outputs, y, count_classes)  # This time it raises.
            return self._summarise(*(part and part() for part in parts))

        return read

    def _require_suits(self, y: Any) -> None:
        if self.maximize and self.is_default:
            raise ScoreError(_NO_REWARD.format("The default score"))
        if self._is_built_in and y is None:
            raise ScoreError(
                "y is None, but the score needs targets. Pass them, or give each expert a step= "
                "that returns its loss."
            )
        if self.reads_labels and not isinstance(y, Tensor):
            raise ScoreError(
                f"The targets are a {type(y).__name__}, but the score needs one tensor of labels. "
                "Pass score=, a function score(outputs, y) that gives one value per example."
            )

    def _apply(self, outputs: Any, y: Any, count_classes: bool) -> list[Any]:
        """The scores, which examples have a label, and the counts by class."""
        require_servable(outputs)
        first = y if type(y) is Tensor else next(iter(leaves((y, outputs))), None)
        with torch.no_grad(), guarding_indices(None if first is None else first.device):
            values = torch.as_tensor(self.score(outputs, y))
        rows = _possible_rows(y) or [max(values.shape[:1], default=1)]
        if not values.ndim or values.shape[1:] not in ((), (1,)) or len(values) not in rows:
            raise ScoreError(
                f"score must give one value per example, {rows[0]} here, but it gave the shape "
                f"{tuple(values.shape)}. For a torch loss, pass reduction='none'."
            )
        labelled = classes = None
        if self.reads_labels and _may_skip_labels(y):
            labelled = self._labelled(y)
        if count_classes:
            classes = targets.labels_and_answers(outputs, y, self.score is scores.hamming)
        return [values, labelled, classes]

    def _labelled(self, y: Tensor) -> Tensor:
        positions = y.reshape(len(y), -1)[:, int(self.score is scores.next_token) :]
        return (positions != targets.IGNORED).any(dim=1)

    def _summarise(self, values: Any, labelled: Any, classes: Tensor | None) -> Measurement:
        every = _as_array(values).astype(np.float64).reshape(-1)
        every = -every if self.maximize else every
        kept = every if labelled is None else every[labelled.numpy() != 0]
        if not len(kept):
            raise ValueError(NO_LABEL)
        self._check_range(kept)
        feedback = _feedback(len(kept), _sum(kept).item(), _sum(kept * kept).item())
        return Measurement(every, feedback, classes)

    def _own_scores(
        self, read: Callable[[], Tensor], is_loss: bool, batch: Batch
    ) -> Measurement | Fault:
        values = read().detach().reshape(-1)
        if not is_finite(values):
            return Fault("the scores that its step returned are not finite", "diverged", "step")
        if not is_loss:
            return self._summarise(values, None, None)
        self._check_range(loss := _as_array(values).astype(np.float64))
        return Measurement(loss, Feedback(next(iter(_possible_rows(batch.x)), 1), loss.item()))

    def _check_range(self, values: np.ndarray) -> None:
        # `argmin` is cheaper than `min`.
        low, high = values.item(values.argmin()), values.item(values.argmax())
        if not math.isfinite(high * high + low * low):
            raise ArithmeticError("the score of its outputs is not finite")
        least, most = self._limits
        if low < least or high > most:
            raise ScoreError(
                f"score gave {low if low < least else high:g}"
                f"{' when it was turned into a loss' if self.maximize else ''}, outside "
                f"[{least:g}, {most:g}]. Rescale or clip it, or use the default scheduler, or "
                "MLCB(bound=...) with SubGaussian or HeavyTailed from mlcb_torch.bounds."
            )

    def _measure_quickly(self, every: np.ndarray) -> list[Measurement] | None:
        """`every` has a row of scores for each expert."""
        measured, rows = [], every.shape[1]
        if every.dtype == bool:
            for wrong in every:
                errors = wrong.tobytes().count(1)
                measured.append(Measurement(wrong, _feedback(rows, errors, errors)))
            return measured
        squares = _sum(every * every, 1).tolist()
        if not math.isfinite(sum(squares)) or (self._limits[1] < math.inf and every.max() > 1):
            return None
        for each, total, square in zip(every, _sum(every, 1).tolist(), squares, strict=True):
            measured.append(Measurement(each, _feedback(rows, total, square)))
        return measured


_NO_REWARD = (
    "{} is an error, so maximize=True would crown the worst expert. Leave maximize out, or pass a "
    "score= that is a reward."
)


def _possible_rows(part: Any) -> list[int]:
    """How many examples it may hold. A list has either one item for each, or tensors of all."""
    if type(part) is Tensor:
        return list(part.shape[:1])
    rows = [len(leaf) for leaf in leaves(part) if leaf.ndim][:1]
    if type(part) not in (list, tuple):
        return rows
    holds_tensors = all(isinstance(item, Tensor) for item in part)
    return [*rows, len(part)] if holds_tensors else [len(part), *rows]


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
