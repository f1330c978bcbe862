import math

import numpy as np
import pytest
import torch
from torch import nn

from mlcb_torch import Blend, Selector, StackedBlend, TorchExpert, scores
from mlcb_torch.testing.experts import same

from toys import batch, expert, pool, run, with_a_broken_member


class Reader(nn.Module):
    """Gives one column of the batch as its logits, so a test decides what each member says."""

    def __init__(self, column):
        super().__init__()
        self.column, self.unused = column, nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return x[:, self.column] + 0 * self.unused


def readers(blend=None, **options):
    models = {f"r{column}": Reader(column) for column in (0, 1)}
    experts = {n: TorchExpert(m, torch.optim.SGD(m.parameters())) for n, m in models.items()}
    return Selector(experts, 2, blend=blend or StackedBlend(), **options)


def specialists(seed, rows=32, swapped=False):
    """Both know which pair of classes it is. Each splits one pair, and guesses at the other."""
    rng = torch.Generator().manual_seed(seed)
    y = torch.randint(4, (rows,), generator=rng)
    guess = y // 2 * 2 + torch.randint(2, (rows,), generator=rng)
    said = torch.stack([y.where(y < 2, guess), y.where(y >= 2, guess)], dim=1)
    x = 3.0 * nn.functional.one_hot(said, 4)
    return x.flip(1) if swapped else x, y


def late_error(selector, batches, last=20):
    return np.mean([selector.update(*rows).loss for rows in batches][-last:])


def test_it_learns_whom_to_believe_on_which_class():
    batches = list(map(specialists, range(120)))
    assert late_error(readers(blend=Blend()), batches) == pytest.approx(0.25, abs=0.05)
    assert late_error(readers(), batches) == 0


@pytest.mark.parametrize("rows", [32, 4096])
def test_it_recovers_when_the_members_trade_skills(rows):
    selector = readers()
    late_error(selector, (specialists(seed, rows) for seed in range(60)))
    assert late_error(selector, (specialists(s, rows, swapped=True) for s in range(60))) == 0


def test_the_first_step_is_the_documented_one():
    selector = readers()
    x, y = specialists(0)
    selector.update(x, y)  # Only now have both been tried.
    before = selector.predict(x).double()
    selector.update(x, y)

    def view(logits):
        floored = logits.log_softmax(1).clamp(min=-6) / 6
        return torch.cat([logits.softmax(1), floored - floored.mean(1, keepdim=True)], dim=1)

    features = torch.cat([view(x[:, member].double()) - view(before) for member in (0, 1)], dim=1)
    gradient = before.softmax(1) - nn.functional.one_hot(y)
    curvature = features.T @ torch.diag(gradient.square().sum(1)) @ features
    expected = -torch.linalg.inv(curvature + 4 * torch.eye(16)) @ features.T @ gradient
    torch.testing.assert_close(selector.state_dict()["blend"]["fit"]["matrix"], expected)


@pytest.mark.parametrize("labels", ["classes", "some skipped", "soft", "one logit"])
def test_its_weights_learn_as_a_plain_blends_do(labels):
    """The plain blend has its slopes from autograd, and the stacked one from a formula."""
    rng, blends = torch.Generator().manual_seed(0), (Blend(), StackedBlend())
    for _ in range(5):
        shape = (8, 1) if labels == "one logit" else (8, 3)
        advice = {name: torch.randn(shape, generator=rng) for name in "cab"}
        y = torch.randint(2, (8,), generator=rng)
        y[: 3 * (labels in ("some skipped", "one logit"))] = -100
        y = torch.randn(shape, generator=rng).softmax(1) if labels == "soft" else y
        for blend in blends:
            blend.prepare_step(advice, y)()
    assert blends[1].weights(list("cab")) == pytest.approx(blends[0].weights(list("cab")), 1e-4)


