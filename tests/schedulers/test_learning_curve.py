"""The rule of version 0.1: known answers, and the pools that it must get right."""

import json
import math
from functools import partial

import numpy as np
import pytest
import scheduler_toys
from cli_toys import FIXTURES
from scheduler_toys import learner

from mlcb_torch import MLCB
from mlcb_torch.bounds import Feedback, LearningCurve

ONE_ERROR = math.exp(-6)
Race = partial(scheduler_toys.Race, bound=LearningCurve())


def record_of(bound, feedbacks):
    record = bound.new_record()
    for feedback in feedbacks:
        bound.update(record, feedback, ONE_ERROR)
    return record


def test_the_interval_by_hand():
    # The recent mean is (0.5 + 2·0.2)/3 = 0.3 and the lifetime's is 0.35. The recent mean's noise
    # is (1/9 + 4/9)/5 = 1/9, and the scores are 0 or 1.
    bound = LearningCurve()
    record = record_of(bound, [Feedback(5, 0.5, 0.25), Feedback(5, 0.2, 0.16)])
    record.update(rounds=32, fair=16, spare=3)
    radius = math.sqrt((0.21 + 4 / 9) / 9)
    error, waiting = radius / 0.3, 16 / 2**2
    # Its progress of 0.35/0.3 − 1 is over the cap.
    unproven, progress = waiting / 2 + 0.75 / math.sqrt(2), 0.1 * (8 + 2 * math.log(16))
    lcb = 0.3 * math.exp(-error / 2 - unproven - progress) / 2
    assert bound.interval(record, 2, None, ONE_ERROR) == pytest.approx((lcb, 0.3, 0.3 + radius))
    assert bound.interval(record, 2, 0.5, ONE_ERROR).lcb == pytest.approx(
        0.3 * math.exp(-error - waiting) - 0.25
    )
    assert bound.interval(record, 2, None, ONE_ERROR**4).ucb == pytest.approx(0.3 + 2 * radius)

    bound.note_size(record, size=100, advisors_size=400, largest=1600)
    lcb = 0.3 * math.exp(-error / 2 - unproven / 4 - progress) / 2
    ucb = 0.3 + radius * (1 + math.log(4))
    assert bound.interval(record, 2, None, ONE_ERROR) == pytest.approx((lcb, 0.3, ucb))


def test_progress_under_the_cap_counts_in_full():
    bound = LearningCurve()
    record = record_of(bound, [Feedback(5, 0.23), Feedback(5, 0.2)])
    falling, flat = (bound.interval(r, 2, None, 0.05) for r in (record, record | {"progress": 0}))
    assert falling.lcb / flat.lcb == pytest.approx(math.exp(-8 * (0.215 / 0.21 - 1)))


def test_a_batch_counts_by_its_examples():
    record = record_of(LearningCurve(), [Feedback(98, 0.0), Feedback(1, 1.0)])
    assert LearningCurve().interval(record, 2, None, 0.05).mean == pytest.approx(0.02)


def test_the_mean_leaves_a_plateau_behind():
    scores = [Feedback(64, 0.5, 0.25)] * 600 + [Feedback(64, 0.05, 0.0475)] * 400
    record = record_of(LearningCurve(), scores)
    assert LearningCurve().interval(record, 1000, None, 0.05).mean < 0.07


