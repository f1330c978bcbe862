"""The `mlcb` command as a user meets it."""

import gc
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
import yaml
from cli_toys import FIXTURES, failure, mlcb, summary, write_config, write_idx
from hatchling.builders.wheel import WheelBuilder

from mlcb_torch import MLCB, Selector, models, scores
from mlcb_torch.bounds import Definition1
from mlcb_torch.cli._config.arguments import for_hydra
from mlcb_torch.cli._config.serving import build_score
from mlcb_torch.cli._rebuild import rebuild_model
from mlcb_torch.streams.protocol import StreamInfo
from mlcb_torch.streams.vision import mnist_family

ROOT = Path(__file__).parents[2]
SMALL = ("-cd", FIXTURES / "resume_conf", "pool=moody", "stream.size=6", "rounds=6")
SENSITIVE = (*SMALL, "score=brier", "~pool.experts.norm.averaging")
"""Any change moves this score, and no expert overrules a key."""


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def exported(folder):
    return json.loads(Path(folder, "best_model.json").read_text())


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_the_default_run_finds_a_convolution(capsys):
    mlcb("rounds=250")
    (folder,) = Path().glob("outputs/*/*")
    result, said = summary(folder), capsys.readouterr().out
    assert "cnn" in result["best"]
    assert result["holdout_loss"] < 0.5  # Guessing scores 5/6.
    assert (result["rounds"], result["examples"], result["finished"]) == (250, 8000, True)
    assert sum(row["updates"] for row in result["experts"]) == 500
    assert result["experts"][0]["name"] == result["best"] in said
    assert f"--logdir {folder}" in said


def test_the_seed_decides_the_summary():
    for folder, seed in (("a", 0), ("b", 0), ("c", 1)):
        mlcb(*SMALL, f"seed={seed}", f"hydra.run.dir={folder}")
    a, b, c = (Path(folder, "summary.json").read_bytes() for folder in "abc")
    assert a == b != c


def test_one_pass_is_held_out_on_the_whole_test_split():
    write_idx(Path("idx"))
    mlcb("stream=mnist", "stream.root=idx", "pool=vision", "rounds=null", "hydra.run.dir=run")
    result = summary("run")
    assert (result["rounds"], result["examples"], len(result["experts"])) == (2, 50, 16)
    assert result["experts"][-1]["ucb"] is None  # Untried.
    model = rebuild_model("run", exported("run")).eval()
    model.load_state_dict(torch.load("run/best_model.pt", weights_only=True))
    ((x, y),) = mnist_family("MNIST", "idx").holdout()
    assert len(y) == 20
    assert result["holdout_loss"] == pytest.approx((model(x).argmax(1) != y).sum() / 20)


def test_served_loss_weights_a_short_batch_by_its_rows():
    write_idx(Path("idx"))
    frozen = {"model": {"_target_": "mlcb_torch.models.linear"}, "optimizer": {"lr": 0.0}}
    write_config(Path("conf/pool/frozen.yaml"), {"experts": {"frozen": frozen}})
    data = ("stream=mnist", "stream.root=idx", "batch_size=48")
    mlcb("-cd", "conf", *data, "pool=frozen", "score=brier", "hydra.run.dir=run")
    model = models.linear((1, 6, 6), 10)
    model.load_state_dict(torch.load("run/best_model.pt", weights_only=True))
    x, y, _ = mnist_family("MNIST", "idx", batch_size=50).next_batch(1)
    assert summary("run")["served_loss"] == pytest.approx(scores.brier(model(x), y).mean().item())


def test_own_network_and_a_config_named_like_a_shipped_one():
    Path("my_own_net.py").write_text(
        "from torch import nn\n"
        "def net(n, num_classes):\n"
        "    return nn.Sequential(nn.Flatten(), nn.Linear(n, num_classes))\n"
    )
    model = {"_target_": "my_own_net.net", "n": "${sizes.features}"}
    write_config(Path("conf/pool/vision.yaml"), {"models": {"mine": model}})
    mlcb("pool=vision", "--config-dir", "conf", "rounds=3", "hydra.run.dir=run")
    assert [row["name"] for row in summary("run")["experts"]] == ["mine"]
    with pytest.raises(ValueError, match=r"my_own_net\.net.*--trust-code"):
        rebuild_model("run", exported("run"))
    assert rebuild_model("run", exported("run"), trust=True)[1].weight.shape == (6, 256)


def test_the_pool_in_the_docs_runs():
    Path("conf/pool").mkdir(parents=True)
    Path("conf/pool/mine.yaml").write_text(blocks("guides/pools.md", "yaml")[0])
    small = ("pool.models.resnet._target_=torchvision.models.shufflenet_v2_x0_5", "stream.size=5")
    mlcb("-cd", "conf", "pool=mine", *small, "budget=5", "rounds=1", "hydra.run.dir=run")
    rows = summary("run")["experts"]
    assert [(row["updates"], row["status"]) for row in rows] == [(1, "active")] * 5


