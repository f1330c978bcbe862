"""A table's run and export that a release stored go on as they would have then."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import yaml
from cli_toys import FIXTURES, mlcb, summary

from mlcb_torch.cli.predict import main as mlcb_predict


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    """Ten rounds on dates, categories, and columns that the release did not use."""
    shutil.copytree(FIXTURES / "table_run_format_3", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def predictions(path):
    return [float(row["prediction"]) for row in csv.DictReader(Path(path).read_text().splitlines())]


def test_the_export_predicts_as_it_did():
    assert mlcb_predict(["run", "new.csv", "-o", "now.csv"]) == 0
    assert predictions("now.csv") == pytest.approx(predictions("predictions.csv"), abs=2e-3)


def test_the_run_resumes_with_its_own_command_and_features():
    def preprocessing():
        text = Path("run/best_model.json").read_text()
        return json.loads(text, parse_float=lambda x: f"{float(x):.9e}")["preprocessing"]

    then = preprocessing()
    *command, _ = yaml.safe_load(Path("run/.hydra/overrides.yaml").read_text())
    mlcb(*command, "rounds=16", "resume=run")
    assert preprocessing() == then
    found, expected = summary("run"), json.loads(Path("summary_after_16_rounds.json").read_text())
    for key in ("examples", "served_loss", "holdout_loss"):
        assert found[key] == pytest.approx(expected[key], rel=1e-4)
    # Today's rule may give the spare slot to others, but the same expert leads and trains on.
    updates = [{e["name"]: e["updates"] for e in run["experts"]} for run in (found, expected)]
    assert updates[0].keys() == updates[1].keys()
    assert sum(updates[0].values()) == sum(updates[1].values())
    assert updates[0][found["best"]] == updates[1][expected["best"]]
