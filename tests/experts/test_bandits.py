"""Hedge, the bandit algorithms and bandit gradient descent."""

import math

import numpy as np
import pytest
import torch

from mlcb_torch import MLCB, Selector
from mlcb_torch.bounds import HeavyTailed
from mlcb_torch.experts import (
    UCB,
    BanditGradientDescent,
    ClippedSGDUCB,
    Hedge,
    RobustUCB,
    ThompsonSampling,
    TruncatedLinUCB,
    action_loss,
)
from mlcb_torch.streams.bandit import BanditStream, QuadraticStream
from mlcb_torch.testing import ExpertSuite

X = torch.empty(1, 0)
FEATURES = [[1, 0], [0, 1], [0.6, 0.8], [-0.6, 0.8]]
EXPERTS = {
    "hedge": lambda: Hedge(4, [0, 2, 3]),
    "ucb": lambda: UCB(4, [3, 1]),
    "thompson": lambda: ThompsonSampling(4, seed=1),
    "bgd": lambda: BanditGradientDescent(4, [1], horizon=4),
    "lipschitz_bgd": lambda: BanditGradientDescent(4, lipschitz=1, horizon=4),
    "robust_ucb": lambda: RobustUCB(4, order=1.5),
    "clipped_sgd_ucb": lambda: ClippedSGDUCB(4, [0, 1]),
    "truncated_linucb": lambda: TruncatedLinUCB(FEATURES),
}


class TestConformance(ExpertSuite):
    @pytest.fixture(autouse=True, params=EXPERTS)
    def _name(self, request):
        self.name = request.param

    def make_expert(self):
        return EXPERTS[self.name]()

    def make_batch(self, index):
        return torch.empty(3, 0), torch.from_numpy(np.random.default_rng(index).random((3, 4)))

    def score(self, outputs, y):
        return (outputs - y).square().mean(1) / 4 if "bgd" in self.name else action_loss(outputs, y)


def plays(expert, outcomes, loss=np.dot):
    """What an expert plays against these outcomes, one row each."""
    played = []
    for outcome in np.asarray(outcomes, dtype=float):
        played.append(expert.play(X, torch.from_numpy(outcome[None])).numpy()[0])
        expert.learn(torch.from_numpy(np.array([loss(played[-1], outcome)])))
    return np.array(played)


def outcomes(stream):
    return stream.next_batch().y.numpy()


def assert_under_u(expert, gaps, idle_gap):
    """U holds at every update, and is tight enough that an expert that never learns breaks it."""
    bounds = np.array([expert.regret_bound(n, 0.05) for n in range(1, len(gaps) + 1)])
    assert (np.cumsum(gaps) <= bounds).all()
    assert idle_gap * len(gaps) > bounds[-1]


# The lower a `scale`, the fewer updates it takes for U to say anything.
@pytest.mark.parametrize(
    ("expert", "means", "noise", "updates"),
    [
        (Hedge(3), [0.6, 0.5, 0.3], {}, 500),
        (UCB(2), [0.95, 0.05], {}, 4000),
        (UCB(3, scale=0.2), [0.7, 0.6, 0.2], {}, 1000),
        (ThompsonSampling(3), [0.7, 0.6, 0.2], {}, 1000),
        (RobustUCB(2, moment=1.1), [1, -1], {"degrees_of_freedom": 2.5}, 25_000),
        (
            RobustUCB(2, moment=1.2, order=1.5, scale=0.2),
            [1, -1],
            {"degrees_of_freedom": 1.8},
            2000,
        ),
        (ClippedSGDUCB(3), [1, 0.5, -0.5], {"degrees_of_freedom": 1.1, "noise_scale": 1}, 2000),
        (
            TruncatedLinUCB(FEATURES, scale=0.05),
            np.dot(FEATURES, [0.9, -0.3]),
            {"degrees_of_freedom": 2.5},
            2000,
        ),
    ],
    ids=lambda value: type(value).__name__ if hasattr(value, "advise") else "",
)
def test_regret_stays_under_u(expert, means, noise, updates):
    noise = noise and {"noise": "student", "noise_scale": 0.1, **noise}
    gaps = np.subtract(means, min(means))
    played = plays(expert, outcomes(BanditStream(means, **noise, batch_size=updates)))
    assert_under_u(expert, played @ gaps, gaps.mean())
    assert expert.advise(X).numpy()[0] == pytest.approx(played.mean(axis=0))


def test_truncated_linucb_stays_under_its_proven_u_and_learns():
    expert, means = TruncatedLinUCB(FEATURES), np.dot(FEATURES, [0.9, -0.3])
    stream = BanditStream(means, "student", 0.1, 2.5, batch_size=2000)
    regret = np.cumsum(plays(expert, outcomes(stream)) @ (means - means.min()))
    assert all(regret[n - 1] <= expert.regret_bound(n, 0.05) for n in range(1, 2001))
    assert regret[-1] < 0.4 * 2000 * (means - means.min()).mean()


@pytest.mark.parametrize(("lipschitz", "scale"), [(None, 0.025), (1.0, 0.03)])
def test_bandit_gradient_descent_stays_under_u(lipschitz, scale):
    target = np.array([0.9])
    expert = BanditGradientDescent(1, lipschitz=lipschitz, horizon=3000, scale=scale)
    points = outcomes(QuadraticStream(target, batch_size=3000))
    played = plays(expert, points, lambda u, y: np.square(u - y).sum() / 4)
    assert np.abs(played).max() <= 1
    assert_under_u(expert, np.square(played - target).sum(axis=1) / 4, target @ target / 4)


