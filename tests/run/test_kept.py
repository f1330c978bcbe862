"""Extending a run never loses a better export."""

import json
from pathlib import Path

import pytest
from cli_toys import mlcb, summary, write_config

from mlcb_torch._run.kept import better_export, keeping_better_export


def finish(folder, rounds, held_out, mean_loss=0.5):
    """Write what the end of a run does: new files, in the place of the old ones."""
    (folder / ".hydra").mkdir(exist_ok=True)
    result = {"rounds": rounds, "holdout_loss": held_out, "experts": [{"mean_loss": mean_loss}]}
    with keeping_better_export(folder, rounds):
        for name, text in {
            "best_model.pt": str(rounds),
            "summary.json": json.dumps(result),
        }.items():
            (folder / "draft").write_text(text)
            (folder / "draft").replace(folder / name)


def kept(folder):
    return sorted(path.read_text() for path in folder.glob("kept/*/best_model.pt"))


def test_only_an_export_that_is_the_best_so_far_is_kept(tmp_path):
    for rounds, loss, expected in [(1, 0.4, []), (2, 0.2, []), (3, 0.3, ["2"]), (4, 0.5, ["2"])]:
        finish(tmp_path, rounds, loss)
        assert kept(tmp_path) == expected
    assert better_export(tmp_path)[1]["rounds"] == 2
    finish(tmp_path, 5, 0.1)
    assert better_export(tmp_path) is None


@pytest.mark.parametrize(("first", "second"), [((0.3,), (None,)), ((None, 0.2), (None, 0.3))])
def test_a_loss_that_is_not_finite_is_worse_and_without_a_holdout_the_rank_decides(
    tmp_path, first, second
):
    finish(tmp_path, 1, *first)
    finish(tmp_path, 2, *second)
    assert kept(tmp_path) == ["1"]


def test_the_command_says_where_the_better_export_is(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ruinous = {"_target_": "torch.optim.lr_scheduler.MultiStepLR", "milestones": [30], "gamma": 1e4}
    recipe = {"model": {"_target_": "mlcb_torch.models.mlp"}, "lr_scheduler": ruinous}
    write_config(Path("conf/pool/own.yaml"), {"experts": {"a": recipe}, "optimizer": {"lr": 0.01}})
    run = ("-cd", "conf", "pool=own", "stream=vectors")
    mlcb(*run, "rounds=30", "hydra.run.dir=run")
    good, weights = summary("run"), Path("run/best_model.pt").read_bytes()
    mlcb(*run, "rounds=36", "resume=run")
    assert summary("run")["holdout_loss"] > good["holdout_loss"]
    assert summary("run/kept/round_30") == good
    assert Path("run/kept/round_30/best_model.pt").read_bytes() == weights
    assert f"It is kept in {Path('run/kept/round_30')}" in capsys.readouterr().err
