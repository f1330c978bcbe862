"""Real runs on one shared stream, to confirm what the replays show."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from experiments.benchmark.data import Data
from experiments.benchmark.tasks import Task, training_loss
from mlcb_torch import Blend, Selector, StackedBlend


class LiveRun(NamedTuple):
    served: float
    holdout: float
    pick: str
    steps: int
    seconds: float
    """CPU time in `predict` and `update`."""


def run_live(
    task: Task,
    rows: Data,
    seed: int,
    budget: int,
    *,
    names: Sequence[str] | None = None,
    blend: Blend | None = None,
) -> LiveRun:
    experts = {name: task.expert(name, rows, seed) for name in names or task.pool}
    selector = Selector(experts, budget, score=task.score, blend=blend)
    total = seconds = 0.0
    for x, y in task.batches(rows, seed):
        start = time.process_time()
        total += selector.update(x, y, served=selector.predict(x)).loss
        seconds += time.process_time() - start
    board, model = selector.leaderboard(), selector.best_model()
    with torch.no_grad():
        outputs = torch.cat([model(part) for part in rows.holdout_x.split(250)])
    holdout = float(task.score(outputs, rows.holdout_y).mean())
    steps = sum(row.updates for row in board)
    return LiveRun(total / task.rounds, holdout, board[0].name, steps, seconds)


def confirm(
    task: Task, rows: Data, seed: int, best: str, budgets: Sequence[int]
) -> list[dict[str, Any]]:
    """The default at each budget and with each blend, beside the expert `best` trained alone."""
    runs = {"Best alone": run_live(task, rows, seed, 1, names=[best])}
    for budget in budgets:
        runs[f"M = {budget}"] = run_live(task, rows, seed, budget)
    blends = {"blend": Blend(loss=training_loss(rows))}
    if not rows.y.is_floating_point():
        blends["stacked blend"] = StackedBlend()
    for name, blend in blends.items():
        runs[f"M = {budgets[-1]}, {name}"] = run_live(task, rows, seed, budgets[-1], blend=blend)
    if seed == 0:  # It is here for its cost, which one run shows.
        runs["All K"] = run_live(task, rows, seed, len(task.pool))
    hindsight = runs["Best alone"].served
    return [{"run": name, "hindsight": hindsight, **run._asdict()} for name, run in runs.items()]
