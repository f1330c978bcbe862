"""The remedies for advice that is worse than the expert's own scores."""

import pytest
from torch import nn

from mlcb_torch import scores
from mlcb_torch.testing.experts import same

from toys import batch, expert


def uncentred(index, rows=32):
    x, y = batch(index, rows)
    return x + 5, y


def train(learner, rounds, make_batch=uncentred):
    for x, y in map(make_batch, rounds):
        learner.learn(learner.play(x, y))
    return learner


def error(learner, make_batch=uncentred):
    x, y = make_batch(999, 500)
    return scores.zero_one(learner.advise(x), y).mean()


def slow(**options):
    return expert(nn.BatchNorm1d(8, momentum=0.002), **options)


def test_slow_batch_norm_is_served_well_from_the_start():
    assert error(train(slow(), range(60))) < 0.15


def test_fresh_statistics_stay_fresh_and_are_saved():
    learner = train(slow(averaging="last"), range(60))
    assert error(learner) > 0.3
    assert "BatchNorm" in learner.repair_advice(uncentred(60)[0])
    assert error(learner) < 0.2

    def moved(index, rows=32):
        x, y = uncentred(index, rows)
        return x - 10, y

    loaded = slow(averaging="last")
    loaded.load_state_dict(learner.state_dict())
    for each in (learner, loaded):
        assert error(train(each, range(60, 80), moved), moved) < 0.25
    assert same(learner.state_dict(), loaded.state_dict())


def test_a_stale_average_is_shortened_and_then_given_up():
    def flipped(index, rows=32):
        x, y = batch(index, rows)
        return x, (y + 1) % 3

    learner = train(train(expert(averaging="uniform"), range(120), batch), range(40), flipped)
    x = batch(0)[0]
    assert error(learner, flipped) > 0.5
    assert "ten updates" in learner.repair_advice(x)
    assert error(train(learner, range(20), flipped), flipped) < 0.2
    assert "newest" in learner.repair_advice(x)
    assert learner.advise(x).numpy() == pytest.approx(learner.model(x).detach().numpy(), abs=1e-5)
    assert learner.repair_advice(x) is None
