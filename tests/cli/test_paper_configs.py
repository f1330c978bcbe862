"""Every shipped experiment runs from the command line, and together they launch every expert."""

import json
from pathlib import Path

import pytest

from mlcb_torch import experts, optim
from mlcb_torch.cli.main import main

CONF = Path(__file__).parents[2] / "conf"
EXPERIMENTS = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def summary_of(folder, *overrides):
    main([*overrides, "progress=false", f"hydra.run.dir={folder}"])
    return json.loads((folder / "summary.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_trains_all_its_experts(name, tmp_path):
    summary = summary_of(tmp_path, f"experiment={name}", "rounds=20")
    assert summary["rounds"] == 20
    assert all(row["status"] == "active" and row["updates"] for row in summary["experts"])


def test_the_glm_experiment_finds_the_true_link(tmp_path):
    summary = summary_of(tmp_path, "experiment=glm", "budget=3", "seed=1", "rounds=400")
    assert summary["best"] == "link9"
    assert {row["name"] for row in summary["experts"]} == {f"link{k}" for k in range(10)}


def test_an_experiment_takes_another_scheduler(tmp_path):
    summary = summary_of(tmp_path, "experiment=glm", "scheduler=round_robin", "rounds=10")
    assert [row["updates"] for row in summary["experts"]] == [2] * 10


def test_every_expert_and_optimizer_is_in_a_shipped_pool():
    pools = "".join(path.read_text("utf-8") for path in (CONF / "pool").glob("*.yaml"))
    for module in (experts, optim):
        for name in set(module.__all__) - {"Expert", "TorchExpert", "action_loss"}:
            assert f"{module.__name__}.{name}" in pools
