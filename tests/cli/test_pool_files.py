"""What a pool's file can say beyond a model and an optimizer: params, steps, ranges."""

import shutil
import signal
from pathlib import Path

import optuna
import pytest
import torch
from cli_toys import FIXTURES, failure, mlcb, summary, write_config
from omegaconf import OmegaConf

from mlcb_torch.cli import predict
from mlcb_torch.cli._config import spaces
from mlcb_torch.cli._config.experts import build_pool
from mlcb_torch.cli._config.pools import candidates, recipe_of, recipes, use_shipped_space
from mlcb_torch.cli._config.settings import TopLevelKeys
from mlcb_torch.cli._shipped import SHIPPED
from mlcb_torch.streams.protocol import StreamInfo

SETTINGS = TopLevelKeys.read(OmegaConf.load(SHIPPED / "config.yaml"))
INFO = StreamInfo("classification", (1, 8, 8), 3)
CNN, MLP = ({"_target_": f"mlcb_torch.models.{name}"} for name in ("cnn", "mlp"))
SGD = {"_target_": "torch.optim.SGD"}
SPACE = {
    "models": {"mlp": MLP, "cnn": CNN},
    "space": {
        "lr": {"low": 1e-4, "high": 0.1, "log": True},
        "accumulate": {"low": 2, "high": 6, "step": 2},
        "models.mlp.hidden": [[8], [8, 4]],
    },
}


def build(pool):
    return {name: make() for name, make in build_pool(pool, SETTINGS, INFO).builders.items()}


def first_pixels(x):
    return x.flatten(1)[:, :6]


def test_params_come_from_the_grid_or_from_an_experts_own_settings():
    pool = {
        "models": {"mlp": MLP, "cnn": CNN},
        "grid": {"lr": [0.1], "accumulate": [2]},
        "experts": {"own": {"model": MLP | {"hidden": [4]}, "optimizer": {"lr": 0.5}}},
    }
    assert {name: expert.params for name, expert in build(pool).items()} == {
        "mlp_lr0.1_accumulate2": {"model": "mlp", "lr": 0.1, "accumulate": 2},
        "cnn_lr0.1_accumulate2": {"model": "cnn", "lr": 0.1, "accumulate": 2},
        "own": {"model": MLP["_target_"], "model.hidden": [4], "lr": 0.5},
    }
    assert recipes(pool)["cnn_lr0.1_accumulate2"]["accumulate"] == 2


def test_a_grid_varies_the_arguments_of_a_step_that_is_named_by_its_path():
    pool = {"model": MLP, "step": "mine.mixup", "grid": {"step.alpha": [0.2]}}
    recipe, params = candidates(pool)["alpha0.2"]
    assert recipe["step"] == {"_target_": "mine.mixup", "alpha": 0.2}
    assert params == {"step.alpha": 0.2}


def test_a_nested_key_as_the_command_line_makes_it_overrides_a_dotted_one():
    grid = {"model.hidden": [[8]], "model.dropout": [0.1], "model": {"hidden": 4, "dropout": None}}
    assert list(candidates({"model": MLP, "grid": grid})) == ["hidden4"]
    space = SPACE["space"] | {"models": {"mlp": {"hidden": [2]}}}
    trial = optuna.trial.FixedTrial(
        {"model": "mlp", "lr": 0.1, "accumulate": 2, "models.mlp.hidden": 2}
    )
    assert spaces.draw(SPACE | {"space": space}, trial).recipe["model"]["hidden"] == 2


def test_a_fixed_expert_names_its_function():
    spec = {"_target_": "mlcb_torch.experts.FixedExpert", "function": f"{__name__}.first_pixels"}
    x = torch.randn(2, 1, 8, 8)
    assert torch.equal(build({"experts": {"today": spec}})["today"].advise(x), first_pixels(x))


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_draws_keep_to_their_ranges_and_can_be_rebuilt_from_their_params():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    drawn = []
    for trial in (study.ask() for _ in range(40)):
        recipe, params = spaces.draw(SPACE, trial)
        assert params == trial.params
        assert recipe_of(SPACE, "trial 3", params) == recipe
        assert 1e-4 <= recipe["optimizer"]["lr"] <= 0.1
        drawn.append((recipe["accumulate"], str(recipe["model"].get("hidden")), params["model"]))
    assert {each[0] for each in drawn} == {2, 4, 6}
    assert {each[1:] for each in drawn} == {("[8]", "mlp"), ("[8, 4]", "mlp"), ("None", "cnn")}


def test_a_changed_range_is_another_pool():
    assert recipes(SPACE) != recipes(SPACE | {"space": SPACE["space"] | {"lr": [0.1]}})


