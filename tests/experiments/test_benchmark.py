"""The benchmark's machinery, on curves with known answers."""

import dataclasses

import numpy as np
import pytest

from experiments.benchmark import __main__ as command
from experiments.benchmark import disturbances, report, scripted, traces
from experiments.benchmark.contenders import CONTENDERS, Contender, tune, tuned
from experiments.benchmark.curves import Curves
from experiments.benchmark.live import run_live
from experiments.benchmark.recordings import record
from experiments.benchmark.replay import replay
from experiments.benchmark.tasks import TASKS
from mlcb_torch import MLCB
from mlcb_torch.schedulers import EpsilonGreedy, RoundRobin

PEERS = [name for name in CONTENDERS if name.startswith(("River", "Optuna"))]


def flat(losses, rounds=100):
    advice = np.repeat(np.array(losses)[:, None], rounds + 1, axis=1)
    mean = advice[:, 1:].copy()
    return Curves(1000, mean, mean * (1 - mean), advice, np.arange(1.0, len(losses) + 1))


@pytest.fixture
def small_task():
    task = TASKS["parity"]
    pool = {name: task.pool[name] for name in ("linear-adam0.05", "mlp8-adam0.0005")}
    return dataclasses.replace(task, pool=pool, rounds=40)


def test_a_replay_by_hand():
    # The first expert advises until the second has been tried, which takes two rounds.
    outcome = replay(flat([0.5, 0.1]), RoundRobin(), 1)
    assert outcome == pytest.approx((0.108, 0.1, 0.1, 0.1, 100, 0.5, False, False))
    assert outcome.ratio == pytest.approx(1.08)


def test_a_winner_is_wrong_if_another_would_have_ended_far_lower():
    curves = flat([0.3, 0.9])
    curves.advice[1, -1] = 0.1
    outcome = replay(curves, MLCB(), 1)
    assert (outcome.is_wrong, outcome.is_overlooked) == (True, True)


@pytest.mark.parametrize("kind", disturbances.KINDS)
def test_a_disturbance_hits_all_experts_and_is_not_charged(kind):
    curves = flat([0.1, 0.3])
    disturbance = disturbances.KINDS[kind](curves, np.random.default_rng(0))
    assert disturbance.mean.max() > 0.1
    np.testing.assert_allclose(*disturbance.mean, rtol=0.1)
    assert replay(curves, MLCB(), 2, disturbance=disturbance).served == pytest.approx(0.1)


def test_an_expert_that_failed_when_recorded_fails_when_replayed():
    curves = flat([0.1, 0.3])
    curves.mean[0, 10:] = np.nan
    outcome = replay(curves, MLCB(), 1)
    assert (outcome.holdout, outcome.steps) == (0.3, 100)


def test_a_replay_tells_the_sizes_and_a_misled_contender_hears_them_reversed(small_task):
    sizes = small_task.sizes(small_task.load())
    assert sizes[0] < sizes[1]
    assert CONTENDERS["MLCB(), sizes reversed"].told(sizes) == sizes[::-1]
    scheduler = MLCB()
    replay(flat([0.5, 0.1]), scheduler, 1, CONTENDERS["MLCB()"].told(sizes))
    assert scheduler.state_dict()["sizes"] == dict(enumerate(sizes))


def test_a_recording_agrees_with_a_live_run(small_task, tmp_path):
    rows = small_task.load()
    record(small_task, rows, 0).save(tmp_path / "curves.npz")
    curves = Curves.load(tmp_path / "curves.npz")
    live = run_live(small_task, rows, 0, 1, names=["linear-adam0.05"])
    assert curves.mean.shape == (2, 40)
    assert curves.hindsight == pytest.approx(live.served, abs=0.03)
    assert curves.best_final == pytest.approx(live.holdout, abs=0.03)
    assert curves.advice[1, -1] > curves.best_final + 0.03


@pytest.mark.parametrize("name", CONTENDERS)
def test_every_contender_finds_a_clear_winner_with_its_tuned_settings(name):
    settings = tuned(name, 2)
    assert settings.keys() == CONTENDERS[name].axes.keys()
    scheduler = CONTENDERS[name].build(settings, 300, seed=0)
    outcome = replay(flat([0.8, 0.7, 0.1, 0.9], 300), scheduler, 2)
    assert (outcome.holdout, outcome.steps) == (0.1, 600)


def test_tuning_walks_to_the_best_setting():
    contender = Contender(EpsilonGreedy, {"warmup": [1, 2, 5, 10, 20], "epsilon": [0.0]})
    # Time in warm-up only delays the second expert, which is better from the start.
    curves = flat([0.5, 0.1])
    curves.advice[1] = np.linspace(0.2, 0.05, 101)
    assert tune(contender, [curves], 1, start={})["warmup"] == 1


def test_ratios_are_averaged_geometrically_and_spread_over_seeds():
    rows = [
        {"seed": seed, "served": served, "hindsight": 0.1}
        for seed, served in [(0, 0.1), (0, 0.4), (1, 0.2), (1, 0.8)]
    ]
    assert report.ratio(rows) == pytest.approx(8**0.5)
    assert report.spread(rows) == pytest.approx(2**0.5)


def test_the_traces_of_flat_curves_are_near_the_truth():
    read = traces.read(flat([0.5, 0.1, 0.3], 300), [], 3)
    assert read.held == [True] * 3
    assert max(read.misses) < 0.02
    assert 0.7 < read.lowest_lcb < 1


@pytest.mark.parametrize("kind", scripted.KINDS)
def test_a_scripted_pool_has_one_clear_winner(kind):
    for number in range(5):
        curves, _ = scripted.KINDS[kind](number, held_out=True)
        best, second = np.sort(curves.advice[:, -1])[:2]
        assert best < 0.85 * second


@pytest.mark.slow
@pytest.mark.parametrize("kind", scripted.KINDS)
def test_the_replay_that_the_prior_is_fitted_with_agrees_with_the_rule(kind):
    from experiments.benchmark.compiled_replay import Pool, Prior, play

    ratios = []
    for number in range(12):
        curves, sizes = scripted.KINDS[kind](number, held_out=False)
        fast = play(Pool.of(curves, sizes), np.arange(len(sizes)), 2, Prior())
        ratios.append(fast.served / replay(curves, MLCB(), 2, sizes).served)
    assert np.median(np.abs(np.log(ratios))) < 0.02


def test_the_command_writes_its_report(small_task, tmp_path, monkeypatch):
    monkeypatch.setitem(TASKS, "parity", small_task)
    monkeypatch.setattr(command, "LIVE_TASKS", ["parity"])
    for name in PEERS:
        monkeypatch.delitem(CONTENDERS, name)
    command.main(["--tasks", "parity", "--seeds", "1", "--output", str(tmp_path)])
    text = (tmp_path / "report.md").read_text("utf-8")
    assert all(f"| {name} |" in text for name in (*CONTENDERS, "M = 4, blend", "All K"))
    assert "| M = 4, stacked blend |" in text
    assert "The default at M = K" in text
    assert len(list(tmp_path.glob("*.png"))) == 2
