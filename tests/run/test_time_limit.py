"""A queue's warning that time is nearly up: the run saves, and only then is it requeued."""

import signal
import sys

import pytest
import torch
from cli_toys import FIXTURES, mlcb, summary

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGUSR1 and SIGUSR2")

RUN = ("-cd", FIXTURES / "resume_conf", "stream=bars", "pool=moody", "batch_size=8", "rounds=12")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = signal.getsignal(signal.SIGUSR2)
    yield
    signal.signal(signal.SIGUSR2, before)


def run_with(number):
    mlcb(*RUN, f"stream.signal={int(number)}", "stream.at=5", "hydra.run.dir=run")


def saved_rounds():
    return torch.load("run/checkpoint.pt", weights_only=True)["selector"]["rounds"]


def test_without_a_handler_it_saves_and_exits_with_the_signals_status():
    with pytest.raises(SystemExit) as stop:
        run_with(signal.SIGUSR1)
    assert (stop.value.code, saved_rounds()) == (128 + signal.SIGUSR1, 5)
    assert not summary("run")["finished"]


@pytest.mark.parametrize("exits", [False, True])
def test_a_launchers_handler_finds_the_round_saved(exits):
    def requeue(number, frame):
        found.append(saved_rounds())
        if exits:
            sys.exit(7)

    found, status = [], 0
    signal.signal(signal.SIGUSR2, requeue)
    try:
        run_with(signal.SIGUSR2)
    except SystemExit as stop:
        status = stop.code
    assert (found, status, saved_rounds()) == (([5], 7, 5) if exits else ([5], 0, 12))
    assert {row["status"] for row in summary("run")["experts"]} == {"active"}