def test_members_that_agree_are_served_as_they_are():
    selector = readers()
    late_error(selector, map(specialists, range(20)))
    logits = batch(0)[0]
    torch.testing.assert_close(selector.predict(torch.stack([logits] * 2, dim=1)), logits)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_one_logit_is_served_like_two(shape):
    one, two = readers(), readers()
    rng = torch.Generator().manual_seed(0)
    for _ in range(20):
        x = torch.randn(16, 2, generator=rng)
        y = (x[:, 0] > x[:, 1]).long()
        single, pair = x.reshape(16, 2, *shape), torch.stack([0 * x, x], dim=2)
        served = one.predict(single)
        assert served.shape == (16, *shape)
        expected = two.predict(pair).diff().flatten()
        torch.testing.assert_close(served.flatten(), expected, atol=1e-3, rtol=1e-3)
        one.update(single, y)
        two.update(pair, y)


def test_a_masked_class_stays_masked():
    class Mask(nn.Module):
        def forward(self, logits):
            return logits + torch.tensor([0, 0, 0, -math.inf])

    experts = {}
    for seed in range(3):
        model = nn.Sequential(expert(seed=seed, outputs=4).model, Mask())
        experts[str(seed)] = TorchExpert(model, torch.optim.Adam(model.parameters()))
    selector = Selector(experts, 3, blend=StackedBlend())
    run(selector, 10)
    served = selector.predict(batch(0)[0])
    assert served[:, :3].isfinite().all()
    assert served[:, 3].isneginf().all()
    assert selector.state_dict()["blend"]["fit"]["matrix"].abs().sum() > 0


def test_it_takes_over_from_a_plain_blend_but_not_the_other_way():
    plain, stacked = (Selector(pool(), 2, blend=kind(3)) for kind in (Blend, StackedBlend))
    run(plain, 10)
    stacked.load_state_dict(before := plain.state_dict())
    assert torch.equal(stacked.predict(batch(0)[0]), plain.predict(batch(0)[0]))
    run(stacked, 2)
    with pytest.raises(ValueError, match="StackedBlend"):
        plain.load_state_dict(stacked.state_dict())
    assert same(plain.state_dict(), before)


def test_removing_a_member_keeps_what_was_learned_of_the_others():
    selector = Selector(pool(3), 3, blend=StackedBlend())
    run(selector, 10)
    before = selector.state_dict()["blend"]["fit"]
    selector.remove("e1")
    after, rows = selector.state_dict()["blend"]["fit"], [*range(6), *range(12, 18)]
    assert after["names"] == ["e0", "e2"]
    assert torch.equal(after["matrix"], before["matrix"][rows])
    assert torch.equal(after["curvature"], before["curvature"][rows][:, rows])


def test_a_member_that_fails_is_left_out():
    selector = with_a_broken_member(StackedBlend())
    assert selector.predict(batch(0)[0]).isfinite().all()
    run(selector, 1)
    assert selector.state_dict()["blend"]["fit"]["names"] == ["e0", "e1"]


def test_a_bad_batch_teaches_it_nothing():
    selector = Selector(pool(), 2, blend=StackedBlend())
    run(selector, 10)
    before, (x, y) = selector.state_dict(), batch(0)
    with pytest.raises(ValueError, match="out of range"):
        selector.update(x, y + 5)
    assert same(selector.state_dict(), before)


@pytest.mark.parametrize(
    ("shape", "y", "message"),
    [
        ((4, 2, 101), torch.zeros(4).long(), "at most 600"),
        ((4, 2, 3, 5), torch.zeros(4, 5).long(), r"\[batch, classes\]"),
        ((4, 2), torch.tensor([0.5, 2.0, -1.0, 0.0]), "For regression"),
    ],
)
def test_what_it_cannot_mix_is_refused(shape, y, message):
    selector = readers(score=scores.SquaredError())
    with pytest.raises(ValueError, match=message):
        selector.update(torch.zeros(shape), y)
    assert selector.rounds == 0
