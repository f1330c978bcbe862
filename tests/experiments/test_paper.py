"""The experiments' shortcuts equal a real `Selector`, their checks can fail, and each one runs."""

import numpy as np
import pytest
import torch

from experiments.paper import bandits, glm, linear_bandit, multiple_play, scaling
from experiments.paper._game import Learner, on_bernoulli_arms, play, power_law
from experiments.paper._glm_runs import live_regret, lockstep
from experiments.paper._study import DEFAULT, SCALED, Study, exponent
from mlcb_torch import MLCB, Selector
from mlcb_torch.experts import UCB, ThompsonSampling, action_loss
from mlcb_torch.schedulers import RoundRobin


@pytest.mark.parametrize("rule", [SCALED, DEFAULT, "Limited Advice"])
def test_glm_runs_on_arrays_equal_those_of_a_selector(rule):
    make = glm.RULES[rule]
    together = lockstep([make(seed, 100) for seed in range(2)], 3, 100)
    assert together["regret"][1] == pytest.approx(live_regret(make(1, 100), 1, 3, 100))


def test_the_papers_rule_finds_the_true_link():
    runs = lockstep([glm.RULES[SCALED](seed, 1200) for seed in range(4)], 3, 1200)
    assert runs["leader"].tolist() == [9] * 4


def test_the_game_equals_a_selector_on_the_same_draws():
    means = np.array([0.7, 0.5, 0.2, 0.6])

    def parts():
        rngs = np.random.default_rng(0).spawn(2)
        return [UCB(4, [0, 1]), ThompsonSampling(4, [2, 3])], rngs, MLCB.paper(scale=0.3)

    experts, rngs, scheduler = parts()
    learners = [on_bernoulli_arms(one, means, rng) for one, rng in zip(experts, rngs, strict=True)]
    expected = play(scheduler, learners, 1, 128)

    experts, rngs, scheduler = parts()
    pool = dict(zip("ab", experts, strict=True))
    selector, x = Selector(pool, 1, scheduler=scheduler, score=action_loss), torch.empty(1, 0)
    regret = 0.0
    for _ in range(128):
        regret += selector.predict(x).numpy().dot(means).item() - 0.2
        lost = rngs[scheduler.plan().advisor].random() < means
        selector.update(x, torch.from_numpy(lost[None]).double())
    assert regret == pytest.approx(expected["regret"][-1])
    assert [selector.row(name).updates for name in pool] == expected["updates"].tolist()


def test_the_games_sums_by_hand():
    def constant(loss):
        return Learner(loss, lambda n, delta: 0.25 * n, iter(lambda: (loss, loss), None))

    # Without G and H every width is U(n)/n = 0.25. The first round trains the two untried of the
    # lowest index; the second the last one, with the better of those; the others the best two.
    run = play(MLCB.paper(scale=0), [constant(0.75), constant(0.5), constant(0.25)], 2, 64)
    assert run["regret"][-1] == 0.5 + 0.25
    assert run["top_regret"][-1] == 0.25
    assert run["bound"][-1] == 63 * 0.25 + 64 * 0.25
    assert run["updates"].tolist() == [1, 64, 63]


def test_a_power_law_learner_has_the_regret_that_it_states():
    learner = power_law(0.1, 0.8, 0.75, np.random.default_rng(0))
    advice, scores = np.array([next(learner.steps) for _ in range(10_001)]).T
    assert learner.regret_bound(10_000, 0.05) == pytest.approx(800)
    assert scores[:10_000].sum() - 1000 == pytest.approx(800, abs=120)
    assert advice[10_000] == pytest.approx(0.18)


def test_regret_stays_under_its_bound_unless_the_intervals_are_too_narrow():
    def run(scheduler, seed):
        rngs = np.random.default_rng(seed).spawn(4)
        learners = [power_law(0.6 - 0.1 * k, 0, 0.5, rng) for k, rng in enumerate(rngs)]
        return play(scheduler, learners, 1, 500)

    honest = [run(MLCB.paper(), seed) for seed in range(5)]
    narrow = [run(MLCB.paper(scale=0.01), seed) for seed in range(5)]
    for key in ("share_of_bound", "top_share_of_bound"):
        assert max(each[key] for each in honest) < 1 < max(each[key] for each in narrow)
    assert all(each["covered"] for each in honest)
    assert not any(each["covered"] for each in narrow)


def test_a_rule_that_never_settles_has_linear_top_m_regret():
    learners = [power_law(0.2 * k, 0, 0.5, np.random.default_rng(k)) for k in range(4)]
    regret = play(RoundRobin(), learners, 2, 640)["top_regret"]
    assert exponent(np.arange(1, 65), regret) == pytest.approx(1)


def test_results_are_reused_only_when_asked(tmp_path):
    def stored(value, *flags):
        study = Study.from_flags("toy", "", ["--out", str(tmp_path), *flags], runs=1, rounds=64)
        return study.stored("a/b", lambda: {"value": value})["value"]

    assert [stored(1), stored(2, "--reuse"), stored(3)] == [1, 1, 3]
    assert stored(4, "--reuse", "--runs", "2") == 4


@pytest.mark.parametrize("module", [glm, scaling, multiple_play, bandits])
def test_an_experiment_prints_its_table_and_draws_its_picture(module, tmp_path, capsys):
    module.main(["--runs", "1", "--rounds", "64", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| M-LCB, to the letter |" in printed
    assert "nan" not in printed
    assert (tmp_path / f"paper_{module.__name__.split('.')[-1]}.png").stat().st_size > 10_000


def test_the_linear_bandits_noise_has_the_moment_that_they_are_told():
    # Student's t with 2.2 degrees of freedom has the variance 2.2 / 0.2.
    plain = np.random.default_rng(0).standard_t(2.2, 5)
    assert linear_bandit.noise(2, 5, np.random.default_rng(0)) == pytest.approx(plain / 2 / 11**0.5)


def test_the_linear_bandits_print_a_row_for_each_alpha(tmp_path, capsys):
    linear_bandit.main(["--runs", "1", "--rounds", "64", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert printed.count("| PhasedElimination |") == printed.count("| TruncatedLinUCB |") == 3
    assert "nan" not in printed
    assert (tmp_path / "paper_linear_bandit.png").stat().st_size > 10_000
