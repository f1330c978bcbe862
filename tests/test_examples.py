"""Every program in examples/ runs, and does what it says."""

import re
import runpy
import sys
from pathlib import Path

import pytest

from mlcb_torch.testing import SchedulerSuite

FOLDER = Path(__file__).parent.parent / "examples"
PRINTS = {
    "autoencoder.py": r"'code': 4, 'lr': 0.01.* new data: 0\.00\d",
    "lightning_module.py": r"'width': 32, 'lr': 0.01.* new data: 0\.0\d\d",
    "policies.py": r"race +[1-5]\d\d, .*equal_shares +\d+, ",
    "own_loop.py": r"\A(8|32) units, lr 0.01 .*error on new data: 0\.0\d\d",
    "late_labels.py": r"Tick 200: 'linear.* error 0\.[23].*Tick 600: 'network' leads, .* 0\.0\d\d",
    "fine_tuning.py": r"the lion: animal\nthe taxi: vehicle",
    "own_scheduler.py": r"\Alr 0.1 +1[2-9]\d updates, error 0\.0",
}


def marks(example):
    is_slow = re.search("pretrained|gymnasium", example.read_text("utf-8"))
    return [pytest.mark.slow] if is_slow else []


@pytest.mark.parametrize(
    "example",
    [pytest.param(path, id=path.name, marks=marks(path)) for path in sorted(FOLDER.glob("*.py"))],
)
def test_it_runs_on_public_names_alone(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert re.search(PRINTS.get(example.name, r"\d"), capsys.readouterr().out, re.DOTALL)
    assert not re.search(r"mlcb_torch[\w.]*(\.| import )_", example.read_text("utf-8"))


class TestOwnScheduler(SchedulerSuite):
    def make_scheduler(self):
        return runpy.run_path(str(FOLDER / "own_scheduler.py"))["LeadersAndTurns"]()
