"""Each rival against answers worked out by hand, and on a bandit whose best arm is known."""

import math
from collections import Counter

import numpy as np
import pytest

from mlcb_torch.bounds import Feedback, RecentMean
from mlcb_torch.schedulers import (
    D3RB,
    ED2RB,
    CombUCB1,
    Corral,
    DynamicBalancing,
    EpsilonGreedy,
    Exp3P,
    HInf,
    LimitedAdvice,
    RoundRobin,
    SuccessiveHalving,
)
from mlcb_torch.schedulers._rivals.adversarial import tsallis_shares
from mlcb_torch.schedulers._rivals.masters import log_barrier_step
from mlcb_torch.schedulers._rivals.rival import doubled_past
from mlcb_torch.schedulers._rivals.sampling import draw_distinct, inclusion_chances


def carry_on(scheduler, losses, rounds, regret=None):
    plans = []
    for _ in range(rounds):
        plans.append(plan := scheduler.plan())
        feedback = {i: Feedback(32, losses[i], regret=regret) for i in plan.train}
        scheduler.observe(feedback, losses[plan.advisor])
    return plans


def play(scheduler, losses, rounds, budget=1, regret=None):
    scheduler.start(len(losses), budget)
    return carry_on(scheduler, losses, rounds, regret)


def updates(plans):
    return Counter(index for plan in plans for index in plan.train)


def test_round_robin_takes_turns_and_serves_the_leader():
    plans = play(scheduler := RoundRobin(), [0.5, 0.4, 0.1, 0.3, 0.6], 5, budget=2)
    assert [plan.train for plan in plans] == [(0, 1), (2, 3), (0, 4), (1, 2), (3, 4)]
    assert [plan.advisor for plan in plans] == [0, 1, 2, 2, 2]
    scheduler.add()
    assert set(updates(carry_on(scheduler, [0.5] * 6, 6)).values()) == {2}


def test_epsilon_greedy_explores_at_its_rate():
    losses = [0.5, 0.1, 0.6, 0.7]
    greedy = play(EpsilonGreedy(epsilon=0, warmup=3), losses, 100)
    assert updates(greedy) == {0: 3, 1: 91, 2: 3, 3: 3}
    counts = updates(play(EpsilonGreedy(epsilon=0.4, warmup=1), losses, 3000))
    assert [counts[i] / 3000 for i in range(4)] == pytest.approx([0.1, 0.7, 0.1, 0.1], abs=0.025)
    decayed = play(EpsilonGreedy(epsilon=1, decay=0.1, warmup=1), losses, 300)
    assert updates(decayed[200:]) == {1: 100}


def test_halving_spends_its_share_on_doubling_rungs():
    # 8·r + 4·r + 2·2r = 16·r steps, and half of 320 is 160: r = 10.
    scheduler = SuccessiveHalving(horizon=320, search_share=0.5)
    counts = updates(play(scheduler, [0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1], 320))
    assert [counts[i] for i in range(8)] == [10, 10, 10, 10, 20, 20, 40, 200]


def test_halving_replaces_a_failure_and_gives_a_newcomer_its_chance():
    losses = [0.4, 0.3, 0.2, 0.1]
    scheduler = SuccessiveHalving(horizon=100)
    assert play(scheduler, losses, 100, 2)[-1].train == (2, 3)
    scheduler.retire(3)
    assert scheduler.plan().train == (1, 2)
    scheduler.add()
    assert carry_on(scheduler, [*losses, 0.05], 50)[-1] == ((2, 4), 4)


def test_halving_without_a_horizon_reopens_the_race():
    plans = play(SuccessiveHalving(), [0.4, 0.3, 0.2, 0.1], 2048)
    assert updates(plans[400:1024]).keys() == updates(plans[1700:]).keys() == {3}
    assert updates(plans[1024:1700]).keys() == {0, 1, 2, 3}


def test_d3rb_doubles_the_coefficient_of_a_bad_expert():
    # The gap 0.6 exceeds 1/√n at n = 3, so the potential 2√3 waits for the other's √n at n = 13.
    trained = [plan.train[0] for plan in play(D3RB(scale=0), [0.1, 0.7], 17)]
    assert trained == [0, 1] * 3 + [0] * 10 + [1]


def test_ed2rb_balances_regret():
    # The potentials are √n for the best and 0.5·n for the other: level at 400 and 40.
    counts = updates(play(ED2RB(scale=0), [0.1, 0.6], 440))
    assert counts == {0: 400, 1: 40}


