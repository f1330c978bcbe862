"""Warnings that what is served scores well or ill for a hollow reason. Each is given once."""

import logging
import warnings

import numpy as np
from torch import Tensor

from mlcb_torch import scores
from mlcb_torch._round.scoring import Measurement, Scorer

log = logging.getLogger("mlcb_torch")

_SATURATION_MIN_EXAMPLES, _SATURATION_SHARE = 200, 0.3
_FIRST_LOOK, _BETWEEN_LOOKS, _CONSTANT_ROUNDS, _LEAST_MISSED = 10, 100, 50, 10


class ServedWatch:
    """Follows what is served: for the warnings, and for a score that counts the classes."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._saturation, self._constant = _SaturationWatch(scorer.score), _ConstantAnswerWatch()

    def wants_classes(self, rounds: int) -> bool:
        if self._scorer.balanced is not None:
            return True
        return rounds >= self._constant.next_look and self._scorer.score is scores.zero_one

    def observe(self, rounds: int, advisor: str, served: Measurement) -> None:
        if self._saturation.is_watching:
            self._saturation.observe(served.scores)
        if served.classes is None:
            return
        if self._scorer.balanced is not None:
            self._scorer.balanced.count(served.classes[0])
        if rounds >= self._constant.next_look:
            self._constant.observe(rounds, advisor, served.classes)


class _SaturationWatch:
    """A clipped score that is mostly at 1 cannot tell experts apart."""

    def __init__(self, score: scores.Score) -> None:
        self._score = score
        self.is_watching = isinstance(score, scores.ScaledError) and score.clip
        self._examples = self._saturated = 0

    def observe(self, served_scores: np.ndarray) -> None:
        self._examples += len(served_scores)
        self._saturated += int((served_scores >= 1).sum())
        share = self._saturated / self._examples
        if self._examples >= _SATURATION_MIN_EXAMPLES and share > _SATURATION_SHARE:
            self.is_watching = False
            warnings.warn(
                f"{self._score!r} saturates: {share:.0%} of the served scores are clipped to 1, so "
                "it can hardly tell the experts apart. Raise its scale or standardise the target.",
                stacklevel=5,
            )


class _ConstantAnswerWatch:
    """Where one class is by far the commonest, always giving it has a low 0-1 error.

    It looks now and then, and goes on looking only while all predictions are of one class.
    """

    def __init__(self) -> None:
        self.next_look: float = _FIRST_LOOK
        self._rounds = 0
        self._counts: Tensor | None = None

    def observe(self, rounds: int, advisor: str, counts: Tensor) -> None:
        """`counts` is a `Measurement.classes`."""
        if self._counts is not None and self._counts.shape == counts.shape:
            counts = counts + self._counts
        labels, predictions = counts
        if predictions.count_nonzero() > 1:
            self.next_look, self._rounds, self._counts = rounds + _BETWEEN_LOOKS, 0, None
            return
        self._rounds, self._counts = self._rounds + 1, counts
        given = int(predictions.argmax())
        missed = int(labels.sum() - labels[given])
        if self._rounds >= _CONSTANT_ROUNDS and missed >= _LEAST_MISSED:
            self.next_look = float("inf")
            log.warning(
                "The leader %r has given the same class, %d, to every example for %d rounds. That "
                "class has %.1f%% of the labels, so its error says nothing of skill. If the other "
                "classes are rare and matter, pass score=mlcb_torch.scores.BalancedError() and "
                "weigh them in the experts' loss.",
                *(advisor, given, self._rounds, 100 * float(labels[given] / labels.sum())),
            )