def test_the_own_network_in_the_docs_runs():
    Path("conf/pool").mkdir(parents=True)
    Path("conf/pool/mine.yaml").write_text(blocks("guides/pools.md", "yaml")[1])
    Path("mynet.py").write_text(blocks("guides/pools.md", "python")[0])
    mlcb("-cd", "conf", "pool=mine", "budget=6", "rounds=1", "hydra.run.dir=run")
    assert [row["updates"] for row in summary("run")["experts"]] == [1] * 6


def test_the_experiment_in_the_docs_runs():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/noisy.yaml").write_text(blocks("guides/sweeps.md", "yaml")[0])
    mlcb("-cd", "conf", "experiment=noisy", "rounds=1", "hydra.run.dir=run")
    assert len(summary("run")["experts"]) == 16
    assert yaml.safe_load(Path("run/.hydra/config.yaml").read_text())["stream"]["noise"] == 0.5


def test_own_primary_config():
    write_config(Path("conf/mine.yaml"), {"defaults": ["config", "_self_"], "rounds": 2e0})
    mlcb("-cd", "conf", "-cn", "mine", "hydra.run.dir=run")
    assert summary("run")["rounds"] == 2


def test_an_untrusted_folder_runs_no_nested_target():
    touch = {"_target_": "os.mkdir", "_args_": ["ran"]}
    model = {"_target_": "torch.nn.Sequential", "_args_": [touch]}
    write_config(Path("run/.hydra/config.yaml"), {"pool": {"models": {"m": model}}})
    with pytest.raises(ValueError, match=r"os\.mkdir"):
        rebuild_model("run", {"name": "m"})
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    "setting",
    ["autocast=bfloat16", "clip_grad_norm=0.001", "blend=2", "blend=stacked", "averaging=last"],
)
def test_a_key_takes_effect(setting, plain_run):
    mlcb(*SENSITIVE, setting, "hydra.run.dir=run")
    assert summary("run")["served_loss"] != plain_run["served_loss"]
    assert {row["status"] for row in summary("run")["experts"]} == {"active"}


@pytest.fixture(scope="module")
def plain_run(tmp_path_factory):
    mlcb(*SENSITIVE, f"hydra.run.dir={(folder := tmp_path_factory.mktemp('plain'))}")
    return summary(folder)


def test_parked_experts_wait_in_the_runs_folder(monkeypatch):
    parked, update = [], Selector.update

    def noting(*arguments, **options):
        parked.append(sum(path.stat().st_size for path in Path("run").glob("mlcb-parked-*/*")))
        return update(*arguments, **options)

    monkeypatch.setattr(Selector, "update", noting)
    run = ("stream.size=8", "budget=1", "horizon=50")
    mlcb(*run, "rounds=40", "park=disk", "hydra.run.dir=run")
    assert parked[0] == 0 < parked[-1]
    gc.collect()
    assert not list(Path("run").glob("mlcb-parked-*"))
    mlcb(*run, "rounds=50", "resume=run")  # Without parking.
    assert sum(row["updates"] for row in summary("run")["experts"]) == 50


@pytest.mark.parametrize(
    ("scheduler", "clip", "worst"),
    [(MLCB(), False, 4), (MLCB(), True, 1), (MLCB(bound=Definition1()), False, 1)],
)
def test_regression_is_clipped_at_three_only_where_that_is_needed(scheduler, clip, worst):
    score = build_score(None, StreamInfo("regression", (1,), 1), scheduler, clip)
    assert score(torch.tensor([1.5, 6.0]), torch.zeros(2)).tolist() == [0.25, worst]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["budgte=2"], "Did you mean budget?"),
        (["+batchsize=2"], "Did you mean batch_size?"),
        (["stream.noize=1"], "Did you mean noise?"),
        (["pool=visoin"], "vision"),
        (["budget=0"], "budget must be a whole number of at least 1, got 0"),
        (["rounds=ten"], "rounds must be"),
        (["blend=stack"], "a whole number or stacked"),
        (["experiment=glm", "blend=stacked"], "is for classification"),
        (["budget"], "key=value"),
        (["device=gpu"], "device=gpu cannot be used"),
        (["score=squared"], "does not suit"),
        (["checkpoint.seconds=-1"], "checkpoint.seconds must be"),
        (["stream=fashion_mnist", "stream.root=nowhere"], "no folder nowhere"),
        (["stream=vectors"], "The expert cnn_lr0.0001: This network takes images"),
        (["pool.models.mlp._target_=no.Such"], "Cannot import no.Such"),
        (["pool.grid.lr=[1e38]", "averaging=last", "rounds=50"], "All experts have failed"),
        (["--config-dir", "nowhere"], "--config-dir must be a folder"),
    ],
)
def test_a_mistake_gets_a_short_message(capsys, arguments, message):
    assert message in failure(capsys, *arguments)


