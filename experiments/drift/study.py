"""Runs each method on each task, and keeps every run in a file."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean

from experiments.drift.report import Run
from experiments.drift.runs import RIVER_GRID, RiverSetting, run_river, run_scheduler
from experiments.drift.tasks import TASKS
from mlcb_torch.schedulers import MLCB, Drift

SCHEDULERS = {"default": MLCB, "drift": Drift}
_TUNING_SEEDS = 1000, 1001
_FINALISTS = 3


class Study:
    def __init__(self, folder: Path, reuse: bool) -> None:
        self._folder, self._reuse = folder, reuse
        self._runs: dict[Path, Run] = {}

    def ours(self, task: str, method: str, budget: int, seed: int) -> Run:
        run = partial(run_scheduler, TASKS[task], seed, SCHEDULERS[method](), budget)
        return self._once(task, f"{method} M={budget}", seed, run)

    def river(self, task: str, setting: RiverSetting, seed: int) -> Run:
        run = partial(run_river, TASKS[task], seed, setting)
        return self._once(task, f"river {setting}", seed, run)

    def tuned_river(self, task: str) -> RiverSetting:
        """River's best setting for this one task, chosen on seeds that are not reported."""

        def loss(seeds: tuple[int, ...], setting: RiverSetting) -> float:
            return fmean(fmean(self.river(task, setting, seed).losses) for seed in seeds)

        finalists = sorted(RIVER_GRID, key=partial(loss, _TUNING_SEEDS[:1]))[:_FINALISTS]
        return min(finalists, key=partial(loss, _TUNING_SEEDS))

    def _once(self, task: str, method: str, seed: int, run: Callable[[], Run]) -> Run:
        path = self._folder / task / f"{method}, seed {seed}.json"
        if path not in self._runs:
            if self._reuse and path.exists():
                self._runs[path] = Run(**json.loads(path.read_text()))
            else:
                self._runs[path] = run()
                path.parent.mkdir(parents=True, exist_ok=True)
                unfinished = path.with_suffix(".partial")
                unfinished.write_text(json.dumps(self._runs[path]._asdict()))
                unfinished.replace(path)
        return self._runs[path]
