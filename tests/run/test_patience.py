"""`rounds=auto` and `batch_size=auto` on a table file, and the hint at drift mode."""

import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cli_toys import mlcb, summary

from mlcb_torch._run.patience import Patience
from mlcb_torch.streams.protocol import StreamInfo
from mlcb_torch.streams.table import TableStream

RUN = ("stream=table", "stream.path=t.csv", "stream.target=y")
SMALL = tuple(f"pool.experts.{name}=null" for name in ("waves", "quick", "ramps"))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(rows, slope=lambda n: 1):
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    lines = (f"{x[n]:.3f},{slope(n) * x[n] + 0.2 * noise[n]:.3f}\n" for n in range(rows))
    Path("t.csv").write_text("x,y\n" + "".join(lines))


def last_round(loss_at, per_pass=10, batch_size=32, inputs=1, in_order=False):
    """Of a run whose leader validates with that loss. Its state is saved and loaded throughout."""
    info = StreamInfo("regression", (inputs,), 1, batches_per_pass=per_pass)
    validator = SimpleNamespace(
        best_value=math.inf,
        stride=per_pass if in_order else 1,
        price=lambda: 20 if now > per_pass else None,
    )
    rule, now = Patience(info, batch_size), 0
    while not rule.is_spent:
        now, state = now + 1, rule.state_dict()
        (rule := Patience(info, batch_size)).load_state_dict(state)
        validator.best_value = min(validator.best_value, loss_at(now))
        rule.observe(now, validator)
    return now


def test_the_run_ends_soon_after_the_lowest_loss():
    assert 300 < last_round(lambda now: 1) == last_round(lambda now: -1) < 350
    assert 2600 < last_round(lambda now: 1 + abs(math.log(now / 2000))) < 3300


def test_a_file_in_order_ends_on_its_last_rows():
    assert last_round(lambda now: 1, per_pass=137, in_order=True) == 5 * 137


def test_a_run_that_keeps_gaining_ends_the_sooner_the_dearer_its_rounds():
    def gaining(**sizes):
        return last_round(lambda now: 1 / now, **sizes)

    assert 8500 > gaining() > gaining(batch_size=256) > gaining(batch_size=256, inputs=3000)
    assert gaining(batch_size=256, per_pass=2000) >= 8000


@pytest.mark.parametrize(("rows", "size"), [(3000, 32), (4000, 64), (15_000, 256)])
def test_a_larger_file_gets_larger_batches_which_cover_it(rows, size):
    write(rows)
    stream = TableStream("t.csv", "y", many_passes=True)
    sizes = [len(batch.y) for batch in iter(lambda: stream.next_batch(1), None)]
    assert (sizes[0], sum(sizes), len(sizes)) == (size, 0.9 * rows, stream.info.batches_per_pass)


@pytest.mark.slow
def test_only_auto_repeats_and_a_resumed_run_ends_alike():
    write(4000)
    mlcb(*RUN, *SMALL, "hydra.run.dir=auto")
    assert summary("auto")["examples"] > 3 * 3600
    mlcb(*RUN, *SMALL, "batch_size=64", "rounds=50", "hydra.run.dir=resumed")
    mlcb(*RUN, *SMALL, "batch_size=64", "resume=resumed")
    for key in ("rounds", "holdout_loss", "experts"):
        assert summary("resumed")[key] == summary("auto")[key]
    for number, setting in enumerate(["rounds=null", "scheduler=drift"]):
        mlcb(*RUN, *SMALL, setting, f"hydra.run.dir={number}")
        assert summary(str(number))["rounds"] == math.ceil(3600 / 32)


@pytest.mark.parametrize("drifts", [True, False])
def test_drift_mode_is_suggested_if_a_file_in_order_drifts(drifts, capsys):
    write(8000, lambda n: -1 if drifts and n > 5000 else 1)
    mlcb(*RUN, *SMALL, "stream.shuffle=false", "rounds=null")
    assert ("scheduler=drift" in capsys.readouterr().err) == drifts