def test_the_width_delays_suspicion():
    # Two widths √(ln(2·ln n / 0.01)/n) and 1/√n fall under the gap 0.5 at n = 157.
    plans = play(D3RB(), [0.1, 0.6], 400)
    assert updates(plans[:314]) == {0: 157, 1: 157}
    assert updates(plans[314:]) == {0: 86}


def test_dynamic_balancing_drops_an_expert_whose_bound_fails_and_takes_it_back():
    # R(n)/n = 1/√n stops explaining the gap 0.3 at n = 12.
    scheduler = DynamicBalancing(scale=0)
    assert updates(play(scheduler, [0.1, 0.4], 100)) == {0: 88, 1: 12}
    # Two bad updates lift the leader's mean to 0.118, past 0.4 − 1/√12.
    assert [plan.train[0] for plan in carry_on(scheduler, [0.9, 0.4], 3)] == [0, 0, 1]


def test_combucb1_follows_its_index():
    losses, counts = np.array([0.5, 0.2, 0.9, 0.3]), np.zeros(4)
    for played, plan in enumerate(play(CombUCB1(), losses.tolist(), 200, budget=2)):
        if played >= 2:
            index = losses - np.sqrt(1.5 * math.log(played) / counts)
            assert set(plan.train) == set(index.argsort()[:2])
        counts[list(plan.train)] += 1
    assert set(counts.argsort()[2:]) == {1, 3}


@pytest.mark.parametrize("budget", [1, 3])
@pytest.mark.parametrize("rule", [LimitedAdvice, HInf])
def test_loss_estimates_are_unbiased(rule, budget):
    losses = [0.2, 0.22, 0.24, 0.26, 0.28]
    play(scheduler := rule(rate=0.3), losses, 3000, budget)
    assert scheduler._state.losses / 3000 == pytest.approx(losses, rel=0.15)


@pytest.mark.parametrize(
    ("rule", "budget", "limit"),
    [
        (LimitedAdvice, 1, 2 * math.sqrt(6 * 2000 * math.log(6))),
        (LimitedAdvice, 3, 2 * math.sqrt(6 * 2000 * math.log(6) / 3)),
        (HInf, 1, 4 * math.sqrt(2000 * 6) + 1),
        (HInf, 3, 4 * math.sqrt(2000 * 2) + 1 + math.sqrt(2000 * math.log(3))),
    ],
)
def test_regret_is_within_the_proved_bound(rule, budget, limit):
    losses = [0.9, 0.9, 0.9, 0.9, 0.1, 0.9]  # Choosing at random would cost 1,333.
    assert sum(losses[plan.advisor] - 0.1 for plan in play(rule(), losses, 2000, budget)) < limit


def test_tsallis_shares_of_two_arms():
    # 1/(5/4)² + 1/(5/3)² = 1.
    shares = tsallis_shares(np.array([[5 / 4 + 7, 3.0], [5 / 3 + 7, np.inf]]))
    assert shares == pytest.approx(np.array([[0.64, 1], [0.36, 0]]), abs=1e-6)


def test_log_barrier_step_of_two_arms():
    # 1/(2 + 1.5 − λ) + 1/(2 − λ) = 1 at λ = 0.5.
    moved = log_barrier_step(np.full(2, 0.5), np.array([1.5, 0.0]), np.ones(2))
    assert moved == pytest.approx([1 / 3, 2 / 3])


def test_corral_first_step_with_smoothing():
    # The report is (0.5 + U/n)/2 = 0.375, over the chance 1/2; η = 2·√(2/2) makes that 1.5.
    (plan,) = play(scheduler := Corral(horizon=2, rate=2), [0.5, 0.5], 1, regret=0.25)
    assert scheduler._state.weights[plan.advisor] == pytest.approx(1 / 3)


def test_corral_raises_the_rate_of_a_starved_expert():
    play(scheduler := Corral(horizon=500, smoothing=False), [0.0, 1.0], 500)
    halvings = math.log(scheduler._state.boosts[1]) * math.log(500)
    assert scheduler._state.boosts[0] == 1
    assert halvings == pytest.approx(round(halvings))
    assert 2 <= halvings <= math.log2(500)


def test_exp3p_first_step():
    (plan,) = play(scheduler := Exp3P(horizon=100, smoothing=False), [0.25, 0.25], 1)
    optimism, unit = math.sqrt(math.log(2 / 0.05) / 200), math.sqrt(math.log(2) / 200)
    assert -scheduler._state.losses[1 - plan.advisor] == pytest.approx(2 * optimism)
    favoured = 1 / (1 + math.exp(-0.95 * unit * 2 * 0.75))
    expected = (1 - 2.1 * unit) * favoured + 1.05 * unit
    assert scheduler._shares()[plan.advisor] == pytest.approx(expected)


