"""The winner's held-out loss stands beside that of the best constant guess."""

import math

import pytest
import torch
from cli_toys import mlcb, summary
from torch import nn

from mlcb_torch import scores
from mlcb_torch._run.holdout import holdout_losses

LABELS = torch.tensor([0, 0, 0, 1] * 25)
TAGS = torch.stack([LABELS, 1 - LABELS, LABELS], dim=1).float()
VALUES = torch.tensor([0.0, 0, 0, 8] * 25)
ENTROPY = -0.75 * math.log(0.75) - 0.25 * math.log(0.25)
SURE = 40 * nn.functional.one_hot(LABELS).float() - 20


def measured(outputs, y, score):
    batches = zip(outputs.split(32), y.split(32), strict=True)
    return holdout_losses(nn.Identity(), batches, score, with_constant=True)


@pytest.mark.parametrize(
    ("outputs", "y", "score", "constant"),
    [
        (SURE, LABELS, scores.zero_one, 0.25),
        (SURE, LABELS, scores.cross_entropy, ENTROPY),
        (SURE, LABELS, scores.BalancedError(), 0.5),
        (SURE[:, 1:], LABELS, scores.cross_entropy, ENTROPY),
        (SURE[..., None].expand(-1, -1, 3), LABELS[:, None].expand(-1, 3), scores.zero_one, 0.25),
        (TAGS - 0.5, TAGS, scores.hamming, 0.25),
        (VALUES[:, None], VALUES, scores.SquaredError(clip=False), 12),
        (VALUES[:, None], VALUES, scores.AbsoluteError(clip=False), 2),
    ],
)
def test_a_perfect_model_beats_the_best_constant(outputs, y, score, constant):
    assert measured(outputs, y, score) == pytest.approx((0, constant, True), abs=1e-5)


def pinball(outputs, y):
    levels = torch.tensor([0.9, 0.2])[: outputs.shape[1]]
    miss = y[:, None] - outputs
    return torch.maximum(levels * miss, (levels - 1) * miss).mean(dim=1)


@pytest.mark.parametrize("quantiles", [1, 2])
@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_under_a_pinball_loss_the_best_constant_is_a_quantile(quantiles, scale):
    y = scale * (5 + torch.linspace(0, 1, 201) ** 3)
    best = y.quantile(torch.tensor([0.9, 0.2][:quantiles])).expand(201, -1)
    found = measured(best + 0.05 * scale, y, pinball)  # Far better than the mean would do.
    assert found.constant == pytest.approx(pinball(best, y).mean().item(), rel=1e-3)
    assert found.beats_constant is False


def test_under_a_reward_the_best_constant_earns_the_most():
    def profit(outputs, y):
        """Acting wins 5 on a row of class 1, and costs 1 on another."""
        return outputs.argmax(dim=1) * (6.0 * y - 1)

    found = holdout_losses(nn.Identity(), [(SURE, LABELS)], profit, True, maximize=True)
    assert found == pytest.approx((-1.25, -0.5, True))


def test_one_lucky_row_does_not_beat_it():
    outputs = SURE[0].repeat(100, 1)
    outputs[3] = SURE[3]
    assert measured(outputs, LABELS, scores.zero_one) == pytest.approx((0.24, 0.25, False))


@pytest.mark.parametrize(("lr", "warns"), [(0, True), (0.05, False)])
def test_the_command_warns_of_a_winner_that_has_learned_nothing(lr, warns, tmp_path, capsys):
    (tmp_path / "pool").mkdir()
    (tmp_path / "pool/one.yaml").write_text(
        f"experts: {{a: {{model: {{_target_: run.test_holdout.blank}}, optimizer: {{lr: {lr}}}}}}}"
    )
    mlcb("-cd", tmp_path, "pool=one", "stream=vectors", "rounds=40", f"hydra.run.dir={tmp_path}/r")
    said = capsys.readouterr()
    assert "a constant guess has" in said.out
    assert ("no better than a constant guess" in said.err) == warns
    assert summary(tmp_path / "r")["beats_constant"] != warns


def blank(in_features, out_features):
    model = nn.Linear(in_features, out_features, bias=False)
    nn.init.zeros_(model.weight)
    return model
