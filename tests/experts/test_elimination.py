import math

import numpy as np
import pytest
import torch

from mlcb_torch.experts import PhasedElimination, action_loss
from mlcb_torch.experts._bandits.elimination import _optimal_design
from mlcb_torch.streams.bandit import BanditStream
from mlcb_torch.testing import ExpertSuite

X = torch.empty(1, 0)
FEATURES = np.array([[1, 0], [0, 1], [0.6, 0.8], [-0.6, 0.8]])


class TestConformance(ExpertSuite):
    def make_expert(self):
        return PhasedElimination(FEATURES, [0, 1, 3], scale=0.02, seed=1)

    def make_batch(self, index):
        return torch.empty(3, 0), torch.from_numpy(np.random.default_rng(index).random((3, 4)))

    def score(self, outputs, y):
        return action_loss(outputs, y)


def pulls(expert, outcomes):
    arms = []
    for outcome in torch.as_tensor(outcomes, dtype=torch.float64):
        arms.append(int(expert.play(X, None).argmax()))
        expert.learn(outcome[arms[-1], None])
    return np.array(arms)


def test_an_action_is_dropped_in_the_phase_worked_out_by_hand():
    # With d = 1 the estimates are exactly ±1, and they are not clipped from phase 2 on. The radius
    # 3.081·√(1.1·Λ/n) is 1.24 after phase 4 (n = 128, Λ = 18.2) and 0.87 after phase 5, the first
    # at which the gap of 2 is more than two radii. Five phases are 496 updates.
    arms = pulls(PhasedElimination([[1], [-1]]), [[1, -1]] * 600)
    assert 0 in arms[480:496]
    assert set(arms[496:]) == {1}


def test_u_by_hand():
    expert = PhasedElimination([[1], [-1]])
    # Four radii are below the largest gap, 2, only after phase 7, which ends at update 2,032.
    radius = (1 + math.sqrt(2) + 2 / 3) * math.sqrt(1.1 * math.log(4 * 7 * 8 / 1e-6) / 1024)
    assert expert.regret_bound(2032, 0.05) == 2 * 2032
    assert expert.regret_bound(2042, 0.05) == pytest.approx(2 * 2032 + 10 * 4 * radius)
    assert expert.regret_bound(2042, 1e-7) == 2 * 2042


@pytest.mark.parametrize("order", [2, 1.5, 1.25])
def test_u_grows_as_n_to_the_alpha(order):
    expert = PhasedElimination(FEATURES, order=order)
    growth = expert.regret_bound(2**90, 0.05) / expert.regret_bound(2**70, 0.05)
    assert math.log2(growth) / 20 == pytest.approx(1 / order, abs=0.005)


def test_regret_stays_under_a_u_that_standing_still_would_break():
    means = FEATURES @ [0.9, -0.3]
    gaps, expert = means - means.min(), PhasedElimination(FEATURES, order=1.5, scale=0.1)
    stream = BanditStream(means, "student", 0.05, 1.8, batch_size=4000)
    regret = gaps[pulls(expert, stream.next_batch().y)].cumsum()
    bounds = np.array([expert.regret_bound(n, 0.05) for n in range(1, 4001)])
    assert (regret <= bounds).all()
    assert bounds[-1] < 4000 * gaps.mean()


def test_one_huge_loss_does_not_cost_the_best_action_its_place():
    outcomes = np.tile([1.0, 0.0, -1.0], (600, 1))
    outcomes[100] = 1e12
    for seed in range(4):
        expert = PhasedElimination([[1], [0], [-1]], scale=0.3, seed=seed)
        assert set(pulls(expert, outcomes)[-100:]) == {2}


def test_neither_the_features_unit_nor_a_spare_column_matters():
    outcomes = np.tile(FEATURES @ [0.9, -0.3], (200, 1))
    padded = np.c_[FEATURES * [1e4, 1e-3], FEATURES.sum(axis=1)]
    one, other = (pulls(PhasedElimination(f, scale=0.05), outcomes) for f in (FEATURES, padded))
    assert one.tolist() == other.tolist()
    assert set(one[-50:]) == {3}


def test_the_design_leaves_no_survivor_a_high_leverage():
    rng = np.random.default_rng(0)
    for survivors in (1, 3, 40):
        features = rng.standard_t(2, (50, 5))
        allowed = rng.permutation(50) < survivors
        design, inverse = _optimal_design(features, allowed)
        assert design[allowed].sum() == pytest.approx(1)
        assert inverse == pytest.approx(np.linalg.pinv(features.T * design @ features, 1e-10))
        assert (features @ inverse * features).sum(1)[allowed].max() <= 1.1 * min(5, survivors)


def test_actions_without_any_features_are_all_kept():
    assert set(pulls(PhasedElimination([[0], [0]]), [[0, 0]] * 60)[-20:]) == {0, 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": [1, 2]}, "features must be a table"),
        ({"features": [[math.nan]]}, "features must be a table"),
        ({"features": FEATURES, "delta": 1}, "delta"),
        ({"features": FEATURES, "order": 1}, "order"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        PhasedElimination(**options)
