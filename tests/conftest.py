import logging
import os

import pytest
import torch

# Tiny models gain nothing from threads, and test workers would fight over the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _log_levels():
    """The command sets them, and a later test must not depend on whether one ran before it."""
    levels = {log: log.level for log in (logging.getLogger(), logging.getLogger("mlcb_torch"))}
    yield
    for log, level in levels.items():
        log.setLevel(level)


@pytest.fixture
def stored_dropout():
    """For tests that go on from a fixture with dropout, which older torch draws otherwise."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        dropped = torch.nn.functional.dropout(torch.ones(16), 0.3) == 0
    if dropped.nonzero().flatten().tolist() != [0, 1, 3, 5]:
        pytest.skip("this build of torch has other dropout masks than the fixtures were made with")