@pytest.mark.parametrize("rows", [1, 128])
@pytest.mark.parametrize(("budget", "kept"), [(1, 0), (2, 1), (3, 1), (4, 2)])
def test_the_leaders_keep_half_of_the_slots_and_the_lowest_lcbs_get_the_rest(rows, budget, kept):
    race = Race([learner(0.05 * i, 5) for i in range(12)], budget, rows).run(12 // budget)
    assert race.updates == [1] * 12
    for _ in range(200):
        lcbs, means, ucbs = np.array([race.scheduler.interval(i) for i in range(12)]).T
        assert (lcbs <= means).all()
        assert (means <= ucbs).all()
        wanted = dict.fromkeys([*ucbs.argsort(kind="stable")[:kept], *lcbs.argsort(kind="stable")])
        assert race.scheduler.plan() == (tuple(sorted(list(wanted)[:budget])), ucbs.argmin())
        race.run(1)


def test_one_of_many_near_ties_is_trained_throughout():
    race = Race([lambda n: 0.2 + 0.3 / (1 + n) ** 0.3] * 12, 2, rows=128).run(1500)
    assert race.updates[race.advisors[-1]] > 1300


@pytest.mark.parametrize("other", [2.0**-14, 2.0**10])
def test_the_scores_unit_does_not_matter(other):
    curves = [learner(0.1, 20), learner(0.2, 2), learner(0.3, 5)]
    large, small = (Race(curves, 1, unit=unit).run(400) for unit in (1.0, other))
    assert (large.updates, large.advisors) == (small.updates, small.advisors)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("budget", [1, 2])
def test_a_slow_starter_wins(budget, seed):
    race = Race([learner(0.2, 2)] * 4 + [learner(0.03, 40)], budget, seed=seed).run(1500)
    assert set(race.advisors[-300:]) == {4}


def test_spare_slots_outlast_a_plateau_and_patience_outlasts_a_longer_one():
    def winner(plateau, **options):
        curves = [learner(0.15, 2)] * 3 + [lambda n: 0.5 if n < plateau else 0.02]
        return Race(curves, 2, **options).run(2000).advisors[-1]

    assert winner(150) == 3
    assert winner(400) != 3
    assert winner(400, bound=LearningCurve(patience=3)) == 3


def test_poor_experts_get_little_until_the_leader_has_stalled():
    def leaders_share(curve):
        return Race([lambda n: 0.9] * 15 + [curve], 1).run(3000).updates[-1] / 3000

    learning, stalled = (
        leaders_share(lambda n: 0.6 / (1 + n) ** 0.3),
        leaders_share(lambda n: 0.1),
    )
    assert learning > 0.85 > stalled > 0.5


def test_lucky_guesses_are_soon_found_out():
    race = Race([learner(0.1, 2)] + [lambda n: 0.5] * 30, 2, rows=1).run(2000)
    assert race.advisors[-1000:].count(0) > 980


def test_a_leader_that_diverges_is_dropped():
    race = Race([lambda n: 0.1 if n < 500 else 0.9, lambda n: 0.15], 2).run(600)
    assert race.advisors[499] == 0
    assert set(race.advisors[530:]) == {1}


@pytest.mark.parametrize("budget", [1, 2])
def test_a_latecomer_catches_up_with_mature_experts(budget):
    race = Race([learner(0.15, 2)] * 4, budget).run(1000)
    race.add(learner(0.05, 30))
    assert race.run(1000).advisors[-1] == 4


def test_a_stated_regret_bound_sets_the_patience():
    def updates(scale):
        regrets = [lambda n: scale * math.sqrt(n), lambda n: 0.0]
        return Race([lambda n: 0.5, lambda n: 0.1], 1).run(1000, regrets).updates[0]

    # 0.5 − 8/√n reaches 0.1 at n = 400.
    assert updates(0) < 50 < 380 < updates(8) < 480


def test_a_large_models_plateau_is_outlasted_at_the_cost_of_the_small_ones():
    curves = [learner(0.15, 2), learner(0.2, 2), learner(0.2, 2)]
    curves.append(lambda n: 0.5 if n < 500 else 0.02)
    blind, told = (Race(curves, 2, sizes=s).run(2000) for s in ((), (100, 10, 10, 1000)))
    assert (blind.advisors[-1], told.advisors[-1]) == (0, 3)
    assert sum(told.updates[1:3]) < 0.75 * sum(blind.updates[1:3])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("budget", [1, 2])
def test_the_smallest_model_wins_when_it_is_the_best(budget, seed):
    curves = [learner(0.2, 5)] * 5 + [learner(0.12, 5)]
    race = Race(curves, budget, seed=seed, sizes=[10**6] * 5 + [10]).run(1500)
    assert set(race.advisors[-300:]) == {5}


@pytest.mark.parametrize(
    "options",
    [
        {"sizes": [70] * 4},
        {"sizes": [0] * 4},
        {"sizes": [1, 10, 100, 1000], "bound": LearningCurve(use_sizes=False)},
    ],
)
def test_equal_unknown_and_unwanted_sizes_change_nothing(options):
    curves = [learner(0.05 * i, 5) for i in range(1, 5)]
    blind, told = Race(curves, 2).run(300), Race(curves, 2, **options).run(300)
    assert told.updates == blind.updates
    assert told.scheduler.interval(0) == blind.scheduler.interval(0)


def test_a_retired_giant_no_longer_widens_the_others_bounds():
    race = Race([lambda n: 0.3] * 3, 3, sizes=[10, 10, 10**6]).run(200)

    def radius():
        _, mean, ucb = race.scheduler.interval(0)
        return ucb - mean

    before = radius()
    race.scheduler.retire(2)
    race.run(1)
    assert before / radius() == pytest.approx(3, rel=0.02)


def test_a_run_saved_in_format_1_goes_on_under_the_rule_that_it_began_with():
    """The release of format 1 wrote the fixture. It is never to be made anew."""
    saved = json.loads((FIXTURES / "default_rule_format_1.json").read_text())
    curves = [learner(0.04 * i, 30 / i) for i in range(1, 7)]
    race = scheduler_toys.Race(curves, 2, sizes=[1, 9, 5, 70, 3, 20])
    race.updates, race.rng = saved["updates"], np.random.RandomState(0)
    race.scheduler.load_state_dict(saved["state"])
    race.run(100)
    state, race.scheduler = race.scheduler.state_dict(), MLCB()
    race.scheduler.start(6, 2)
    race.scheduler.load_state_dict(state)
    race.run(200)
    assert race.updates == saved["updates 300 rounds later"]
    intervals = np.array([race.scheduler.interval(i) for i in range(6)])
    assert intervals == pytest.approx(np.array(saved["intervals 300 rounds later"]), rel=1e-9)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="patience"):
        LearningCurve(patience=-1)
    with pytest.raises(TypeError, match="use_sizes must be True or False"):
        LearningCurve(use_sizes="no")
