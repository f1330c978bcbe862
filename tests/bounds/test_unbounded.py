"""The bounds for unbounded scores: known answers, coverage, and use with networks."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from mlcb_torch import MLCB, Selector, TorchExpert, losses
from mlcb_torch.bounds import Feedback, HeavyTailed, SubGaussian
from mlcb_torch.scores import AbsoluteError


def intervals(bound, means, rows=1, regrets=None, delta=0.1):
    record, found = bound.new_record(), []
    for n, mean in enumerate(means, 1):
        bound.update(record, Feedback(rows, mean), delta)
        found.append(bound.interval(record, n, regrets and regrets[n - 1], delta))
    return np.array(found)


def test_sub_gaussian_by_hand():
    # V = 90/4 and ρ = 10/4, so the boundary is σ·√(25·(ln 10 + 2·ln(3/δ))).
    radius = 2 * math.sqrt(25 * (math.log(10) + 8)) / 90
    found = intervals(SubGaussian(2), [-7, 1] * 45, 4, [9] * 90, 3 * math.exp(-4))[-1]
    assert found == pytest.approx((-3 - radius - 0.1, -3, -3 + radius))


def test_heavy_tailed_by_hand():
    # The level is ln(6/δ) = 9, so scores are clipped at √(36/9) = 2 and the bias is 36/(4·2).
    radius = 4.5 + math.sqrt(2 * 36 * 9) + 2 * 9 / 3
    found = intervals(HeavyTailed(36), [-1e9], 1, [0.5], 6 * math.exp(-9))[-1]
    assert found == pytest.approx((-2 - radius - 0.5, -2, -2 + radius))


@pytest.mark.parametrize("order", [1.25, 1.5, 2.0])
def test_the_heavy_tailed_radius_shrinks_at_its_rate(order):
    ucb = intervals(HeavyTailed(1, order), [0.0] * 4000)[:, 2]
    levels = math.log(30 * 4000**2) / math.log(30 * 400**2)
    assert ucb[3999] / ucb[399] == pytest.approx((levels / 10) ** (1 - 1 / order), rel=0.03)


def gaussian(rng, shape):
    return rng.normal(0, 2, shape)


def pareto(rng, shape):
    """Skewed, centred and of infinite variance. With a mean up to 0.2, E|x|^1.5 is under 4."""
    return rng.pareto(1.9, shape) - 1 / 0.9


@pytest.mark.parametrize(
    ("make", "noise", "rows", "narrowed"),
    [
        (lambda scale: SubGaussian(2, scale), gaussian, 1, 0.3),
        (lambda scale: SubGaussian(2, scale), gaussian, 16, 0.3),
        (lambda scale: HeavyTailed(4.04, 2, scale), gaussian, 1, 0.05),
        (lambda scale: HeavyTailed(4, 1.5, scale), pareto, 1, 0.01),
    ],
)
def test_a_bound_covers_and_stops_covering_when_narrowed(make, noise, rows, narrowed):
    expected = 0.1 + 0.1 / np.sqrt(np.arange(1, 201))
    regrets, advice = np.cumsum(expected - 0.1).tolist(), np.cumsum(expected) / np.arange(1, 201)
    runs = (expected + noise(np.random.default_rng(0), (50, 200, rows)).mean(axis=2)).tolist()

    def miss_rates(scale):
        found = np.array([intervals(make(scale), run, rows, regrets) for run in runs])
        return (found[..., 0] > 0.1).any(axis=1).mean(), (found[..., 2] < advice).any(axis=1).mean()

    assert sum(miss_rates(1.0)) <= 0.1
    assert min(miss_rates(narrowed)) > 0.1


@pytest.mark.parametrize(
    ("small", "large"),
    [(SubGaussian(1), SubGaussian(100)), (HeavyTailed(2, 1.5), HeavyTailed(2000, 1.5))],
)
def test_the_unit_of_the_scores_does_not_matter(small, large):
    scores = np.random.default_rng(0).standard_t(2, 50)
    assert intervals(large, 100 * scores) == pytest.approx(100 * intervals(small, scores))


def test_a_moment_that_is_far_too_low_is_reported():
    with pytest.warns(UserWarning, match="Raise moment"):
        intervals(HeavyTailed(1), [50.0] * 200)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (SubGaussian, "sigma", 0),
        (SubGaussian, "scale", -1),
        (HeavyTailed, "moment", math.inf),
        (HeavyTailed, "order", 1),
        (HeavyTailed, "order", 3),
    ],
)
def test_a_bad_setting_is_named(kind, name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        kind(**{name: value})


@pytest.mark.parametrize("bound", [SubGaussian(3), HeavyTailed(25, scale=0.3)])
def test_networks_are_selected_by_an_unclipped_score(bound):
    torch.manual_seed(0)
    pool = {}
    for name, lr in (("stuck", 1e-6), ("learns", 0.1)):
        model = nn.Linear(2, 1)
        pool[name] = TorchExpert(
            model, torch.optim.SGD(model.parameters(), lr), loss=losses.squared
        )
    selector = Selector(pool, 1, scheduler=MLCB(bound=bound), score=AbsoluteError(clip=False))
    for _ in range(150):
        x = torch.randn(16, 2)
        selector.update(x, 5 * x[:, 0] + torch.randn(16))
    best, worst = selector.leaderboard()
    assert best.name == "learns"
    assert best.updates > 2 * worst.updates
    assert worst.mean_loss > 1
