"""What each thing that a search does costs in CPU time, in a plain loop and under a selector."""

import json
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch

from experiments.finetuning.data import Batch
from experiments.finetuning.plain import PlainLoop
from experiments.finetuning.tasks import Candidate, Task
from mlcb_torch.schedulers import MLCB

_UPDATES = 20
"""Enough to hold two of a selector's checks of the advice."""
_ROWS = 40


class Costs(NamedTuple):
    """Of one candidate, in seconds."""

    plain_start: float
    """Building it, and what its first update takes more than a later one."""
    plain_update: float
    selector_setup: float
    """What a selector's very first update takes more, if this candidate makes it."""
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
    batches = split.train.shuffled(task.batch_size, 0)

    def timed(key: tuple[str, str], work: Callable[[], Any]) -> Any:
        start = time.process_time()
        result = work()
        seconds[key].append(time.process_time() - start)
        return result

    def started(candidate: Candidate, batch: Batch) -> PlainLoop:
        loop = PlainLoop(task, candidate, 0)
        loop.step(*batch)
        return loop

    loops, selectors = {}, {}
    for method in task.methods:
        alike = [each for each in task.candidates if each.method == method]
        started(alike[0], next(batches))  # Imports and loads, which no search is charged for.
        selector = selectors[method] = task.selector(alike, 1, MLCB(), 0)
        for candidate, batch in zip(alike, batches, strict=False):  # The untried train first.
            loops[method] = timed((method, "plain start"), partial(started, candidate, batch))
            timed((method, "selector start"), partial(selector.update, *batch))
        for candidate in alike[:-1]:
            selector.remove(candidate.name)
    rows = split.holdout.take(torch.arange(_ROWS))
    for number, (x, y) in enumerate(islice(batches, _UPDATES)):
        for method in task.methods:
            timed((method, "plain"), partial(loops[method].step, x, y))
            timed((method, "selector"), partial(selectors[method].update, x, y))
            if number % (_UPDATES // 2) == 1:
                timed((method, "rows"), partial(loops[method].evaluate, rows))

    def costs_of(method: str) -> Costs:
        plain, selector = fmean(seconds[method, "plain"]), fmean(seconds[method, "selector"])
        very_first, *firsts = seconds[method, "selector start"]
        return Costs(
            plain_start=fmean(seconds[method, "plain start"]) - plain,
            plain_update=plain,
            selector_setup=very_first - fmean(firsts),
            selector_start=fmean(firsts) - selector,
            selector_update=selector,
            held_out_row=fmean(seconds[method, "rows"]) / _ROWS,
        )

    return {method: costs_of(method) for method in task.methods}
