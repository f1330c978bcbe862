"""What each thing that a search does costs in CPU time, in a plain loop and under a selector."""

import json
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from experiments.finetuning.plain import PlainLoop
from experiments.finetuning.tasks import Task
from mlcb_torch.schedulers import MLCB

_UPDATES = 20
"""Enough to hold two of a selector's checks of the advice."""
_ROWS = 40


class Costs(NamedTuple):
    """Of one candidate, in seconds."""

    plain_start: float
    """Building it, and what its first update takes more than a later one."""
    plain_update: float
    selector_start: float
    selector_update: float
    held_out_row: float


def load(task: Task, folder: Path) -> list[Costs]:
    """For each candidate. They are measured if the folder does not have them."""
    path = folder / f"{task.name}-costs.json"
    if not path.exists():
        path.write_text(json.dumps(_measure(task)))
    by_method = json.loads(path.read_text())
    return [Costs(*by_method[candidate.method]) for candidate in task.candidates]


def _measure(task: Task) -> dict[str, Costs]:
    """All take turns, so that a machine whose speed wanders slows them alike."""
    split, seconds = task.load(), defaultdict(list)

    def timed(key: tuple[str, str], work: Callable[[], Any]) -> Any:
        start = time.process_time()
        result = work()
        seconds[key].append(time.process_time() - start)
        return result

    loops, selectors = {}, {}
    for method in task.methods:
        candidate = next(each for each in task.candidates if each.method == method)
        task.expert(candidate, 0)  # Imports and loads, which no search is charged for.
        loops[method] = timed((method, "plain"), partial(PlainLoop, task, candidate, 0))
        selectors[method] = task.selector([candidate], 1, MLCB(), 0)  # It builds on first use.
    rows = split.holdout.take(torch.arange(_ROWS))
    for number, (x, y) in enumerate(islice(split.train.shuffled(task.batch_size, 0), _UPDATES)):
        for method in task.methods:
            timed((method, "plain"), partial(loops[method].step, x, y))
            timed((method, "selector"), partial(selectors[method].update, x, y))
            if number % (_UPDATES // 2) == 1:
                timed((method, "rows"), partial(loops[method].evaluate, rows))

    def start_and_update(times: list[float]) -> tuple[float, float]:
        update = float(np.mean(times[1 - _UPDATES :]))
        return sum(times) - _UPDATES * update, update

    return {
        method: Costs(
            *start_and_update(seconds[method, "plain"]),
            *start_and_update(seconds[method, "selector"]),
            float(np.mean(seconds[method, "rows"])) / _ROWS,
        )
        for method in task.methods
    }
