"""Outputs that are scored as one batch get the very scores that each would get alone."""

import math
import random

import pytest
import torch

from mlcb_torch import scores
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.quick_scores import apply_quickly, quick_form
from mlcb_torch._round.scoring import Job, Scorer


def labels(rows, width):
    return torch.randint(max(width, 2), (rows,))


def chances(rows, width):
    return torch.rand(rows, 1) if width == 1 else torch.rand(rows, width).softmax(1)


@pytest.mark.parametrize(
    ("score", "targets"),
    [
        (scores.zero_one, labels),
        (scores.cross_entropy, labels),
        (scores.cross_entropy, chances),
        (scores.SquaredError(0.7, clip=False), torch.randn),
        (scores.AbsoluteError(3), torch.randn),
    ],
)
def test_together_or_alone_to_the_bit(score, targets):
    scorer, draw = Scorer(score, (0, math.inf), fast=True), random.Random(0)
    torch.manual_seed(0)
    quick = 0
    for _ in range(60):
        rows, width = draw.choice([1, 2, 7, 33, 100]), draw.choice([1, 2, 3, 5, 9, 17, 40])
        outputs, y = list(3 * torch.randn(draw.randint(2, 5), rows, width)), targets(rows, width)
        joined = scorer.measure([Job(outputs, y)], Batch(None, y))
        quick += apply_quickly(quick_form(score), outputs, y) is not None
        apart = Scorer(score, (0, math.inf), fast=False).measure([Job(outputs, y)], Batch(None, y))
        for together, alone in zip(joined, apart, strict=True):
            assert together.feedback == alone.feedback
            assert together.scores.tolist() == alone.scores.tolist()
    assert quick > 3


def test_one_experts_trouble_stays_its_own():
    scorer, good, y = Scorer(scores.cross_entropy, (0, 5), True), torch.eye(2), torch.tensor([0, 1])
    for other in (good * torch.nan, -99 * good, good[:1]):
        first, second = scorer.measure([Job([good, other], y)], Batch(None, y))
        assert first.feedback.mean == pytest.approx(math.log(1 + 1 / math.e))
        assert isinstance(second, Fault)


def test_a_users_score_sees_each_experts_outputs_apart():
    scorer, y = Scorer(lambda outputs, y: outputs - outputs.min(), (0, 5), True), torch.zeros(2)
    measured = scorer.measure([Job([y, y + 1], y)], Batch(None, y))
    assert [each.feedback.mean for each in measured] == [0, 0]
