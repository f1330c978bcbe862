import optuna
import pytest

from mlcb_torch.search._samplers import Placed


def drawn(draw=0, known=None, shift=0.0):
    known = known or {}
    trial = optuna.create_study(sampler=Placed(0, draw, known, dict.fromkeys(known, shift))).ask()
    trial.suggest_float("lr", 1e-5, 1e-1, log=True)
    trial.suggest_int("width", 8, 40, step=8)
    trial.suggest_categorical("kind", ["a", "b", "c"])
    trial.suggest_int("depth", 1, 4, log=True)
    return trial.params


def test_the_first_draw_is_the_middle_of_every_range():
    assert drawn() == {"lr": 1e-3, "width": 24, "kind": "b", "depth": 1}


def test_a_dozen_draws_cover_every_range():
    draws = [drawn(draw) for draw in range(19, 31)]
    assert all(any(10.0**k <= d["lr"] < 10.0 ** (k + 1) for d in draws) for k in range(-5, -1))
    assert {d["width"] for d in draws} == {8, 16, 24, 32, 40}
    assert {d["kind"] for d in draws} == {"a", "b", "c"}


def test_a_shift_moves_each_value_to_another():
    known = {"lr": 1e-3, "width": 24, "kind": "b", "depth": 2}
    assert drawn(3, known) == known
    assert drawn(3, known, 0.1) == {
        "lr": pytest.approx(10**-2.952),
        "width": 32,
        "kind": "c",
        "depth": 3,
    }


def test_a_shift_turns_back_at_the_end_of_a_range():
    moved = drawn(0, {"lr": 1e-1, "width": 40, "kind": "c", "depth": 4}, 0.5)
    assert moved == {"lr": pytest.approx(10**-1.24), "width": 32, "kind": "b", "depth": 3}
