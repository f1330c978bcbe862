"""Runs `on_the_device.py` in a process of its own, as a device cannot be taken out of torch."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch is too old to take a device that is written in Python.",
)
def test_everything_on_a_stand_in_device(tmp_path):
    checks = Path(__file__).with_name("on_the_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", tmp_path / "inner", checks]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
