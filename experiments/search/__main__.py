"""Runs the searches, one at a time, and adds each result to a file. It carries on where it was."""

import argparse
import contextlib
import dataclasses
import gc
import json
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import optuna
import torch

from experiments.search import data, searches
from experiments.search.tasks import TASKS, TUNING, UNSEEN, Task

SEARCHES = ["ours", "halving:0.9", "halving:0.33"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "searches",
        nargs="*",
        default=SEARCHES,
        help="ours, ours:RULE=VALUE,… to change its constants, or PRUNER:LENGTH[:TIMES] for Optuna",
    )
    add("--tasks", nargs="+", default=list(TASKS), choices=[*TASKS, "tuning", "unseen"])
    add("--seeds", nargs="+", type=int, default=range(5))
    add("--seconds", type=float, default=8.0)
    add("--cpu-clock", action="store_true", help="count CPU time, to tune on a busy machine")
    add("--results", type=Path, default=Path("outputs/search/results.jsonl"))
    options = parser.parse_args()
    groups = {"tuning": TUNING, "unseen": UNSEEN}
    names = [name for given in options.tasks for name in groups.get(given, [given])]
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    done = {tuple(json.loads(line)["run"]) for line in options.results.read_text().splitlines()}
    clock = time.process_time if options.cpu_clock else time.perf_counter
    for search in options.searches:
        for seed in options.seeds:
            for name in names:
                if (run := (search, name, seed, options.seconds)) in done:
                    continue
                with mock.patch("time.perf_counter", clock):
                    result = measure(search, TASKS[name], seed, options.seconds)
                with options.results.open("a") as file:
                    print(json.dumps({"run": run, **result}), file=file)
                print(*run, result["test"], f"{result['trials']} trials", flush=True)


def measure(search: str, task: Task, seed: int, seconds: float) -> dict[str, Any]:
    train, validation, test = data.split(_warmed_up(task), task.sizes, seed)
    kind, _, setting = search.partition(":")
    function: Callable[..., searches.Found] = searches.ours
    if kind != "ours":
        function = searches.Optuna(kind, *map(json.loads, setting.split(":")))
    gc.collect()
    with _rules(setting) if kind == "ours" and setting else contextlib.nullcontext():
        found = function(task, train, validation.in_order(task.validation_batch), seconds, seed)
    batches = test.in_order(task.validation_batch)
    loss = cache(lambda model: searches.mean_loss(task, model, batches))
    tested = {f"{end / seconds:g}": loss(model) for end, model in found.models.items()}
    return {
        "test": tested,
        "progress": found.progress,
        "trials": found.trials,
        "took": found.seconds,
    }


@cache
def _warmed_up(task: Task) -> data.Rows:
    """Its rows, once what either search would load on first use has been loaded."""
    rows = task.rows()
    model, optimizer, _ = task.draw(optuna.create_study().ask())
    task.loss(model(rows.x[:8]), rows.y[:8]).backward()
    optimizer.step()
    gc.freeze()
    return rows


def _rules(changes: str) -> Any:
    from mlcb_torch.search import _contest

    pairs = (change.split("=") for change in changes.split(","))
    rules = dataclasses.replace(_contest.RULES, **{key: json.loads(value) for key, value in pairs})
    return mock.patch.object(_contest, "RULES", rules)


if __name__ == "__main__":
    main()
