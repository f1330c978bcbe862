"""A run that a released version stored goes on as that version would have gone on.

Each `checkpoint_format_*.pt` is of its run after 10 rounds. `checkpoints_after_20_rounds.pt`
holds what the release of format 3 made of them. No fixture is ever to be made anew.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
from cli_toys import FIXTURES, mlcb, summary
from fixtures import stored_runs

RUN = ("-cd", FIXTURES / "resume_conf", "stream=bars", "pool=moody", "batch_size=8", "rounds=20")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def flat(weights):
    return torch.cat([tensor.flatten().float() for tensor in weights.values()])


def assert_holds(found, expected):
    """Later versions may add keys, and another machine may round otherwise."""
    for key, value in expected.items():
        assert found[key] == (pytest.approx(value, rel=1e-4) if isinstance(value, float) else value)


def assert_same_summary(found, expected):
    for row, expected_row in zip(found["experts"], expected.pop("experts"), strict=True):
        assert_holds(row, expected_row)
    assert_holds(found, expected)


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
    mlcb(*RUN, setting, "rounds=15", "resume=run")
    mlcb(*RUN, setting, "resume=run")

    request.getfixturevalue("stored_dropout")
    expected = torch.load(FIXTURES / "checkpoints_after_20_rounds.pt", weights_only=True)[fixture]
    assert_same_summary(summary("run"), expected["summary"])
    experts = torch.load("run/checkpoint.pt", weights_only=True)["selector"]["experts"]
    weights = {
        "trained": {name: flat(state["model"]) for name, state in experts.items()},
        "exported": flat(torch.load("run/best_model.pt", weights_only=True)),
    }
    torch.testing.assert_close(weights, {key: expected[key] for key in weights}, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "stored", sorted(FIXTURES.glob("runs_format_*/*")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_a_stored_run_resumes_with_the_command_that_made_it(stored, request):
    stored_runs.copy_inputs()
    shutil.copytree(stored, "run")
    expected = json.loads((stored / "expected.json").read_text())
    if "predictions" in expected:
        assert stored_runs.predictions("run") == pytest.approx(expected["predictions"], rel=1e-4)
    mlcb(*expected["command"], f"rounds={stored_runs.LATER_ROUNDS}", "resume=run")
    if "pool=moody" in expected["command"]:
        request.getfixturevalue("stored_dropout")
    assert_same_summary(summary("run"), expected["summary"])
