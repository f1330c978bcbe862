"""Outputs that are scored as one batch get the very scores that each would get alone."""

import math
import random

import pytest
import torch

from mlcb_torch import scores
from mlcb_torch._round.batch import RoundData
from mlcb_torch._round.scoring import Scorer


def labels(rows, width):
    return torch.randint(max(width, 2), (rows,))


def chances(rows, width):
    return torch.rand(rows, width).softmax(1)


@pytest.mark.parametrize(
    ("score", "targets"),
    [
        (scores.zero_one, labels),
        (scores.cross_entropy, labels),
        (scores.cross_entropy, chances),
        (scores.hamming, torch.rand),
        (scores.SquaredError(0.7, clip=False), torch.randn),
        (scores.AbsoluteError(3), torch.randn),
    ],
)
def test_together_or_alone_to_the_bit(score, targets):
    scorer, draw = Scorer(score, (0, math.inf), fast=True), random.Random(0)
    torch.manual_seed(0)
    for _ in range(60):
        rows, width = draw.choice([1, 2, 7, 33, 100]), draw.choice([1, 2, 3, 5, 9, 17, 40])
        outputs, y = list(3 * torch.randn(draw.randint(2, 5), rows, width)), targets(rows, width)
        for each, together in zip(outputs, scorer.try_together(outputs, y), strict=True):
            alone = Scorer(score, (0, math.inf), fast=False).submit(each, RoundData(each, y), y)()
            assert together.feedback == alone.feedback
            assert together.scores.tolist() == alone.scores.tolist()


def test_what_needs_a_look_of_its_own_is_left_out():
    scorer, good, y = Scorer(scores.cross_entropy, (0, 5), True), torch.eye(2), torch.tensor([0, 1])
    assert scorer.try_together([good, good], y)
    for other in (good * torch.nan, -99 * good, good[:1], good.double(), RuntimeError()):
        assert scorer.try_together([good, other], y) is None
    for other in ([0, -100], [0, 2], [0]):
        assert scorer.try_together([good, good], torch.tensor(other)) is None
    users = Scorer(lambda outputs, y: outputs[:, 0] - outputs.min(), (0, 5), True)
    assert users.try_together([good, good], y) is None
