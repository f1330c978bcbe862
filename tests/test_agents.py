"""Policies, logged play, and the estimate that ranks them."""

import itertools
import math

import pytest
import torch
from torch import nn

from mlcb_torch import Selector
from mlcb_torch.agents import ContextualBandit, Logged, PolicyValue
from mlcb_torch.testing import ExpertSuite

LOGGER, POLICY = torch.tensor([0.7, 0.2, 0.1]), torch.tensor([0.1, 0.3, 0.6])
REWARDS = torch.tensor([1.0, -2.0, 5.0])


def bandit(lr=1e-2, epsilon=0.05, **options):
    model = nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 4))
    optimizer = torch.optim.Adam(model.parameters(), lr)
    return ContextualBandit(model, optimizer, epsilon=epsilon, **options)


def estimate(actions, rewards=REWARDS):
    logged = Logged(actions, rewards[actions], LOGGER[actions])
    return PolicyValue()(POLICY.expand(len(actions), 3), logged)


@pytest.mark.parametrize("rows", [1, 2, 4])
def test_the_estimate_has_no_bias_even_in_the_smallest_batches(rows):
    """The expectation is exact: it sums over every batch that could be logged."""
    batches = [torch.tensor(each) for each in itertools.product(range(3), repeat=rows)]
    expected = sum(LOGGER[actions].prod() * estimate(actions).mean() for actions in batches)
    assert expected.item() == pytest.approx(0.1 * 1 - 0.3 * 2 + 0.6 * 5, abs=1e-4)


def test_a_constant_added_to_the_rewards_adds_no_noise():
    actions = torch.tensor([0, 0, 2, 1, 0])
    torch.testing.assert_close(estimate(actions, REWARDS + 100), estimate(actions) + 100)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (([0], [1.0], [0.0]), r"propensity must be in \(0, 1\], got 0"),
        (([0, 0], [1.0, 1.0], [1.0, 1.5]), "propensity .* got 1.5"),
        (([0], [1.0], [math.nan]), "propensity"),
        (([0], [math.inf], [0.5]), "reward must be finite"),
        (([-1], [1.0], [0.5]), "action must be"),
        (([0.5], [1.0], [0.5]), "action must be"),
        (([0], [1.0], [[0.5, 0.5]]), "one value for each example"),
    ],
)
def test_impossible_play_is_refused(parts, message):
    with pytest.raises(ValueError, match=message):
        Logged(*parts)


@pytest.mark.parametrize(
    ("advice", "message"),
    [([[2.0, -1.0]], "softmax"), ([[1.0]], "below 1"), ([0.5, 0.5], "must have the shape")],
)
def test_advice_that_is_no_policy_is_refused(advice, message):
    with pytest.raises(ValueError, match=message):
        PolicyValue()(torch.tensor(advice), Logged([1], [1.0], [0.5]))


def test_the_best_actions_share_what_epsilon_leaves():
    model = nn.Linear(4, 4, bias=False)
    nn.init.eye_(model.weight)
    expert = ContextualBandit(model, torch.optim.SGD(model.parameters(), 0.1), epsilon=0.2)
    advice = expert.advise(torch.tensor([[0.0, 3, 1, 2], [5, 5, 0, 0]]))
    expected = torch.tensor([[0.05, 0.85, 0.05, 0.05], [0.45, 0.45, 0.05, 0.05]])
    torch.testing.assert_close(advice, expected)


def test_policies_are_ranked_by_the_reward_that_they_would_earn():
    """The two quick ones predict rewards equally well, but one explores half of the time."""
    torch.manual_seed(0)
    pool = {"restless": bandit(epsilon=0.5), "slow": bandit(1e-5), "good": bandit()}
    selector, earned = Selector(pool, 2, score=PolicyValue()), []
    for x in torch.randn(400, 32, 10):
        chances = selector.predict(x)
        actions = torch.multinomial(chances, 1)[:, 0]
        rewards = (actions == x[:, :4].argmax(1)).float()
        selector.update(x, Logged(actions, rewards, chances[range(32), actions]), served=chances)
        earned.append(rewards.mean().item())
    assert selector.best_name == "good"
    assert sum(earned[-100:]) / 100 > 0.8
    assert selector.row("good").mean_loss == pytest.approx(-sum(earned[-100:]) / 100, abs=0.1)
    torch.testing.assert_close(selector.best_model()(x), selector.predict(x))


class TestContextualBandit(ExpertSuite):
    def make_expert(self):
        torch.manual_seed(0)
        return bandit()

    def make_batch(self, index):
        x = torch.randn(16, 10, generator=torch.Generator().manual_seed(index))
        actions = torch.arange(16) % 4
        return x, Logged(actions, x[range(16), actions], torch.full((16,), 0.25))

    def score(self, outputs, y):
        return PolicyValue()(outputs, y)
