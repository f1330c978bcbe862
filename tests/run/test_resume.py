"""A resumed run is the uninterrupted one, and a refused resume changes nothing."""

import errno
import itertools
import multiprocessing
import os
import shutil
import signal
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from cli_toys import FIXTURES, failure, mlcb, summary
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from mlcb_torch._run.folder import RunFolder
from mlcb_torch._run.signals import StopRequest

SETTINGS = ("-cd", FIXTURES / "resume_conf", "stream=bars", "pool=moody", "batch_size=8")
RUN = (*SETTINGS, "scheduler=paper", "rounds=20")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs fork, flock and SIGKILL")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("straight")
    mlcb(*RUN, f"hydra.run.dir={folder}")
    return folder


@pytest.fixture
def copied(straight):
    return Path(shutil.copytree(straight, "run"))


def checkpoint(folder):
    return torch.load(Path(folder) / "checkpoint.pt", weights_only=True)


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return repr(value.tolist() if isinstance(value, torch.Tensor) else value)


def curves(folder):
    return [
        (path.parent.relative_to(folder), value.tag, event.step, repr(value.simple_value))
        for path in sorted(Path(folder).rglob("events.out.tfevents.*"))
        for event in LegacyEventFileLoader(str(path)).Load()
        for value in event.summary.value
        if value.HasField("simple_value") and value.tag != "final/holdout_loss"
    ]


def assert_same_rounds(folder, straight):
    """A run that had ended was validated then too, so it may have found better weights."""
    assert summary(folder)["experts"] == summary(straight)["experts"]
    for part in ("selector", "stream", "tally"):
        assert plain(checkpoint(folder)[part]) == plain(checkpoint(straight)[part])
    assert curves(folder) == curves(straight) != []


def assert_same_run(folder, straight):
    assert_same_rounds(folder, straight)
    assert summary(folder) == summary(straight)
    assert Path(folder, "best_model.pt").read_bytes() == (straight / "best_model.pt").read_bytes()


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def killed(function):
    """Whether `function` ended its process with SIGKILL. Forking spares torch's import."""
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join()
    assert child.exitcode in (0, -signal.SIGKILL)
    return child.exitcode != 0


def test_resumed_twice_across_the_end_of_a_pass(straight):
    mlcb(*RUN, "rounds=null", "hydra.run.dir=run")
    assert summary("run")["rounds"] == 7
    mlcb(*RUN, "rounds=11", "resume=run")
    mlcb(*RUN, "resume=run")
    assert_same_rounds("run", straight)
    assert sorted(path.name for path in Path().iterdir()) == ["run"]


def test_resuming_into_another_folder_leaves_the_first_alone(straight):
    mlcb(*RUN, "rounds=5", "resume=auto", "hydra.run.dir=first")
    before = contents(Path("first"))
    mlcb(*RUN, "resume=first", "hydra.run.dir=second")
    assert_same_run("second", straight)
    assert contents(Path("first")) == before


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_at_the_end_of_the_round(straight, capsys, number):
    handler = signal.getsignal(number)
    with pytest.raises(SystemExit) as stop:
        mlcb(*RUN, f"stream.signal={number.value}", "stream.at=9", "hydra.run.dir=run")
    assert stop.value.code == 128 + number
    assert signal.getsignal(number) == handler
    assert (summary("run")["rounds"], summary("run")["finished"]) == (9, False)
    assert "resume=run" in capsys.readouterr().out
    mlcb(*RUN, "resume=auto", "hydra.run.dir=run")
    assert_same_run("run", straight)


@posix_only
def test_a_signal_ends_the_wait_for_a_stalled_stream():
    stalling = (*RUN, "stream._target_=cli_toys.Stalling")
    with pytest.raises(SystemExit):
        mlcb(*stalling, "stream.signal=15", "stream.at=4", "hydra.run.dir=run")
    assert checkpoint("run")["selector"]["rounds"] == checkpoint("run")["stream"]["batches"] == 3


@posix_only
def test_a_second_signal_exits_at_once_unless_it_is_an_echo():
    with StopRequest() as stop, mock.patch("time.monotonic", side_effect=[0, 0.1, 2]):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        assert stop.signal == signal.SIGINT
        with pytest.raises(SystemExit, match="143"):
            signal.raise_signal(signal.SIGTERM)


def test_state_that_could_not_be_loaded_is_refused_before_the_first_round(capsys):
    said = failure(capsys, *RUN, "stream._target_=cli_toys.Unsavable", "hydra.run.dir=run")
    assert "could not be resumed, as its state holds pathlib" in said


