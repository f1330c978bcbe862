"""The default rule: known answers, the pools that it must get right, and what its traces say."""

import math

import numpy as np
import pytest
from scheduler_toys import Race, learner

from mlcb_torch.bounds import CurveForecast, Feedback, _curve

DELTA = 0.05


def record_of(feedbacks, advice=None):
    bound = CurveForecast()
    record = bound.new_record()
    for feedback in feedbacks:
        if advice is not None:
            bound.compare_advice(record, feedback, advice)
        bound.update(record, feedback, DELTA)
    return record


def interval_of(record, regret=None, delta=DELTA):
    return CurveForecast().interval(record, int(record["updates"]), regret, delta)


def power_law(power, updates):
    return [Feedback(1000, 2 * (n + 0.25) ** -power) for n in range(1, updates + 1)]


def test_the_look_ahead_is_that_of_the_simulated_process():
    """The slope is an Ornstein-Uhlenbeck process about the trend, and the level its integral."""
    prior, rng = CurveForecast.prior, np.random.default_rng(0)
    record = record_of(power_law(0.4, 5))
    covariance, noise, room = record["covariance"], record["noise"], record["room"]
    matrix = [[record["level_variance"], covariance], [covariance, record["slope_variance"]]]
    start = [record["level"], record["slope"]]
    level, slope = rng.multivariate_normal(start, noise * np.array(matrix), 20_000).T
    step = math.log(105.25 / 5.25) / 300
    for _ in range(300):
        level = level + slope * step
        shake = prior.spread * math.sqrt(2 * prior.reversion * step) * rng.normal(size=len(slope))
        slope = slope - prior.reversion * (slope + prior.trend * room) * step + shake * room
    simulated = level.mean(), slope.mean(), *np.cov(level, slope)[np.triu_indices(2)] / noise
    assert _curve.ahead(record, prior, 100) == pytest.approx(simulated, rel=0.06)


@pytest.mark.parametrize("power", [0.0, 0.2, 0.6])
def test_the_filter_finds_a_power_laws_level_and_slope(power):
    scores = power_law(power, 500)
    record = record_of(scores)
    assert interval_of(record).mean == pytest.approx(scores[-1].mean, rel=0.01)
    # The prior draws the slope a little towards its trend.
    assert record["slope"] == pytest.approx(-power * scores[-1].mean, rel=0.2, abs=1e-3)
    assert _curve.level_at(record, 64) == pytest.approx(scores[63].mean, rel=0.02)


def test_the_level_leaves_a_plateau_behind():
    record = record_of([Feedback(64, 0.5, 0.25)] * 600 + [Feedback(64, 0.05, 0.0475)] * 400)
    assert interval_of(record).mean < 0.07


def test_advice_that_beats_the_training_pass_gets_the_credit_as_evidence_grows():
    def present(updates, advice):
        scores = [Feedback(32, 0.2, 0.16)] * updates
        return interval_of(record_of(scores, advice)).mean / interval_of(record_of(scores)).mean

    assert 1 > present(12, 0.15) > 0.9
    assert present(3000, 0.15) == pytest.approx(0.75, abs=0.02)
    assert present(3000, 0.25) == 1


def test_a_smaller_delta_widens_the_interval():
    record = record_of(power_law(0.2, 20))
    usual, wide = interval_of(record), interval_of(record, delta=DELTA**4)
    assert wide.lcb < usual.lcb < usual.mean == wide.mean
    assert wide.ucb - wide.mean == pytest.approx(2 * (usual.ucb - usual.mean))


