import math

import pytest
import torch
from torch import tensor

from mlcb_torch import MLCB, Selector, losses, scores

from toys import batch, expert, pool

LOGITS = tensor([[0.5, 0.25, 0.25], [0.1, 0.8, 0.1]]).log()


@pytest.mark.parametrize(
    ("score", "outputs", "y", "expected"),
    [
        (scores.zero_one, LOGITS, tensor([0, 2]), [0, 1]),
        (scores.zero_one, LOGITS, tensor([[0], [2]], dtype=torch.uint8), [0, 1]),
        (scores.zero_one, LOGITS, tensor([[0.1, 0.9, 0], [0, 1, 0]]), [1, 0]),
        (scores.zero_one, LOGITS.T[None], tensor([[0, 2]]), [0.5]),
        (scores.zero_one, tensor([[2.0], [-1.0]]), tensor([1.0, 1.0]), [0, 1]),
        (scores.brier, LOGITS, tensor([0, 2]), [0.1875, 0.73]),
        (scores.brier, tensor([0.0, math.log(3)]), tensor([1, 0]), [0.25, 0.5625]),
        (scores.zero_one, {"logits": LOGITS}, tensor([0, 2]), [0, 1]),
        (scores.zero_one, {"logits": LOGITS[None]}, tensor([[0, 2]]), [0.5]),
        (scores.zero_one, LOGITS.T[None], tensor([[-100, 2]]), [1]),
        (scores.zero_one, LOGITS, tensor([-100, 2]), [1, 1]),
        (scores.zero_one, tensor([[[1.0, -1, 1]]]), tensor([[1, 1, -100]]), [0.5]),
        (scores.zero_one, tensor([2.0, 2.0]), tensor([0.9, 0.1]), [0, 1]),
        (scores.hamming, tensor([[1.0, -1, 1, 1]]), tensor([[1, 1, 0.9, -100]]), [1 / 3]),
        (scores.hamming, tensor([[1.0, -1]]), tensor([[True, False]]), [0]),
        (scores.brier, LOGITS, LOGITS.exp()[[0, 0]], [0, 0.2425]),
        (scores.brier, LOGITS.T[None], tensor([[0, -100]]), [0.1875]),
        (scores.cross_entropy, LOGITS, tensor([0, 2]), [math.log(2), math.log(10)]),
        (scores.cross_entropy, tensor([0.0]), tensor([0.3]), [math.log(2)]),
        (scores.cross_entropy, tensor([[0, 0, -math.inf]]), tensor([[0.5, 0.5, 0]]), [math.log(2)]),
        (scores.next_token, LOGITS[None], tensor([[2, 1]]), [math.log(4)]),
        (scores.BalancedError(), torch.zeros(4), tensor([0, 0, 0, 1]), [0, 0, 0, 2]),
        (scores.SquaredError(2), tensor([[1.0], [9.0]]), tensor([0.0, 0.0]), [0.25, 1]),
        (scores.SquaredError(clip=False), tensor([[1.0, 3.0]]), torch.zeros(1, 2), [5]),
        (scores.AbsoluteError(4), tensor([1.0, -9.0]), tensor([[0], [0]]), [0.25, 1]),
    ],
)
def test_known_scores(score, outputs, y, expected):
    assert score(outputs, y).tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("loss", "outputs", "y", "expected"),
    [
        (losses.cross_entropy, LOGITS, tensor([[0], [1]], dtype=torch.int32), -math.log(0.4) / 2),
        (losses.cross_entropy, torch.zeros(2, 1), tensor([0, 1]), math.log(2)),
        (losses.cross_entropy, torch.zeros(2, 1, 2), tensor([[0, 1], [1, -100]]), math.log(2)),
        (
            losses.cross_entropy,
            {"logits": LOGITS},
            tensor([-100, 2], dtype=torch.int32),
            math.log(10),
        ),
        (losses.next_token, LOGITS[[0, 1, 0]][None], tensor([[2, -100, 0]]), math.log(10)),
        (losses.squared, tensor([[1.0], [2.0]]), tensor([1, 4]), 2),
    ],
)
def test_known_losses(loss, outputs, y, expected):
    assert loss(outputs, y).item() == pytest.approx(expected)


def test_structured_outputs_need_a_score_of_their_own():
    with pytest.raises(TypeError, match="your own loss= and score="):
        scores.zero_one({"classes": LOGITS}, tensor([0, 1]))


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda outputs, y: torch.full((len(y),), 1.5), r"1.5, outside \[0, 1\]"),
        (lambda outputs, y: torch.full((len(y),), -0.1), r"-0.1, outside \[0, 1\]"),
        (lambda outputs, y: torch.full((len(y),), torch.nan), "not finite"),
        (lambda outputs, y: tensor(0.5), "one value per example"),
    ],
)
def test_a_score_that_breaks_its_contract_is_an_error_and_fails_nobody(score, message):
    selector = Selector(pool(), 2, scheduler=MLCB.guaranteed(), score=score)
    with pytest.raises(ValueError, match=message):
        selector.update(*batch(0))
    assert {(row.status, row.updates) for row in selector.leaderboard()} == {("active", 0)}


@pytest.mark.parametrize(("spread", "warnings"), [(100, 1), (0.1, 0)])
def test_a_saturating_score_warns_once(spread, warnings, recwarn):
    experts = {"a": expert(outputs=1, loss=losses.squared)}
    selector = Selector(experts, 1, score=scores.SquaredError())
    for x, _ in map(batch, range(60)):
        selector.update(x, spread * x[:, 0])
    assert sum("saturates" in str(warning.message) for warning in recwarn) == warnings


def test_virtual_tokens_in_front_of_a_language_models_text_have_no_labels():
    class CausalLMOutput:
        logits = torch.tensor([[[9.0, 0], [0, 0], [0, 0], [9, 0]]])

    y = torch.tensor([[1, 1]])
    assert scores.next_token(CausalLMOutput(), y).item() == pytest.approx(0.6931, abs=1e-4)
    with pytest.raises(ValueError, match="unshifted labels"):
        losses.next_token(CausalLMOutput.logits, y)
