"""The streams of the paper's experiments."""

import math

import pytest
import torch

from mlcb_torch.streams.bandit import BanditStream, QuadraticStream
from mlcb_torch.streams.glm import LINKS, GLMStream, LinkModel

STREAMS = {
    "bandit": lambda **options: BanditStream([0.2, 0.5], "student", **options),
    "quadratic": lambda **options: QuadraticStream([0.3, 0.4], **options),
    "glm": GLMStream,
}


@pytest.mark.parametrize("make", STREAMS.values(), ids=STREAMS)
def test_a_stream_resumes_and_its_holdout_is_apart(make):
    stream, resumed = make(batch_size=3), make(batch_size=3)
    first = stream.next_batch().y
    resumed.load_state_dict(stream.state_dict())
    assert not torch.equal(next(stream.holdout())[1][:3], first)
    assert torch.equal(stream.next_batch().y, resumed.next_batch().y)
    with pytest.raises(ValueError, match="has changed"):
        make(batch_size=3, seed=1).load_state_dict(stream.state_dict())


def test_the_links_by_hand():
    e, log = math.e, math.log1p(math.e)
    at_minus_one = [0, 1, 0, 1 / (1 + e**2), 0, 0, math.log1p(1 / e) / log, 0.5, 1]
    at_minus_one.append(math.log(e + 1 / e) / log)
    at_zero = [0.5, 0, 1 / (1 + e), 0.5, 0.5, 0.5, math.log(2) / log, 0, 0, math.log(2) / log]
    for z, expected in ((-1.0, at_minus_one), (0.0, at_zero)):
        assert [f(torch.tensor(z)).item() for f in LINKS] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"noise": 2.0, "degrees_of_freedom": 6}])
def test_the_true_glm_has_the_optimal_loss(options):
    stream, model = GLMStream(**options, batch_size=40_000, seed=3), LinkModel(9)
    model.weight.data = torch.tensor(stream.weight, dtype=torch.float32)
    x, y, _ = stream.next_batch()
    torch.testing.assert_close(x.norm(dim=1), torch.full((40_000,), 2.0))
    loss = stream.info.score(model(x), y).mean().item()
    assert loss == pytest.approx(stream.info.optimal_loss, rel=0.05)


@pytest.mark.parametrize("noise", ["bernoulli", "gaussian", "student"])
def test_actions_have_their_means(noise):
    stream = BanditStream(
        [0.1, 0.6, 0.4], noise, actions={"a": [1], "b": [1, 2]}, batch_size=40_000
    )
    assert stream.next_batch().y.mean(0).tolist() == pytest.approx([0.1, 0.6, 0.4], abs=0.03)
    assert (stream.info.optimal_loss, stream.info.expert_optima) == (0.4, {"a": 0.6, "b": 0.4})


def test_the_best_point_of_a_subspace_has_its_optimal_loss():
    stream = QuadraticStream([0.3, 0.4], 0.2, {"first": [0]}, batch_size=10_000)
    scores = stream.info.score(torch.tensor([[0.3, 0.0]]).expand(10_000, 2), stream.next_batch().y)
    assert stream.info.expert_optima["first"] == pytest.approx(0.05)
    assert scores.mean().item() == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BanditStream([]), "means must be a list"),
        (lambda: BanditStream([0.5, 2]), "means must lie"),
        (lambda: BanditStream([0.5], "cauchy"), "noise must be one of"),
        (lambda: BanditStream([0.5], actions={"a": [1]}), "actions must"),
        (lambda: QuadraticStream([0.8, 0.6]), "at most 1"),
        (lambda: GLMStream(10), "link must"),
        (lambda: GLMStream(degrees_of_freedom=2), "degrees_of_freedom must"),
    ],
)
def test_a_bad_setting_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
