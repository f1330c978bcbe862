import json
import math
import time

import pytest

from experiments.search import report, searches
from experiments.search.data import split
from experiments.search.tasks import TASKS


def test_the_three_parts_share_no_row():
    rows = TASKS["churn"].rows()
    numbered = rows._replace(y=rows.y.new_tensor(range(len(rows.y))))
    parts = split(numbered, (math.inf, 1000, 1500), seed=3)
    assert [len(part.y) for part in parts] == [2500, 1000, 1500]
    assert len({number for part in parts for number in part.y.tolist()}) == 5000


@pytest.mark.slow
@pytest.mark.parametrize("search", [searches.ours, searches.Optuna("halving", 0.33, times=1)])
def test_a_search_returns_the_model_of_its_best_report(search, monkeypatch):
    monkeypatch.setattr(time, "perf_counter", time.process_time)  # The machine may be busy.
    task = TASKS["churn"]
    train, validation, _ = split(task.rows(), task.sizes, seed=0)
    batches = validation.in_order(250)
    found = search(task, train, batches, 4, 0)
    loss = searches.mean_loss(task, found.models[4], batches)
    assert any(loss == pytest.approx(reported, rel=1e-4) for _, reported in found.progress[-2:])


def test_each_deadline_gets_optunas_better_setting(tmp_path):
    losses = {"ours": {"1": 1.0}, "long": {"1": 4.0, "2": 0.5}, "short": {"1": 2.0, "2": 0.8}}
    runs = [
        {"run": [search, "cnn", seed, 8], "test": test, "trials": 3}
        for search, test in losses.items()
        for seed in range(2)
    ]
    (tmp_path / "results").write_text("\n".join(map(json.dumps, runs)))
    assert "| 0.500 ± 0.000 | 2.000 ± 0.000 |" in report.table(report.read(tmp_path / "results"))