@pytest.mark.parametrize(
    ("expert", "alpha"),
    [
        (Hedge(4), 1 / 2),
        (UCB(4), 1 / 2),
        (ThompsonSampling(4), 1 / 2),
        (BanditGradientDescent(2), 5 / 6),
        (BanditGradientDescent(2, lipschitz=1), 3 / 4),
        (RobustUCB(4, order=1.5), 2 / 3),
        (ClippedSGDUCB(4, horizon=2**90), 1 / 2),
        (TruncatedLinUCB(FEATURES), 3 / 4),
    ],
)
def test_u_grows_at_its_rate(expert, alpha):
    growth = expert.regret_bound(2**90, 0.05) / expert.regret_bound(2**70, 0.05)
    assert math.log2(growth) / 20 == pytest.approx(alpha, abs=0.02)


def test_hedge_by_hand():
    ratio = math.exp(2 * math.sqrt(math.log(2) / 2))
    played = plays(Hedge(3, [0, 2]), [[1, 0, 0]] * 2)
    assert played == pytest.approx(np.array([[1, 0, 1], [1, 0, ratio]]) / [[2], [1 + ratio]])


def test_hedge_stays_under_u_where_following_the_leader_fails():
    losses = np.array([[0.5, 0]] + [[0, 1], [1, 0]] * 200)
    expert = Hedge(2)
    regret = np.cumsum((plays(expert, losses) * losses).sum(1)) - losses.cumsum(0).min(1)
    assert all(paid <= expert.regret_bound(n, 0.05) for n, paid in enumerate(regret, 1))


def test_ucb_by_hand():
    # The worse arm returns once 1 − √(2 ln n) < −√(2 ln n / (n − 2)), which is at n = 7.
    assert plays(UCB(2), [[0, 1]] * 8).argmax(1).tolist() == [0, 1, 0, 0, 0, 0, 1, 0]


@pytest.mark.parametrize("name", [name for name in EXPERTS if "hedge" not in name])
def test_a_bandit_sees_nothing_but_its_own_loss(name):
    seeing, blind, rng = EXPERTS[name](), EXPERTS[name](), np.random.default_rng(0)
    for _ in range(30):
        y, score = torch.from_numpy(rng.random((1, 4))), torch.from_numpy(rng.random(1))
        assert torch.equal(seeing.play(X, y), blind.play(X, None))
        seeing.learn(score)
        blind.learn(score)


@pytest.mark.parametrize("expert", [RobustUCB(2, scale=0.1), ClippedSGDUCB(2)])
def test_one_wild_loss_does_not_mislead_a_robust_bandit(expert):
    losses = np.tile([0.5, -0.5], (400, 1))
    losses[20] = -1e9, 1e9
    assert plays(expert, losses)[200:, 1].mean() > 0.9


def test_experts_of_any_kind_and_action_set_share_a_pool():
    own = {"ucb": [0, 1], "thompson": [2, 3, 4], "hedge": [1, 2]}
    stream = BanditStream([0.8, 0.7, 0.6, 0.1, 0.7], actions=own)
    kinds = {"ucb": UCB, "thompson": ThompsonSampling, "hedge": Hedge}
    pool = {name: kinds[name](5, own[name]) for name in own}
    selector = Selector(pool, 2, scheduler=MLCB.paper(scale=0.3), score=action_loss)
    for _ in range(200):
        selector.update(*stream.next_batch()[:2])
    assert selector.leaderboard()[0].name == "thompson"
    assert selector.best_model()(X).argmax() == 3


def test_a_bounded_bandit_is_set_aside_on_unbounded_losses():
    pool = {"plain": UCB(2), "robust": RobustUCB(2)}
    selector = Selector(pool, 2, scheduler=MLCB(bound=HeavyTailed()), score=action_loss)
    for _ in range(3):  # One failed step retires nobody.
        selector.update(X, torch.tensor([[3.0, 3.0]]))
    assert "use RobustUCB" in selector.row("plain").reason
    assert selector.row("robust").status == "active"


def test_a_stated_bound_replaces_the_experts_own():
    assert UCB(2, regret_bound=lambda n, delta: n * delta).regret_bound(10, 0.5) == 5


def test_the_state_of_another_expert_is_refused():
    for other in (UCB(3, [0, 2]), ThompsonSampling(3, [0, 1]), UCB(4, [0, 1])):
        with pytest.raises(ValueError, match=r"saved by|shape"):
            UCB(3, [0, 1]).load_state_dict(other.state_dict())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: UCB(0), "outputs must"),
        (lambda: UCB(3, []), "actions must"),
        (lambda: UCB(3, [0, 0]), "actions must"),
        (lambda: UCB(3, [3]), "actions must"),
        (lambda: UCB(3, 2), "actions must"),
        (lambda: UCB(3, [0.5]), "actions must"),
        (lambda: UCB(3, regret_bound=2.0), "regret_bound must"),
        (lambda: UCB(3).learn(torch.zeros(1)), "Call play"),
        (lambda: RobustUCB(3, order=1), "order must"),
        (lambda: ClippedSGDUCB(3, median_of=2), "median_of must be odd"),
        (lambda: TruncatedLinUCB([1, 2]), "features must be a table"),
        (lambda: TruncatedLinUCB([[3, 4]]), "got 5"),
        (lambda: BanditGradientDescent(4, horizon=36), "at least 37"),
        (lambda: Hedge(2).play(X, torch.zeros(1, 3)), "2 losses"),
        (lambda: Hedge(2).play(X, torch.tensor([[0.0, 2.0]])), "Rescale y"),
        (lambda: action_loss(torch.zeros(1, 2), torch.zeros(1)), "one loss per row"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        make()
