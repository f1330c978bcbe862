"""What the command adds to the loop: its deadline, its export and what it says at the end."""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from cli.test_torchrun import torchrun
from cli_toys import failure, mlcb, summary, write_config
from torch import nn

from mlcb_torch import Selector, scores
from mlcb_torch.export import load_best_model
from mlcb_torch.streams.table import TableStream
from mlcb_torch.tracking import TensorBoardLogger

TABLE = ("stream=table", "stream.path=t.csv", "stream.target=y", "stream.holdout=0.5")
OWN = ("-cd", "conf", "pool=own", "budget=1")
MLP = {"_target_": "mlcb_torch.models.mlp", "hidden": [64]}
LINEAR = {"_target_": "mlcb_torch.models.linear"}
RIGHT = "score=run.test_command.right"


@pytest.fixture(autouse=True)
def _with_a_noisy_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=(400, 11))
    lines = [",".join([*(f"{v:.3f}" for v in r[:10]), "ab"[int(r[0] > r[10])]]) for r in x]
    Path("t.csv").write_text("\n".join([",".join([*"abcdefghij", "y"]), *lines]))
    own_pool(model=LINEAR, grid={"lr": [0.0, 0.05]})


def own_pool(**content):
    write_config(Path("conf/pool/own.yaml"), content)


def right(outputs, y):
    return 1 - scores.zero_one(outputs, y)


def today(x):
    return torch.zeros(len(x), 2)


def mean_loss(model, batches):
    return torch.cat([scores.cross_entropy(model(x), y) for x, y in batches]).mean().item()


class Lazy(nn.Sequential):
    def __init__(self):
        super().__init__(nn.LazyLinear(64), nn.ReLU(), nn.LazyLinear(2))


class Forgetful(nn.Linear):
    """What it learns of its inputs is in no `state_dict`."""

    shift = 0.0

    def forward(self, x):
        self.shift = 3.0 if self.training else self.shift
        return super().forward(x + self.shift)


def test_an_export_that_answers_otherwise_is_reported(capsys):
    own_pool(model={"_target_": "run.test_command.Forgetful"}, grid={"lr": [0.05]})
    mlcb(*TABLE, *OWN, "rounds=3", "hydra.run.dir=run")
    assert summary("run")["export_matches"] is False
    assert "does NOT answer as the model that was ranked" in capsys.readouterr().err


def test_the_best_validated_weights_are_exported_and_outlast_a_resume(capsys):
    own_pool(model={"_target_": "run.test_command.Lazy"}, grid={"lr": [0.02]})
    run = (*TABLE, *OWN, "score=cross_entropy", "horizon=200")
    mlcb(*run, "rounds=100", "hydra.run.dir=run")
    first, weights = summary("run"), Path("run/best_model.pt").read_bytes()
    assert f"those of round {first['best_round']}" in capsys.readouterr().out
    mlcb(*run, "rounds=200", "resume=run")
    longer = summary("run")
    assert longer["best_round"] == first["best_round"] < 100
    assert Path("run/best_model.pt").read_bytes() == weights
    assert first["export_matches"] is longer["export_matches"] is True
    assert longer["validation_loss"] < 0.8 * longer["experts"][0]["mean_loss"]

    stream, model = TableStream("t.csv", "y", holdout=0.5), load_best_model("run", Lazy()).model
    while stream.next_batch(2):
        pass
    chose, held = list(stream.selection()), list(stream.holdout())
    assert longer["validation_loss"] == pytest.approx(mean_loss(model, chose), rel=1e-4)
    assert longer["holdout_loss"] == pytest.approx(mean_loss(model, held), rel=1e-4)
    chosen_rows = {tuple(row) for x, _ in chose for row in x.tolist()}
    assert chosen_rows.isdisjoint(tuple(row) for x, _ in held for row in x.tolist())


@pytest.mark.slow
def test_a_retired_candidate_of_a_space_is_exported_after_a_resume():
    own_pool(model=MLP, space={"lr": {"low": 0.01, "high": 0.1}, "model.hidden": [[32], [64]]})
    run = (*TABLE, *OWN, "score=cross_entropy", "rounds=400")
    mlcb(*run, "hydra.run.dir=run")
    first, weights = summary("run"), Path("run/best_model.pt").read_bytes()
    assert first["best_params"].keys() == {"lr", "model.hidden"}
    assert all(row["params"].keys() == {"lr", "model.hidden"} for row in first["experts"])
    mlcb(*run, "resume=run")
    assert Path("run/best_model.pt").read_bytes() == weights
    assert summary("run")["best_params"] == first["best_params"]


