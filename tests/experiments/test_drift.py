import pytest
import torch

from experiments.drift import report, runs, tasks


def test_phases_jump_or_fade():
    jump = tasks._along(tasks._phases((0.0,), (1.0,)))[:, 0]
    assert jump.mean().item() == pytest.approx(0.5, abs=1e-3)
    assert ((jump > 0) & (jump < 1)).sum() <= 1
    fade = tasks._along(tasks._phases((0.0,), (1.0,), fade=0.2))[:, 0]
    assert fade[[len(fade) * n // 20 for n in (7, 9, 13)]].tolist() == pytest.approx(
        [0, 0.25, 1], abs=1e-3
    )


def test_the_best_sensor_changes_with_each_phase():
    x, y = tasks.TASKS["sensors, abrupt"].source(torch.Generator().manual_seed(0))
    right = (x[:, :, :3].argmax(2) == y[:, None]).float()
    assert len({part.mean(0).argmax().item() for part in right.chunk(3)}) == 3


def test_river_is_given_rewards_and_the_same_budget(monkeypatch, tmp_path):
    task = tasks.TASKS["sensors, steady"]
    batches, pool, steps = task.batches(0)[:300], task.pool(0), []
    for expert in pool.values():
        expert.learn = lambda scores, learn=expert.learn: steps.append(learn(scores))
    monkeypatch.setattr(tasks.Task, "batches", lambda self, seed: batches)
    monkeypatch.setattr(tasks.Task, "pool", lambda self, seed: pool)
    run = runs.run_river(task, 0, runs.RiverSetting("UCB", 1, 0.15))
    assert len(steps) == 300
    assert sum(run.losses[-50:]) / 50 < 0.3
    report.draw({"task": {"default": [run], "drift": [run]}}, tmp_path / "drift.png")
    assert (tmp_path / "drift.png").read_bytes().startswith(b"\x89PNG")
