"""The bounds for scores in [0, 1]: known answers and coverage."""

import math

import numpy as np
import pytest

from mlcb_torch import MLCB
from mlcb_torch.bounds import Definition1, EmpiricalBernstein, Feedback, SelfNormalized, TighterG
from mlcb_torch.bounds.bernstein import stitched_boundary


def interval_after(bound, feedbacks, regret, delta):
    record = bound.new_record()
    for feedback in feedbacks:
        bound.update(record, feedback, delta)
    return bound.interval(record, len(feedbacks), regret, delta)


@pytest.mark.parametrize(
    ("floor", "span", "expected"), [(10, 3, 64.48755), (10, -1, 28.99389), (1, 1, 47.26083)]
)
def test_the_stitched_boundary_matches_published_values(floor, span, expected):
    assert stitched_boundary(100, 0.05, floor, span) == pytest.approx(expected, abs=1e-4)


# After 100 updates with mean 0.2 and U = 10. With δ = 70000·e⁻²⁰, ln(1/δ_n) is 20, so H = √0.4.
H = math.sqrt(0.4)
# With δ = 3·e⁻⁴, x is 4. Update 100 is in epoch 7, and 1 + 4·n·mean is 81.
RATE = (4 + math.log(56)) / 100
ABOVE = (18 * (6 + math.log(4 * 81)) + math.sqrt(648 * (1 + math.log(9)))) / 100


@pytest.mark.parametrize(
    ("bound", "delta", "below", "above"),
    [
        (Definition1(), 7e4 * math.exp(-20), H + 0.4 / 3, H),
        (Definition1(0.3), 7e4 * math.exp(-20), 0.3 * (H + 0.4 / 3), 0.3 * H),
        (TighterG(), 7e4 * math.exp(-20), math.sqrt(0.4 * (0.2 + H)) + 0.4 / 3, H),
        (SelfNormalized(), 3 * math.exp(-4), 2 * math.sqrt(0.2 * RATE) + 2 * RATE / 3, ABOVE),
    ],
)
def test_the_papers_bounds_by_hand(bound, delta, below, above):
    interval = interval_after(bound, [Feedback(32, 0.1), Feedback(1, 0.3)] * 50, 10, delta)
    assert interval == pytest.approx((0.2 - 0.1 - below, 0.2, 0.2 + above))


def test_empirical_bernstein_by_hand():
    # V = 200·(0.16 + 0.3²) + 200·(0.25 + 0) = 100, and each side's level is 0.05.
    feedbacks = [Feedback(200, 0.2, 0.16), Feedback(200, 0.2, 0.25)]
    radius = 47.26083 / 400
    interval = interval_after(EmpiricalBernstein(), feedbacks, None, 0.15)
    assert interval == pytest.approx((0.2 - radius - math.sqrt(2) / 2, 0.2, 0.2 + radius))


def miss_rates(bound, rows, runs=60, updates=200, best=0.3):
    """How often a learner's LCB is ever over L*, and its UCB ever under its mean expected loss."""
    rng = np.random.default_rng(0)
    expected = best + 0.05 / np.sqrt(np.arange(1, updates + 1))
    regrets = np.cumsum(expected - best).tolist()
    too_high = too_low = 0
    for means in rng.binomial(rows, expected, (runs, updates)) / rows:
        record, lcbs, margins = bound.new_record(), [], []
        for n, (mean, regret) in enumerate(zip(means.tolist(), regrets, strict=True), 1):
            bound.update(record, Feedback(rows, mean, mean * (1 - mean)), 0.1)
            lcb, _, ucb = bound.interval(record, n, regret, 0.1)
            lcbs.append(lcb)
            margins.append(ucb - best - regret / n)
        too_high += max(lcbs) > best
        too_low += min(margins) < 0
    return too_high / runs, too_low / runs


@pytest.mark.parametrize(
    ("kind", "rows", "narrowed"),
    [
        (Definition1, 1, 0.1),
        (TighterG, 1, 0.1),
        (SelfNormalized, 1, 0.02),
        (EmpiricalBernstein, 1, 0.1),
        (EmpiricalBernstein, 32, 0.2),
    ],
)
def test_a_bound_covers_and_stops_covering_when_narrowed(kind, rows, narrowed):
    assert sum(miss_rates(kind(), rows)) <= 0.1
    assert min(miss_rates(kind(narrowed), rows)) > 0.1


def test_the_paper_advises_from_those_in_training_and_the_guaranteed_form_from_the_pool():
    outside = {}
    for form in (MLCB.paper, MLCB.guaranteed):
        scheduler, outside[form.__name__] = form(), 0
        scheduler.start(4, 2)
        for _ in range(100):
            train, advisor = scheduler.plan()
            bounds = [scheduler.interval(index) for index in range(4)]
            assert set(train) == set(sorted(range(4), key=lambda i: bounds[i].lcb)[:2])
            eligible = train if form == MLCB.paper else range(4)
            assert advisor == min(eligible, key=lambda i: bounds[i].ucb)
            outside[form.__name__] += advisor not in train
            scheduler.observe({i: Feedback(32, 0.2 + 0.1 * i, 0.1) for i in train}, 0.2)
    assert outside["paper"] == 0 < outside["guaranteed"]


def test_delta_stays_honest_as_experts_come_and_go():
    scheduler = MLCB.paper(delta=0.1)
    scheduler.start(4, 1)
    largest = [2 * scheduler.regret_delta(index) for index in range(4)]
    scheduler.observe({0: Feedback(1, 0.5)}, 0.5)
    before = scheduler.interval(0)
    for index in range(4, 200):
        scheduler.add()
        largest.append(2 * scheduler.regret_delta(index))
        scheduler.retire(index)
    assert sum(largest) <= 0.1 * (1 + 1 / 4)
    assert sum(2 * scheduler.regret_delta(index) for index in range(200)) <= 0.1
    assert scheduler.interval(0).ucb > before.ucb