@pytest.mark.parametrize(("budget", "kept"), [(2, 1), (3, 1), (4, 2)])
def test_the_leaders_keep_half_of_the_slots(budget, kept):
    race = Race([learner(0.05 * i, 5) for i in range(12)], budget).run(12 // budget)
    assert race.updates == [1] * 12
    for _ in range(200):
        ranking, (train, advisor) = race.scheduler.ranking(), race.scheduler.plan()
        assert advisor == ranking[0]
        assert set(ranking[:kept]) <= set(train)
        race.run(1)


def test_one_of_many_near_ties_is_trained_throughout():
    race = Race([lambda n: 0.2 + 0.3 / (1 + n) ** 0.3] * 12, 2, rows=128).run(1500)
    assert race.updates[race.advisors[-1]] > 1300


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("budget", [1, 2])
def test_a_slow_starter_wins(budget, seed):
    race = Race([learner(0.2, 2)] * 4 + [learner(0.03, 40)], budget, seed=seed).run(1500)
    assert set(race.advisors[-300:]) == {4}


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_is_outlasted_with_one_slot(seed):
    curves = [lambda n, i=i: 0.2 + 0.01 * i + 1 / (n + 5) for i in range(5)]
    curves.append(lambda n: 0.5 if n < 200 else 0.05)
    assert Race(curves, 1, seed=seed).run(3000).advisors[-1] == 5


def test_patience_outlasts_a_longer_plateau():
    def winner(patience):
        curves = [lambda n: 0.1 + 0.5 / (1 + n) ** 0.4] * 7 + [lambda n: 0.5 if n < 300 else 0.02]
        return Race(curves, 2, bound=CurveForecast(patience)).run(2000).advisors[-1]

    assert winner(1) != 7 == winner(4)


def test_poor_experts_get_little_until_the_leader_has_stalled():
    def leaders_share(curve):
        return Race([lambda n: 0.9] * 15 + [curve], 1).run(3000).updates[-1] / 3000

    assert leaders_share(lambda n: 0.6 / (1 + n) ** 0.3) > 0.85 > leaders_share(lambda n: 0.1) > 0.2


def test_lucky_guesses_are_soon_found_out():
    race = Race([learner(0.1, 2)] + [lambda n: 0.5] * 30, 2, rows=1).run(2000)
    assert race.advisors[-1000:].count(0) > 950


def test_a_leader_that_diverges_is_dropped():
    race = Race([lambda n: 0.1 if n < 500 else 0.9, lambda n: 0.15], 2).run(600)
    assert race.advisors[499] == 0
    assert set(race.advisors[530:]) == {1}


@pytest.mark.parametrize("budget", [1, 2])
def test_a_latecomer_catches_up_with_mature_experts(budget):
    race = Race([learner(0.15, 2)] * 4, budget).run(1000)
    race.add(learner(0.05, 30))
    assert race.run(1000).advisors[-1] == 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_arms_that_state_a_bound_are_told_apart_from_single_outcomes(seed):
    arms = [lambda n, loss=loss: loss for loss in (0.45, 0.4, 0.3, 0.5, 0.55, 0.45)]
    race = Race(arms, 1, rows=1, seed=seed).run(4000, [lambda n: 0.0] * 6)
    assert race.advisors[-1000:].count(2) > 950
    assert race.updates[2] > 2500


def test_a_stated_regret_bound_sets_the_patience():
    def updates(scale):
        regrets = [lambda n: scale * math.sqrt(n), lambda n: 0.0]
        return Race([lambda n: 0.5, lambda n: 0.1], 1).run(1000, regrets).updates[0]

    # 0.5 − 8/√n reaches 0.1 at n = 400, and the advisor's LCB lies somewhat under 0.1.
    assert updates(0) < 50 < 330 < updates(8) < 420


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("budget", [1, 2])
def test_the_smallest_model_wins_when_it_is_the_best(budget, seed):
    curves = [learner(0.2, 5)] * 5 + [learner(0.12, 5)]
    race = Race(curves, budget, seed=seed, sizes=[10**6] * 5 + [10]).run(2000)
    assert set(race.advisors[-300:]) == {5}


def test_of_two_that_look_alike_the_larger_is_tried_for_longer():
    race = Race([learner(0.1, 2), lambda n: 0.5, lambda n: 0.5], 2, sizes=[100, 10, 1000]).run(100)
    assert race.updates[2] > 1.5 * race.updates[1]


def test_the_order_of_the_pool_does_not_change_what_sizes_promise():
    def bounds(sizes):
        race = Race([lambda n: 0.5] * 4, 1, sizes=sizes)
        race._scores = lambda index: Feedback(32, 0.5, 0.25)
        race.run(4)
        return {size: race.scheduler.interval(index) for index, size in enumerate(sizes)}

    rising, falling = bounds([10, 100, 1000, 1300]), bounds([1300, 1000, 100, 10])
    for each in (rising, falling):
        assert each[1300].lcb < each[1000].lcb < each[100].lcb < each[10].lcb
    assert [each.ucb for each in rising.values()] == pytest.approx(
        [falling[size].ucb for size in rising], rel=0.01
    )


def test_one_poor_batch_writes_nobody_off():
    race = Race([lambda n: 0.5 / (1 + n) ** 0.5, lambda n: 0.9], 1).run(400)
    assert 4 <= race.updates[1] < 40


@pytest.mark.parametrize(
    "options",
    [{"sizes": [0] * 4}, {"sizes": [1, 10, 100, 1000], "bound": CurveForecast(use_sizes=False)}],
)
def test_unknown_and_unwanted_sizes_change_nothing(options):
    curves = [learner(0.05 * i, 5) for i in range(1, 5)]
    blind, told = Race(curves, 2).run(300), Race(curves, 2, **options).run(300)
    assert told.updates == blind.updates
    assert told.scheduler.interval(0) == blind.scheduler.interval(0)


def test_an_expert_that_is_not_scored_keeps_its_mean_whoever_advises():
    curves = [lambda n: 0.1 if n < 300 else 0.8, learner(0.3, 5), lambda n: 0.9, lambda n: 0.6]
    race = Race(curves, 1, sizes=[10, 1000, 100, 10]).run(50)
    for _ in range(1000):
        before = [race.scheduler.interval(i).mean for i in range(4)]
        for i in set(range(4)) - set(race.run(1).trained[-1]):
            assert race.scheduler.interval(i).mean == before[i]
    assert len(set(race.advisors[50:])) > 1


def test_a_model_that_cannot_learn_is_not_flattered():
    race = Race([learner(0.05, 20), lambda n: 0.6], 1).run(2000)
    low, value, high = race.scheduler.forecast(1)
    assert value > 0.5
    assert low < 0.6 < high
    assert race.scheduler.rivals() == []


def leaves_a_plateau(at, floor, pace):
    return lambda n: 0.5 if n < at else floor + (0.5 - floor) / (1 + (n - at) / pace)


def test_a_rival_is_tried_for_as_long_as_it_keeps_up_with_the_leaders_past():
    winners = []
    for seed in range(5):
        race = Race([leaves_a_plateau(25, 0.15, 30)], 1, seed=seed).run(200)
        race.add(leaves_a_plateau(25, 0.02, 10))
        assert race.run(2).scheduler.rivals() == [1]
        assert race.scheduler.forecast(1).low < race.scheduler.forecast(0).value
        winners.append(race.run(200).advisors[-1])
    assert winners.count(1) >= 4


def test_a_guesser_is_not_thought_to_beat_the_best():
    race = Race([learner(0.1, 5), learner(0.15, 5), lambda n: 0.9], 2).run(2000)
    assert race.scheduler.interval(2).lcb > 0.1
    assert race.scheduler.forecast(2).low > race.scheduler.forecast(0).high


def test_the_band_narrows_with_the_updates_made():
    race = Race([learner(0.1, 5), learner(0.4, 5), learner(0.5, 5)], 1).run(300)
    leader, other = race.scheduler.forecast(0), race.scheduler.forecast(2)
    assert leader.value == pytest.approx(learner(0.1, 5)(300), rel=0.15)
    assert leader.high / leader.low < other.high / other.low


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="patience"):
        CurveForecast(patience=-1)
    with pytest.raises(TypeError, match="use_sizes must be True or False"):
        CurveForecast(use_sizes="no")