def test_an_unreadable_batch_loses_no_round(straight, capsys):
    assert "unreadable" in failure(capsys, *RUN, "stream.at=6", "hydra.run.dir=run")
    assert checkpoint("run")["selector"]["rounds"] == 5
    mlcb(*RUN, "resume=run")
    assert_same_run("run", straight)


@posix_only
@pytest.mark.parametrize(("at", "saved"), [(3, 0), (14, 8)])
def test_killed_between_checkpoints(straight, at, saved):
    kill = ("stream.signal=9", f"stream.at={at}", "checkpoint.rounds=8")
    assert killed(lambda: mlcb(*RUN, *kill, "hydra.run.dir=run"))
    assert checkpoint("run")["selector"]["rounds"] == saved
    mlcb(*RUN, "resume=run")
    assert_same_run("run", straight)


@posix_only
@pytest.mark.parametrize("file", ["config.yaml", "checkpoint.pt", "best_model.json"])
def test_killed_while_writing(straight, file):
    replace = Path.replace

    def replace_or_die(draft, target):
        if Path(target).name == file:
            os.truncate(draft, 10)
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(draft, target)

    with mock.patch.object(Path, "replace", replace_or_die):
        assert killed(lambda: mlcb(*RUN, "hydra.run.dir=run"))
    mlcb(*RUN, "resume=run")
    assert_same_run("run", straight)


def test_a_full_disk_leaves_the_last_good_checkpoint(straight, capsys):
    save, calls = torch.save, itertools.count()

    def save_until_full(state, file):
        if next(calls) < 2:
            return save(state, file)
        file.write(b"PK half a checkpoint")
        raise OSError(errno.ENOSPC, "No space left on device")

    with mock.patch.object(torch, "save", save_until_full):
        assert "No space" in failure(capsys, *RUN, "checkpoint.rounds=6", "hydra.run.dir=run")
    assert checkpoint("run")["selector"]["rounds"] == 6
    assert not list(Path("run").glob("*.partial"))
    mlcb(*RUN, "resume=run")
    assert_same_run("run", straight)


def test_a_longer_run_keeps_its_horizon():
    mlcb(*SETTINGS, "scheduler=halving", "budget=1", "rounds=12", "hydra.run.dir=run")
    mlcb(*SETTINGS, "scheduler=halving", "budget=1", "rounds=30", "resume=run")
    mlcb(*SETTINGS, "scheduler=halving", "budget=1", "rounds=30", "horizon=12", "hydra.run.dir=b")
    assert_same_rounds("run", Path("b"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("pool.experts.norm.optimizer.lr=0.2", "pool.norm.optimizer.lr was 0.1 and is now 0.2"),
        ("pool.experts.line=null", "pool lost line"),
        ("stream.data=5", "The stream has changed"),
        ("stream=shapes", "stream was cli_toys.Jittered"),
        ("seed=1", "seed was 0 and is now 1"),
        ("scheduler.scale=0.5", "scheduler.scale was 1.0"),
        ("rounds=10", "has 20 rounds already"),
    ],
)
def test_changed_settings_are_refused(copied, capsys, change, message):
    before = contents(copied)
    assert message in failure(capsys, *RUN, change, "resume=run")
    assert contents(copied) == before


def flip_a_weight(path):
    data = bytearray(path.read_bytes())
    weight = checkpoint(path.parent)["selector"]["experts"]["line"]["model"]["1.weight"]
    data[data.index(weight.numpy().tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: os.truncate(path, path.stat().st_size // 2), "truncated or damaged"),
        (flip_a_weight, "truncated or damaged"),
        (lambda path: torch.save({"format": 1, "code": Path()}, path), "not a checkpoint"),
        (lambda path: torch.save({"format": 6}, path), "Upgrade mlcb_torch"),
        (Path.unlink, "has no checkpoint.pt"),
    ],
)
def test_a_spoilt_checkpoint_is_refused(copied, capsys, spoil, message):
    spoil(copied / "checkpoint.pt")
    before = contents(copied)
    assert message in failure(capsys, *RUN, "resume=run")
    assert contents(copied) == before


def test_a_new_run_does_not_overwrite_an_old_one(copied, capsys):
    before = contents(copied)
    assert "already holds a run" in failure(capsys, *RUN, "hydra.run.dir=run")
    assert contents(copied) == before


def test_a_mistyped_folder_is_not_created(capsys):
    assert "no folder" in failure(capsys, *RUN, "resume=rnu")
    assert not Path("rnu").exists()
    assert not list(Path().glob("outputs/*/*"))


@posix_only
def test_one_process_to_a_folder(copied, capsys):
    with RunFolder(copied):
        assert "Another mlcb is running" in failure(capsys, *RUN, "resume=run")