@pytest.fixture
def clock():
    """Each round takes a quarter of a second, and nothing else takes any time."""
    update, rounds = Selector.update, []

    def counted(*arguments, **options):
        rounds.append(1)
        return update(*arguments, **options)

    with (
        mock.patch("time.perf_counter", side_effect=lambda: len(rounds) / 4),
        mock.patch.object(Selector, "update", counted),
    ):
        yield


@pytest.mark.usefixtures("clock")
def test_seconds_count_from_the_start_of_the_run_and_leave_time_for_the_export():
    mlcb(*TABLE, *OWN, "seconds=10", "hydra.run.dir=run")
    assert 28 < (rounds := summary("run")["rounds"]) < 40
    mlcb(*TABLE, *OWN, "seconds=10", "resume=run")
    assert summary("run")["rounds"] == rounds
    mlcb(*TABLE, *OWN, "seconds=20", "resume=run")
    assert 28 < summary("run")["rounds"] - rounds < 40


@pytest.mark.usefixtures("clock")
def test_a_deadline_turns_the_default_pool_into_a_search(capsys):
    mlcb(*TABLE, "seconds=5", "hydra.run.dir=run")
    assert "lr" in summary("run")["best_params"]
    assert "space, with 1 in training" in (said := capsys.readouterr()).err
    assert "Its settings: " in said.out
    assert f"drew {summary('run')['search']['candidates']} candidates, of which 0" in said.out
    mlcb(*TABLE, "rounds=25", "resume=run")
    assert summary("run")["rounds"] == 25


@pytest.mark.parametrize(("keys", "left"), [((), [None] * 3), (("horizon=5",), [5, 4, None])])
def test_a_run_of_so_many_rounds_plans_for_an_end_only_if_given_a_horizon(keys, left):
    with mock.patch.object(Selector, "expect_end") as expect_end:
        mlcb(*TABLE, *OWN, "rounds=2", *keys, "hydra.run.dir=run")
    assert [call.args[0] for call in expect_end.call_args_list] == left


def test_a_reward_is_maximised_and_cannot_be_resumed_as_a_loss(capsys):
    run = (*OWN, "stream=vectors", "rounds=60")
    mlcb(*run, RIGHT, "maximize=true", "hydra.run.dir=run")
    assert "The score is a reward" in capsys.readouterr().out
    found = summary("run")
    assert (found["best_params"], found["beats_constant"]) == ({"lr": 0.05}, True)
    assert found["holdout_loss"] < found["constant_loss"] < 0 > found["served_loss"]
    assert "maximize was True" in failure(capsys, *run, RIGHT, "resume=run")
    assert "score was" in failure(capsys, *run, "maximize=true", "resume=run")


@pytest.mark.parametrize(
    ("rivals", "sentence"), [([], "winner is settled"), (["lr0.0"], "lr0.0 could still win")]
)
def test_it_says_whether_the_winner_is_settled(rivals, sentence, capsys):
    with mock.patch.object(Selector, "rivals", return_value=rivals):
        mlcb(*OWN, "stream=vectors", "budget=2", "rounds=40", "hydra.run.dir=run")
    assert sentence in capsys.readouterr().out
    assert summary("run")["rivals"] == rivals


@pytest.mark.parametrize("rivals", [{"grid": {"lr": [0.05]}}, {"space": {"lr": [0.05, 0.1]}}])
def test_a_champion_stays_the_winner_until_a_challenger_is_proven(rivals):
    fixed = {"_target_": "mlcb_torch.experts.FixedExpert", "function": "run.test_command.today"}
    own_pool(model=LINEAR, experts={"today": fixed}, **rivals)
    mlcb(*TABLE, *OWN, "champion=today", "rounds=2", "hydra.run.dir=run")
    assert summary("run")["best"] == "today"
    mlcb(*TABLE, *OWN, "champion=today", "rounds=150", "resume=run")
    assert summary("run")["best"] == json.loads(Path("run/best_model.json").read_text())["name"]
    assert summary("run")["best"] != "today"


def test_a_picture_that_cannot_be_written_costs_no_result(capsys):
    from mlcb_torch.cli.main import main

    with (
        mock.patch.object(TensorBoardLogger, "save_picture", side_effect=OSError("No space")),
        mock.patch("logging.root.handlers", []),
    ):
        main([*OWN, "stream=vectors", "rounds=2", "progress=false", "hydra.run.dir=run"])
    assert "run.png cannot be written" in capsys.readouterr().err
    assert summary("run")["finished"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device")
def test_ranks_validate_together_by_the_leads_clock():
    job = torchrun("rounds=40", "seconds=600", "checkpoint.rounds=15", "hydra.run.dir=run")
    assert job.returncode == 0, job.stderr
    assert summary("run")["rounds"] == 40
    assert summary("run")["validation_loss"] is not None
