"""Rare classes, long tails and trends must give a useful model."""

import csv
import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_toys import mlcb, summary
from torch import nn

from mlcb_torch.export import load_best_model
from mlcb_torch.streams.table import TableStream, decode_numbers, encode_rows
from mlcb_torch.streams.table._encode.rare import best_f1_threshold

RUN = ("stream=table", "stream.path=t.csv", "stream.target=y", "hydra.run.dir=run")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def write(**columns):
    with Path("t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def best_constant(stream):
    """In the target's units, under the loss that experts train on."""
    y = torch.cat([batch.y for batch in iter(lambda: stream.next_batch(1), None)])
    guesses = torch.linspace(-0.5, 0.5, 1001)
    losses = torch.stack([stream.info.loss(guess.expand_as(y), y) for guess in guesses])
    return decode_numbers(guesses[losses.argmin()].view(1, 1), stream.preprocessing())[0]


@pytest.mark.parametrize(("share", "spread"), [(0.005, 0.5), (0.02, 1), (0.1, 2), (1, 2)])
def test_the_loss_aims_at_the_mean_of_a_long_tail(rng, share, spread):
    y = rng.lognormal(6, spread, 3000).round(2) * (rng.random(3000) < share)
    write(a=rng.random(3000), y=y)
    assert best_constant(TableStream("t.csv", "y", holdout=0)) == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize("strays", [[1e12], [-1e300, 1e300], [999_999] * 5])
def test_a_stray_target_does_not_flatten_the_others(rng, strays):
    write(a=rng.random(2000), y=[*strays, *rng.normal(50, 2, 2000 - len(strays))])
    target = TableStream("t.csv", "y", holdout=0).preprocessing()["target"]
    assert (target["centre"], target["scale"]) == pytest.approx((50, 2), abs=0.3)


def test_the_threshold_is_half_the_best_expected_f1():
    # Flagging the first ten finds 2 of 2.9 rare rows.
    chances = torch.tensor([0.2] * 10 + [0.01] * 90)
    assert best_f1_threshold(chances) == pytest.approx(2 / (10 + 2.9))


def test_a_rare_class_is_found_though_it_is_never_the_likeliest(rng):
    heat = rng.random(4000)
    is_fault = rng.random(4000) < np.where(heat > 0.9, 0.25, 0.002)
    write(heat=heat, y=np.where(is_fault, "fault", "fine"))
    mlcb(*RUN, "rounds=100", "batch_size=128")
    hot, cool = load_best_model("run").predict([{"heat": 0.96}, {"heat": 0.4}])
    assert (hot.value, cool.value) == ("fault", "fine")
    assert 0.1 < hot.probabilities["fault"] < 0.5
    assert summary("run")["holdout_loss"] < 0.9 * summary("run")["constant_loss"]


def test_a_model_that_knows_nothing_flags_no_row(rng):
    write(a=rng.random(1000), y=["rare"] * 20 + ["usual"] * 980)
    stream, model = TableStream("t.csv", "y"), nn.Linear(1, 2)
    model.weight.data.zero_()
    model.bias.data = torch.tensor([0.02, 0.98]).log()
    stream.review(model)
    assert stream.preprocessing()["target"]["usual"]["above"] < 0.96


def test_a_file_in_order_is_scaled_as_a_whole_and_later_dates_stay_in_range():
    days = [date(2000, 1, 1) + timedelta(n) for n in range(5000)]
    write(day=days, y=[1.002**n for n in range(5000)])
    stream = TableStream("t.csv", "y", shuffle=False, holdout=0, batch_size=5000)
    x, y, _ = stream.next_batch(1)
    assert (y.diff(dim=0) >= 0).all()
    assert max(x.abs().max(), y.abs().max()) < 5
    preprocessing = json.loads(json.dumps(stream.preprocessing()))
    (later,) = encode_rows([{"day": "2090-06-01"}], preprocessing)
    assert later.x[0, 0] == x[-1, 0]


def test_a_large_category_keeps_the_values_that_recur(rng):
    write(shop=[f"s{n % 1000}" for n in range(4000)], y=rng.random(4000))
    (shop,) = TableStream("t.csv", "y", holdout=0).preprocessing()["columns"]
    assert len(shop["values"]) == 1000
