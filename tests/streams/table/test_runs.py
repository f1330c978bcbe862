"""From a table on the command line to predictions for a new one."""

import csv
import json
import random
from pathlib import Path

import pytest
import torch

from mlcb_torch.cli.main import main as mlcb
from mlcb_torch.cli.predict import main as mlcb_predict

RENT = {"Bern": 300, "Genève": 900, "Chur": 0}


def flats(count, seed):
    draw = random.Random(seed)
    for number in range(count):
        area, town = round(draw.uniform(20, 120), 1), draw.choice(list(RENT))
        rent = round(10 * area + RENT[town], 1)
        yield {"id": number, "area": area, "town": town, "rent": rent, "dear": str(rent > 1100)}


def write(path, rows):
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def run(target, other, *overrides):
    table = ["stream=table", "stream.path=my flats.csv", f"stream.target={target}"]
    mlcb([*table, f"stream.ignore=[{other}]", "pool=tabular", "progress=false", *overrides])


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("my flats.csv", sorted(flats(400, 0), key=lambda flat: flat["rent"]))


@pytest.mark.parametrize(
    ("target", "other", "is_right"),
    [
        ("dear", "rent", lambda guess, truth: guess == truth),
        ("rent", "dear", lambda guess, truth: abs(float(guess) - truth) < 100),
    ],
)
def test_the_winner_predicts_a_new_file(target, other, is_right):
    run(target, other, "rounds=100", "hydra.run.dir=run")
    new = list(flats(100, 1))
    write("new.csv", [{"town": flat["town"], "area": flat["area"]} for flat in new])
    assert mlcb_predict(["run", "new.csv", "-o", "out.csv"]) == 0
    answers = csv.DictReader(Path("out.csv").read_text().splitlines())
    pairs = zip(answers, new, strict=True)
    assert sum(is_right(answer["prediction"], flat[target]) for answer, flat in pairs) >= 90


def test_a_run_resumed_past_the_end_of_a_pass_equals_one_never_stopped():
    run("rent", "dear", "rounds=30", "hydra.run.dir=whole")
    run("rent", "dear", "rounds=null", "hydra.run.dir=resumed")
    run("rent", "dear", "rounds=30", "resume=resumed")
    folders = [Path("whole"), Path("resumed")]
    weights = [torch.load(folder / "best_model.pt", weights_only=True) for folder in folders]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    whole, resumed = (json.loads((folder / "summary.json").read_text()) for folder in folders)
    for key in ("examples", "served_loss", "holdout_loss", "experts"):
        assert whole[key] == resumed[key]
