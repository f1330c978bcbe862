"""Hydra's own options work as they do in any other Hydra app."""

from pathlib import Path

import pytest
import yaml
from cli_toys import FIXTURES, failure, mlcb, summary, write_config

SMALL = ("-cd", FIXTURES / "resume_conf", "pool=moody", "stream.size=6", "rounds=3")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_hydras_own_log_file_gets_each_message_once():
    mlcb(*SMALL, "hydra/job_logging=default", "hydra.run.dir=run")
    assert Path("run/mlcb.log").read_text().count("Training 2 of 3 experts") == 1


def test_disabled_logging_is_silent_but_for_the_result(capsys):
    mlcb(*SMALL, "hydra/job_logging=disabled", "hydra.run.dir=run")
    said = capsys.readouterr()
    assert (said.err, "Served loss" in said.out) == ("", True)


def test_a_resolved_config_leaves_the_streams_sizes_open(capsys):
    mlcb("experiment=glm", "scheduler=corral", "seed=7", "--cfg", "job", "--resolve")
    config = yaml.safe_load(capsys.readouterr().out)
    assert config["scheduler"]["seed"] == 7
    assert config["pool"]["model"]["features"] == "${sizes.features}"


def test_relative_paths_start_where_the_command_was_typed():
    Path("rows.csv").write_text("a,b\n" + "".join(f"{n},{'xy'[n % 3 > 0]}\n" for n in range(99)))
    line = {"_target_": "mlcb_torch.models.linear"}
    write_config(Path("conf/pool/line.yaml"), {"models": {"line": line}})
    run = ("-cd", "conf", "pool=line", "stream=table", "stream.path=rows.csv", "stream.target=b")
    mlcb(*run, "hydra.job.chdir=true", "rounds=2", "hydra.run.dir=run")
    mlcb(*run, "hydra.job.chdir=true", "rounds=9", "resume=run")
    assert summary("run")["rounds"] == 9


def test_a_url_is_refused_as_the_runs_folder(capsys):
    assert "must be a local folder" in failure(capsys, "hydra.run.dir=memory://runs/a")
    assert list(Path().iterdir()) == []


def test_a_job_that_slurm_has_requeued_carries_on_unasked(monkeypatch, capsys):
    mlcb(*SMALL, "hydra.run.dir=run")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    mlcb(*SMALL, "rounds=5", "hydra.run.dir=run")
    assert "resuming after round 3" in capsys.readouterr().err


def test_hydras_own_config_can_be_printed_resolved(capsys):
    mlcb("--cfg", "hydra", "--resolve")
    assert yaml.safe_load(capsys.readouterr().out)["hydra"]["run"]["dir"].startswith("outputs/20")
