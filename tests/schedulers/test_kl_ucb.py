"""KL-UCB-AO against answers worked out by hand."""

import math
from collections import Counter

import numpy as np
import pytest

from mlcb_torch.bounds import Feedback, SubGaussian
from mlcb_torch.schedulers import KLUCBAO
from mlcb_torch.schedulers._rivals.kl_ucb import lowest_plausible


def kl(p, q):
    return p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q))


def play(losses, rounds, budget):
    scheduler, plans = KLUCBAO(), []
    scheduler.start(len(losses), budget)
    for _ in range(rounds):
        plans.append(plan := scheduler.plan())
        scheduler.observe({i: Feedback(32, losses[i]) for i in plan.train}, losses[plan.advisor])
    return plans


def test_the_index_has_its_closed_forms():
    # kl(1, q) = −ln q, and kl(1/2, q) = −ln(4q(1 − q))/2.
    found = lowest_plausible(np.array([1, 0.5, 0, 0.3]), np.array([2, math.log(4 / 3) / 2, 2, 0]))
    assert found == pytest.approx([math.exp(-2), 0.25, 0, 0.3], abs=1e-6)


def test_the_index_solves_its_equation():
    rng = np.random.default_rng(0)
    means, divergences = rng.uniform(0.05, 0.999, 200), 10 ** rng.uniform(-5, 1, 200)
    assert kl(means, lowest_plausible(means, divergences)) == pytest.approx(divergences, rel=1e-4)


def test_a_worse_expert_is_trained_as_often_as_its_divergence_demands():
    trained = Counter(plan.train for plan in play([0.2, 0.5], 1000, 1))
    level = math.log(1000) + 3 * math.log(math.log(1000))
    assert trained[(1,)] == math.ceil(level / kl(0.5, 0.2)) == 57


def test_the_leader_always_advises_when_the_budget_covers_its_challengers():
    plans = play([0.4, 0.2, 0.9], 300, 2)
    assert set(plans[100:]) <= {((0, 1), 1), ((1, 2), 1)}


def test_a_coin_gives_the_leaders_place_to_a_challenger_when_there_are_too_many():
    plans = play([0.5, 0.51, 0.52, 0.53], 200, 2)[2:]
    assert all(3 in plan.train for plan in plans), "the challenger of the highest mean is observed"
    advisors = Counter(plan.advisor for plan in plans)
    assert advisors.keys() == {0, 1, 2}
    assert advisors[0] == pytest.approx(99, abs=20)


def test_it_needs_scores_of_at_most_one_whatever_the_bound():
    assert KLUCBAO(bound=SubGaussian()).bounded