@pytest.mark.parametrize("budget", [1, 2])
@pytest.mark.parametrize("rule", [Corral, Exp3P])
def test_masters_settle_on_the_best(rule, budget):
    plans = play(rule(horizon=2000), [0.9, 0.9, 0.1, 0.9], 2000, budget)
    assert sum(plan.advisor == 2 for plan in plans[-400:]) > 0.7 * 400


def test_distinct_draws_keep_their_chances():
    chances = inclusion_chances(np.array([0.05, 0.6, 0.05, 0.25, 0.05]), 3)
    assert chances == pytest.approx([1 / 3, 1, 1 / 3, 1, 1 / 3])
    rng = np.random.default_rng(0)
    drawn = np.concatenate([draw_distinct(chances, 3, rng) for _ in range(2000)])
    assert np.bincount(drawn) / 2000 == pytest.approx(chances, abs=0.03)


def test_a_horizon_doubles_when_it_is_passed():
    assert [doubled_past(100, t) for t in (0, 99, 100, 199, 200)] == [100, 100, 200, 200, 400]
    assert [doubled_past(None, t) for t in (0, 1024)] == [1024, 2048]


@pytest.mark.parametrize("rule", [ED2RB, DynamicBalancing, LimitedAdvice, HInf, Corral, Exp3P])
def test_who_advises(rule):
    losses = [0.5, 0.3, 0.5, 0.5]
    assert all(plan.advisor in plan.train for plan in play(rule(), losses, 200))
    assert {plan.advisor for plan in play(rule(advise_from="pool"), losses, 400)[300:]} == {1}


@pytest.mark.parametrize("rule", [EpsilonGreedy, LimitedAdvice, HInf, Corral, Exp3P])
def test_the_seed_matters(rule):
    assert play(rule(seed=1), [0.5] * 3, 100) != play(rule(seed=2), [0.5] * 3, 100)


def test_recent_mean_weighs_late_updates_more():
    bound = RecentMean(power=1, scale=2)
    record = bound.new_record()
    for mean in (0.9, 0.6, 0.1):
        bound.update(record, Feedback(10, mean), 0.05)
    # The weights are 1/6, 2/6 and 3/6.
    variance, noise = (0.5**2 + 2 * 0.2**2 + 3 * 0.3**2) / 6, 14 / 36 / 10
    radius = 2 * math.sqrt((variance + noise) * noise)
    assert bound.interval(record, 3, 0.3, 0.05) == pytest.approx((0.3 - radius, 0.4, 0.4 + radius))


@pytest.mark.parametrize(
    ("rule", "name", "value"),
    [
        (EpsilonGreedy, "epsilon", 1.5),
        (EpsilonGreedy, "decay", -1),
        (EpsilonGreedy, "warmup", 0),
        (EpsilonGreedy, "seed", None),
        (SuccessiveHalving, "horizon", 1.5),
        (SuccessiveHalving, "reduction", 1),
        (SuccessiveHalving, "search_share", 2),
        (ED2RB, "min_coefficient", 0),
        (D3RB, "scale", -1),
        (DynamicBalancing, "regret_scale", 0),
        (CombUCB1, "advise_from", "leader"),
        (LimitedAdvice, "rate", math.nan),
        (Corral, "smoothing", "no"),
        (Exp3P, "exploration", 0),
        (RecentMean, "power", -1),
    ],
)
def test_bad_arguments_are_named(rule, name, value):
    with pytest.raises(ValueError, match=f"{name} must be .*{value}"):
        rule(**{name: value})


@pytest.mark.parametrize("size", [5, 200])
@pytest.mark.parametrize("count", [1, 4, 8, 20])
def test_the_lowest_are_those_of_a_stable_sort(size, count):
    scheduler, rng = RoundRobin(), np.random.default_rng(0)
    scheduler.start(size, 1)
    scheduler.retire(2)
    for chances in ([0.01, 0.02, 0.9, 0.07], [0, 0.01, 0.01, 0.98]):
        values = rng.choice([-np.inf, 0.0, 1.0, np.inf], size, p=chances)
        expected = [index for index in values.argsort(kind="stable") if index != 2]
        assert scheduler._lowest(values, count) == expected[:count]
