"""`torchrun -m mlcb_torch` on loopback gives the run of one process, however it is stopped."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from cli_toys import FIXTURES, failure, mlcb, summary

RUN = (
    f"--config-dir={FIXTURES / 'resume_conf'}",
    "stream=bars",
    "stream._target_=cli_toys.FatalToRankOne",
    "pool=moody",
    "batch_size=8",
    "rounds=20",
)
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def torchrun(*arguments, restarts=0):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
    launcher += [f"--max-restarts={restarts}", "--log-dir=launcher"]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [*launcher, "-m", "mlcb_torch", *RUN, *arguments]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=250)


def assert_as_in_one_process(folder, *arguments):
    mlcb(*RUN, *arguments, "hydra.run.dir=alone")
    for name in ("summary.json", "best_model.pt"):
        assert Path(folder, name).read_bytes() == Path("alone", name).read_bytes()


@pytest.mark.slow
def test_a_killed_rank_restarts_from_the_last_checkpoint():
    kill = (f"stream.signal={signal.SIGKILL}", "stream.at=13")
    job = torchrun(*kill, "checkpoint.rounds=5", restarts=1)
    assert job.returncode == 0, job.stderr
    assert "on 2 ranks, resuming after round 10" in job.stderr
    assert job.stdout.count("Run folder:") == 1
    (folder,) = Path("outputs").glob("*/*")
    assert_as_in_one_process(folder)


@pytest.mark.slow
def test_a_rank_that_is_killed_while_an_expert_moves_to_it_loses_nothing():
    models = dict.fromkeys("bcd", "mlcb_torch.models.mlp")
    models = {"a": "rank_toys.fatal_to_rank_one", **models}  # Of equals, the first by name moves.
    listed = ",".join(f"{name}:{{_target_:{target}}}" for name, target in models.items())
    crowded = (
        *("~pool.experts", f"+pool.models={{{listed}}}", "stream.at=null", "stream.signal=0"),
        *("scheduler=round_robin", "scheduler._target_=rank_toys.FirstAndFourth"),
    )
    job = torchrun(*crowded, "checkpoint.rounds=5", restarts=1)
    assert job.returncode == 0, job.stderr
    assert "on 2 ranks, resuming after round 5" in job.stderr
    (folder,) = Path("outputs").glob("*/*")
    assert_as_in_one_process(folder, *crowded)


@pytest.mark.slow
def test_a_run_moves_from_one_process_to_two_ranks_and_back():
    planned = "horizon=20"  # The default rule plans for an end that it is given.
    mlcb(*RUN, "rounds=6", planned, "hydra.run.dir=run")
    job = torchrun(f"stream.signal={signal.SIGTERM}", "stream.at=11", planned, "resume=run")
    assert "Stopped and saved" in job.stdout, job.stderr
    assert summary("run")["rounds"] == 11
    saved = torch.load("run/checkpoint.pt", weights_only=True)["selector"]["experts"]
    assert sorted(saved) == ["dropout", "line", "norm"]
    mlcb(*RUN, planned, "resume=run")
    assert_as_in_one_process("run", planned)


@pytest.mark.slow
def test_two_ranks_that_park_make_the_run_of_one_process():
    parked = ("pool=small", "park=disk", "budget=1", "stream.at=null", "stream.signal=0")
    job = torchrun(*parked, "hydra.run.dir=run")
    assert job.returncode == 0, job.stderr
    assert_as_in_one_process("run", *parked)


def test_a_sweep_is_refused(capsys, monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "any")
    assert "torchrun spreads one run" in failure(capsys, "-m", "seed=0,1")