@pytest.mark.parametrize(
    ("name", "overrides", "used"),
    [
        ("tabular", ["seconds=5"], "tabular_space"),
        ("default", [], "vision_space"),
        ("tabular", ["pool=tabular"], "tabular"),
        ("vision", [], "vision"),
    ],
)
def test_a_shipped_space_replaces_only_a_pool_that_nobody_chose(name, overrides, used):
    config = OmegaConf.create({"pool": OmegaConf.load(SHIPPED / f"pool/{name}.yaml")})
    OmegaConf.set_struct(config, True)
    use_shipped_space(config, overrides)
    assert config.pool == OmegaConf.load(SHIPPED / f"pool/{used}.yaml")


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"lr": {"low": 0.1}}, "pool.space.lr.high must be a finite number"),
        ({"lr": {"min": 0.1, "max": 1}}, "unknown key min"),
        ({"lr": {"low": 0.1, "high": 0.01}}, "must not be above its high"),
        ({"lr": {"low": 0.0, "high": 0.1, "log": True}}, "above 0 on a log scale"),
        ({"lr": {"low": 0.1, "high": 1, "log": "yes"}}, "true or false"),
        ({"lr": {"low": 0.1, "high": 1, "log": True, "step": 0.1}}, "not both"),
        ({"lr": {"low": 0.1, "high": 1, "step": 0}}, "lr.step must be"),
        ({"model.dropout": {"low": 0, "high": 1}}, "only ever be 0 or 1"),
        ({"lr": []}, "lists no values"),
        ({"modle.dropout": [0.1]}, "Did you mean model"),
        ({"models.mpl.dropout": [0.1]}, "unknown key mpl. Did you mean mlp"),
        ({"model": [MLP]}, "under pool.models"),
    ],
)
def test_a_bad_range_is_explained(space, message):
    with pytest.raises(ValueError, match=message):
        build({"models": {"mlp": MLP}, "space": space})


@pytest.mark.parametrize(
    ("pool", "message"),
    [
        (SPACE | {"grid": {"lr": [1]}}, "a grid or a space"),
        ({"space": {"lr": [1]}}, "needs pool.model"),
        ({"models": {"a": MLP}, "sampler": {}}, "pool.space, which is empty"),
        ({"models": {"a": MLP}, "optimizer": [SGD | {"_weights_": "*.bias"}]}, "takes 1.weight"),
        ({"models": {"a": MLP}, "optimizer": [SGD | {"_weights_": "head.*"}]}, "are: 1.weight"),
        ({"model": MLP, "optimizer": [SGD], "grid": {"optimizer.1.lr": [1]}}, "no item 1"),
        ({"models": {"a": MLP}, "step": "no.such"}, "Cannot import no.such"),
        ({"models": {"a": MLP}, "step": "math.sin", "loss": "math.cos"}, "set its loss to null"),
        ({"models": {"a": MLP}, "closure": "yes"}, "closure must be"),
    ],
)
def test_a_bad_pool_is_explained(pool, message):
    with pytest.raises(ValueError, match=message):
        build(pool)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


SMALL = ("-cd", "conf", "pool=own", "stream.size=6")


def test_a_search_resumes_exactly_and_reports_the_winners_params(elsewhere):
    sampler = {"_target_": "optuna.samplers.RandomSampler"}
    write_config(Path("conf/pool/own.yaml"), SPACE | {"sampler": sampler})
    shutil.copytree(FIXTURES / "resume_conf/stream", "conf/stream")
    run = ("-cd", "conf", "pool=own", "stream=bars", "batch_size=8", "rounds=50")
    mlcb(*run, "hydra.run.dir=whole")
    with pytest.raises(SystemExit):
        mlcb(*run, f"stream.signal={signal.SIGINT.value}", "stream.at=25", "hydra.run.dir=halves")
    assert summary("halves")["rounds"] < 30
    mlcb(*run, "resume=halves")
    assert summary("whole")["best_params"].keys() >= {"model", "lr", "accumulate"}
    assert summary("halves")["experts"] == summary("whole")["experts"]


def test_a_slip_in_one_model_of_a_space_is_not_passed_over(elsewhere, capsys):
    write_config(Path("conf/pool/own.yaml"), SPACE | {"space": {"models.cnn.chanels": [4]}})
    assert "Did you mean channels" in failure(capsys, *SMALL)


def test_a_champion_serves_beside_a_space(elsewhere):
    today = {"_target_": "mlcb_torch.experts.FixedExpert", "function": f"{__name__}.first_pixels"}
    write_config(Path("conf/pool/own.yaml"), SPACE | {"experts": {"today": today}})
    mlcb(*SMALL, "champion=today", "rounds=3", "hydra.run.dir=run")
    assert summary("run")["best"] == "today"
    assert len(summary("run")["experts"]) > 1


@pytest.mark.slow
def test_a_deadline_is_all_that_a_table_or_pictures_need_for_a_search(elsewhere, capsys):
    rows = torch.randn(600, 2, generator=torch.Generator().manual_seed(0)).tolist()
    Path("rows.csv").write_text("a,b,c\n" + "".join(f"{a},{b},{a > b}\n" for a, b in rows))
    table = ("stream=table", "stream.path=rows.csv", "stream.target=c")
    mlcb(*table, "seconds=600", "rounds=60", "hydra.run.dir=table")
    mlcb("seconds=600", "rounds=20", "hydra.run.dir=pictures")
    assert all("lr" in summary(run)["best_params"] for run in ("table", "pictures"))
    assert all(summary(run)["best"].startswith("trial") for run in ("table", "pictures"))
    assert predict.main(["table", "rows.csv", "-o", "answers.csv"]) == 0
