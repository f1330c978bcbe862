"""The default rule and drift mode on scores of any sign, scale and tail."""

import math

import numpy as np
import pytest
from scheduler_toys import Race, learner

from mlcb_torch.bounds import Feedback
from mlcb_torch.schedulers import MLCB, Drift

pytestmark = pytest.mark.parametrize("rule", [MLCB, Drift])


BOTH = [0, 1]


def play(scheduler, scores, rounds, first=0):
    """`scores(round)` has every expert's scores on the batch. Returns each round's advisor."""
    advisors = []
    for now in range(first, first + rounds):
        (train, advisor), batch = scheduler.plan(), scores(now)
        told = (advisor, *scheduler.contenders())
        seen = {
            i: Feedback(len(batch[i]), batch[i].mean().item(), batch[i].var().item())
            for i in {*train, *told}
        }
        scheduler.tell_contenders({i: seen[i] for i in told})
        scheduler.observe({i: seen[i] for i in train}, seen[advisor].mean)
        advisors.append(advisor)
    return advisors


def started(rule, experts, budget):
    scheduler = rule()
    scheduler.start(experts, budget)
    return scheduler


def squared_errors(rng, biases, noise=0.3, rows=32):
    return (np.array(biases)[:, None] + noise * rng.normal(size=rows)) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_scaling_or_shifting_a_score_changes_no_choice(rule, seed):
    rng = np.random.default_rng(seed)
    curves = [learner(rng.uniform(0.05, 0.4), rng.uniform(1, 40)) for _ in range(5)]
    unit = 10 ** rng.uniform(-30, 30)
    offset = unit * rng.choice([-1, 1]) * 10 ** rng.uniform(0, 3)
    options = {
        "rule": rule,
        "seed": seed,
        "compares": True,
        "sizes": rng.integers(1, 99, 5).tolist(),
    }
    plain = Race(curves, 1 + seed % 3, **options).run(520)
    moved = Race(curves, 1 + seed % 3, unit=unit, offset=offset, **options).run(520)
    assert (moved.trained, moved.advisors) == (plain.trained, plain.advisors)
    assert moved.scheduler.rivals() == plain.scheduler.rivals()
    for index in range(5):
        for ask in ("interval", "forecast"):
            shown = np.subtract(getattr(moved.scheduler, ask)(index), offset) / unit
            assert shown == pytest.approx(getattr(plain.scheduler, ask)(index), abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_wild_scores_give_ordered_finite_bounds(rule, seed):
    rng, scheduler = np.random.default_rng(seed), started(rule, 3, 1 + seed % 2)
    values = [0, 0, 1e-300, -1e-9, 0.5, -1, 1e30, -1e200, 1.7e308][: rng.integers(3, 10)]

    def wild():
        variance = float(rng.choice([0, 1e-300, 1, math.inf]))
        return Feedback(int(rng.choice([1, 7, 10**6])), float(rng.choice(values)), variance)

    for _ in range(150):
        train, advisor = scheduler.plan()
        scheduler.tell_contenders({i: wild() for i in (advisor, *scheduler.contenders())})
        scheduler.observe({i: wild() for i in train}, wild().mean)
        for index in train:
            for low, middle, high in (scheduler.interval(index), scheduler.forecast(index)):
                assert -math.inf < low <= middle <= high < math.inf


@pytest.mark.parametrize("budget", [1, 2])
@pytest.mark.parametrize(
    ("outlier", "when", "whom"),
    [
        (1e90, 0, BOTH),
        (-1e6, 0, BOTH),
        (1e6, 1, BOTH),
        (1e90, 100, BOTH),
        (-1e6, 100, [0]),
        (1e6, 100, [1]),
    ],
)
def test_one_score_delays_a_change_of_leader_by_a_few_rounds(rule, budget, outlier, when, whom):
    rng, scheduler = np.random.default_rng(0), started(rule, 2, budget)

    def scores(now):
        batch = squared_errors(rng, [0 if now <= 100 else 2, 0.4])
        batch[whom, 0] += outlier * (now == when)
        return batch

    advisors = play(scheduler, scores, 150)
    assert set(advisors[80:100]) == {0}
    assert set(advisors[120:]) == {1}
    assert scheduler.interval(1).mean == pytest.approx(0.25, rel=0.3)
    assert scheduler.interval(0).mean > 1.5


@pytest.mark.parametrize("budget", [1, 2])
def test_mistyped_targets_do_not_decide_the_winner(rule, budget):
    rng, scheduler = np.random.default_rng(0), started(rule, 2, budget)

    def scores(now):
        errors = np.array([[0.0], [0.3]]) + 0.3 * rng.normal(size=32)
        errors[:, 0] -= 9999 * (now % 100 == 20)  # It favours the worse, by 190 on the batch.
        return errors**2

    assert play(scheduler, scores, 600)[100:].count(0) > 490


@pytest.mark.parametrize(("rows", "chance"), [(32, 0.002), (32, 0.02), (1, 0.03)])
def test_a_model_that_is_often_far_off_loses(rule, rows, chance):
    rng, scheduler = np.random.default_rng(0), started(rule, 2, 2)

    def scores(now):
        batch = squared_errors(rng, [0, 0.5], rows=rows)
        batch[0] += 3 / chance * (rng.random(rows) < chance)
        return batch

    assert play(scheduler, scores, 1000)[400:].count(1) > 540


def test_the_shown_loss_follows_one_that_starts_high(rule):
    rng, scheduler = np.random.default_rng(0), started(rule, 1, 1)
    play(scheduler, lambda now: squared_errors(rng, [1000 * 0.8**now]), 200)
    assert scheduler.interval(0).mean == pytest.approx(0.09, rel=0.2)


def test_rare_errors_count_in_full(rule):
    race = Race([lambda n: 0.01], 1, rows=1, rule=rule).run(1000)
    shown = [race.run(100).scheduler.interval(0).mean for _ in range(40)]
    assert np.mean(shown) == pytest.approx(0.01, rel=0.35)


@pytest.mark.parametrize("budget", [1, 2])
def test_the_best_serves_when_batches_differ_more_than_experts(rule, budget):
    shares = []
    for seed in range(2):
        rng, biases = np.random.default_rng(seed), [0.4, 0.35, 0.3, 0.25, 0.2, 0]
        noise = rng.uniform(0.3, 1.5, 800).repeat(25)

        def scores(now, rng=rng, biases=biases, noise=noise):
            return squared_errors(rng, biases, noise[now])

        shares.append(play(started(rule, 6, budget), scores, 800)[300:].count(5) / 500)
    assert np.mean(shares) > 0.85
