"""A run that a released version stored opens whole, and goes on.

Each `checkpoint_format_*.pt` is of its run after 10 rounds. `checkpoints_after_20_rounds.pt`
holds what the release of format 3 made of them. No fixture is ever to be made anew. Only
the paper's rule must make the same choices from there on: the others have been mended since.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
from cli_toys import FIXTURES, mlcb, summary
from fixtures import stored_runs

from mlcb_torch._storage import checkpoint

RUN = ("-cd", FIXTURES / "resume_conf", "stream=bars", "pool=moody", "batch_size=8")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flat(weights):
    return torch.cat([tensor.flatten().float() for tensor in weights.values()])


def stored_checkpoint():
    archive = checkpoint.archive_at(Path("run/checkpoint.pt"))
    state = checkpoint.read(archive)
    experts = state["selector"]["experts"]
    return state | {"weights": {name: flat(experts[name]["model"]) for name in experts}}


def assert_opens_whole_and_goes_on(command, rounds, expected):
    """`expected` is the summary that the release had after those rounds."""
    before = stored_checkpoint()
    mlcb(*command, "rounds=10", "resume=run")
    after = stored_checkpoint()
    assert after["format"] == checkpoint.FORMAT
    torch.testing.assert_close(after["weights"], before["weights"], atol=0, rtol=0)
    assert (after["tally"], after["edition"]) == (before["tally"], before["edition"])
    assert after["stream"].get("batches") == before["stream"].get("batches")
    assert total_updates(summary("run")) == total_updates(expected) * 10 // rounds

    mlcb(*command, f"rounds={rounds}", "resume=run")
    found = summary("run")
    assert (found["rounds"], found["examples"]) == (rounds, expected["examples"])
    assert total_updates(found) == total_updates(expected)
    assert found["served_loss"] == pytest.approx(expected["served_loss"], rel=0.3)


def total_updates(of_summary):
    return sum(row["updates"] for row in of_summary["experts"])


@pytest.mark.parametrize(
    ("version", "fixture", "setting"),
    [
        (1, "checkpoint_format_1.pt", "scheduler=paper"),
        (1, "checkpoint_format_1_two_ranks.pt", "blend=2"),
        (2, "checkpoint_format_2.pt", "blend=2"),
        (3, "checkpoint_format_3.pt", "blend=stacked"),
    ],
)
def test_every_released_format_opens(version, fixture, setting, request):
    Path("run").mkdir()
    stored = torch.load(shutil.copy(FIXTURES / fixture, "run/checkpoint.pt"), weights_only=True)
    assert (stored["format"], stored["selector"]["rounds"]) == (version, 10)
    expected = torch.load(FIXTURES / "checkpoints_after_20_rounds.pt", weights_only=True)[fixture]
    assert_opens_whole_and_goes_on((*RUN, setting), 20, expected["summary"])
    if setting == "scheduler=paper":
        request.getfixturevalue("stored_dropout")
        weights = stored_checkpoint()["weights"]
        torch.testing.assert_close(weights, expected["trained"], atol=1e-4, rtol=0)
        assert summary("run")["served_loss"] == pytest.approx(expected["summary"]["served_loss"])


@pytest.mark.parametrize(
    "stored", sorted(FIXTURES.glob("runs_format_*/*")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_a_stored_run_resumes_with_the_command_that_made_it(stored):
    stored_runs.copy_inputs()
    shutil.copytree(stored, "run")
    expected = json.loads((stored / "expected.json").read_text())
    if "predictions" in expected:
        assert stored_runs.predictions("run") == pytest.approx(expected["predictions"], rel=1e-4)
    rounds = stored_runs.LATER_ROUNDS
    assert_opens_whole_and_goes_on(expected["command"], rounds, expected["summary"])