def test_broken_yaml_is_reported_with_its_line(capsys):
    Path("conf/pool").mkdir(parents=True)
    Path("conf/pool/mine.yaml").write_text("models:\n  a: {b: 1\n")
    assert 'mine.yaml", line 2' in failure(capsys, "-cd", "conf", "pool=mine")


def test_the_traceback_is_there_on_request(monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(ValueError, match="budget"):
        mlcb("budget=0")


@pytest.mark.parametrize(
    ("typed", "passed"),
    [
        (["a=flow [l/s]"], ["a='flow [l/s]'"]),
        (["a=[größe, 3]"], ["a=['größe',3]"]),
        (["a=it's"], [r"a='it\'s'"]),
        (["a=é,b", "-m"], ["--multirun", "a='é',b"]),
        (["a=[1,2]", "b=-", "~c"], ["a=[1,2]", "b=-", "~c"]),
        (
            ["stream.target=1.10", "stream.noise=1.10"],
            ["stream.target='1.10'", "stream.noise=1.10"],
        ),
        (["stream.ignore=[007,1e3,7,true,null]"], ["stream.ignore=[007,'1e3',7,'true','null']"]),
        (["stream.path=2024_01", "resume=null"], ["stream.path='2024_01'", "resume=null"]),
        (["-m", "stream.target=1.10,1.2"], ["--multirun", "stream.target='1.10',1.2"]),
        (["stream.target=[0.70,1e-1]"], ["stream.target=[0.70,1e-1]"]),
    ],
)
def test_text_that_hydra_would_refuse_is_quoted(typed, passed):
    assert for_hydra(typed)[1] == passed


def test_a_sweep_goes_on_past_a_failed_job(capsys):
    said = failure(capsys, "-m", *SMALL, "budget=0,1", "hydra.sweep.dir=sweep")
    assert "Job 0 failed: budget must be" in said
    assert summary("sweep/1")["rounds"] == 6
    assert "budget=1" in yaml.safe_load(Path("sweep/1/.hydra/overrides.yaml").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher",
    [("hydra/launcher=joblib", "hydra.launcher.n_jobs=2"), ("hydra/launcher=submitit_local",)],
    ids=["joblib", "submitit"],
)
def test_a_launcher_gives_the_same_run(launcher, plain_run):
    mlcb("-m", *SENSITIVE, *launcher, "hydra.sweep.dir=sweep")
    assert summary("sweep/0") == plain_run


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("site")
    shutil.copy("site/mlcb_torch/conf/pool/vision.yaml", "site/mlcb_torch/conf/pool/packed.yaml")
    # -S leaves out the editable install, so only the wheel's copy can be found.
    path = os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", "-m", "mlcb_torch", "pool=packed", "rounds=20"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "20/20" in done.stderr
    (folder,) = Path().glob("outputs/*/*")
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")
    assert Path("site/mlcb_torch/py.typed").exists()


def test_the_version_is_ours(capsys):
    mlcb("--version")
    assert capsys.readouterr().out.startswith(f"mlcb-torch {version('mlcb-torch')} ")


def test_a_target_named_like_a_number_is_that_column():
    rows = [f"{n * 7 % 13},{'ab'[n % 2]},{'xyz'[n % 3]}\n" for n in range(90)]
    Path("survey.csv").write_text("age,1.1,1.10\n" + "".join(rows))
    table = ("stream=table", "stream.path=survey.csv", "stream.target=1.10")
    mlcb(*table, "rounds=2", "hydra.run.dir=run")
    assert yaml.safe_load(Path("run/best_model.json").read_text())["labels"] == ["x", "y", "z"]


def test_help_and_version_import_neither_torch_nor_hydra():
    program = (
        "import sys; from mlcb_torch.cli import compare, main\n"
        "main.main(['--version']); main.main(['--help'])\n"
        "print(sys.modules.keys() & {'torch', 'hydra', 'numpy'})"
    )
    said = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    assert said.endswith("set()\n")
    assert all(word in said for word in ("fashion_mnist", "budget: 2", "--config-dir"))


def test_a_streams_arguments_are_named_as_keys(capsys):
    Path("rows.csv").write_text(
        "size,kind\n" + "".join(f"{n},{'ab'[n > 99]}\n" for n in range(200))
    )
    table = ("stream=table", "stream.path=rows.csv", "stream.target=kind", "pool=tabular")
    assert "stream.holdout must be" in failure(capsys, *table, "stream.holdout=2")
    mlcb(*table, "stream.shuffle=false", "rounds=1")
    assert "stream.shuffle=true" in capsys.readouterr().err
