"""Every shipped experiment runs from the command line, and together they launch every expert."""

from pathlib import Path

import pytest
from cli_toys import mlcb, summary

from mlcb_torch import experts, optim

CONF = Path(__file__).parents[2] / "conf"
EXPERIMENTS = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def summary_of(folder, *overrides):
    mlcb(*overrides, f"hydra.run.dir={folder}")
    return summary(folder)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_an_experiment_trains_all_its_experts(name, tmp_path):
    result = summary_of(tmp_path, f"experiment={name}", "rounds=20")
    assert result["rounds"] == 20
    assert all(row["status"] == "active" and row["updates"] for row in result["experts"])


def test_the_glm_experiment_finds_the_true_link(tmp_path):
    result = summary_of(tmp_path, "experiment=glm", "budget=3", "seed=1", "rounds=400")
    assert result["best"] == "link9"
    assert {row["name"] for row in result["experts"]} == {f"link{k}" for k in range(10)}


def test_both_linear_bandits_learn(tmp_path):
    pool = ("experiment=heavy_tailed_bandits", "pool=linear_bandits")
    result = summary_of(tmp_path, *pool, "rounds=600")
    assert [row["mean_loss"] < -0.1 for row in result["experts"]] == [True, True]  # Chance: 0.1.


def test_an_experiment_takes_another_scheduler(tmp_path):
    result = summary_of(tmp_path, "experiment=glm", "scheduler=round_robin", "rounds=10")
    assert [row["updates"] for row in result["experts"]] == [2] * 10


def test_every_expert_and_optimizer_is_in_a_shipped_pool():
    pools = "".join(path.read_text("utf-8") for path in (CONF / "pool").glob("*.yaml"))
    for module in (experts, optim):
        # The last two wrap what a user brings.
        for name in set(module.__all__) - {"Expert", "TorchExpert", "FixedExpert"}:
            if isinstance(getattr(module, name), type):
                assert f"{module.__name__}.{name}" in pools
