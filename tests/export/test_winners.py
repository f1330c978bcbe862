"""The command's export of winners that have their own step, were drawn, or are fixed."""

from pathlib import Path

import pytest
from cli_toys import mlcb, summary, write_config

from mlcb_torch.cli.predict import main as mlcb_predict

pytestmark = pytest.mark.slow

CODE = """
import torch
from torch import nn

signals = list(torch.randn(100, 4, generator=torch.Generator().manual_seed(0)))

def reconstruct(model, x, y):
    return (model(x) - x).square().mean()

class Net(nn.Sequential):
    def __init__(self, in_features, out_features, width):
        super().__init__(nn.Linear(in_features, width), nn.Linear(width, out_features))

def today(x):
    return 9 * torch.stack([-x[:, 0], x[:, 0]], dim=1)
"""
TABLE = "stream=table", "stream.path=signs.csv", "stream.target=sign", "rounds=30"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own_winners.py").write_text(CODE)
    rows = (f"{number % 20 - 9.5},{int(number % 20 > 9)}\n" for number in range(300))
    Path("signs.csv").write_text("value,sign\n" + "".join(rows))


def run(pool, *arguments):
    write_config(Path("conf/pool/mine.yaml"), pool)
    mlcb("-cd", "conf", "pool=mine", "hydra.run.dir=run", *arguments)
    return summary("run")


def test_an_autoencoder_on_unlabelled_items_is_exported():
    expert = {"model": {"_target_": "mlcb_torch.models.mlp"}, "step": "own_winners.reconstruct"}
    data = "stream=dataset", "stream.dataset=own_winners.signals", "passes=2"
    assert run({"experts": {"only": expert}}, *data)["export_matches"] is True


def test_a_drawn_network_of_ones_own_is_built_again():
    space = {"model.width": {"low": 2, "high": 30}}
    assert run({"model": {"_target_": "own_winners.Net"}, "space": space}, *TABLE)["export_matches"]
    assert mlcb_predict(["run", "signs.csv", "--trust-code", "-o", "out.csv"]) == 0


def test_a_fixed_function_that_wins_is_said_to_have_no_export(capsys):
    experts = {
        "today": {"_target_": "mlcb_torch.experts.FixedExpert", "function": "own_winners.today"},
        "idle": {"model": {"_target_": "mlcb_torch.models.linear"}, "optimizer": {"lr": 1e-9}},
    }
    assert run({"experts": experts}, *TABLE, "score=brier")["best"] == "today"
    said = capsys.readouterr()
    assert "is a fixed function" in said.err
    assert "Predict:" not in said.out
    assert mlcb_predict(["run", "signs.csv"]) == 2
    assert "unless the winner is a fixed function" in capsys.readouterr().err
