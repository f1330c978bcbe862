"""Records what is missing, replays every scheduler, confirms live, and writes the report."""

import argparse
import json
import logging
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from experiments.benchmark import data, plots, report
from experiments.benchmark.contenders import CONTENDERS, tune
from experiments.benchmark.curves import Curves, record
from experiments.benchmark.live import confirm
from experiments.benchmark.replay import replay
from experiments.benchmark.report import BUDGETS
from experiments.benchmark.tasks import TASKS, Task
from mlcb_torch import MLCB

TUNED = Path(__file__).with_name("tuned.json")
TUNING_SEEDS = 3
LIVE_TASKS = ("fashion", "tops")


class Benchmark:
    def __init__(self, output: Path, fashion_root: Path) -> None:
        self.output = output
        self.rows = cache(partial(_load, fashion_root))

    def curves(self, task: Task, seed: int) -> Curves:
        path = self.output / "curves" / f"{task.name}-{seed}.npz"
        if not path.exists():
            record(task, self.rows(task.name), seed).save(path)
        return Curves.load(path)

    def tune_rival(self, name: str) -> None:
        """From its present settings. Unlike the default, a rival may see the held-out tasks."""
        runs = [self.curves(task, seed) for task in TASKS.values() for seed in range(TUNING_SEEDS)]
        present = json.loads(TUNED.read_text("utf-8")).get(name, {})
        by_budget = {
            str(budget): tune(CONTENDERS[name], runs, budget, present.get(str(budget), {}))
            for budget in BUDGETS
        }
        tuned = json.loads(TUNED.read_text("utf-8")) | {name: by_budget}
        TUNED.write_text(json.dumps(tuned, indent=1, ensure_ascii=False) + "\n", "utf-8")

    def replays(self, task: Task, seed: int) -> list[dict[str, Any]]:
        curves, tuned = self.curves(task, seed), json.loads(TUNED.read_text("utf-8"))
        rows, sizes = [], task.sizes(self.rows(task.name))
        for name, contender in CONTENDERS.items():
            for budget in BUDGETS:
                settings = tuned[name][str(budget)] if contender.axes else {}
                scheduler = contender.build(settings, task.rounds, seed)
                outcome = replay(curves, scheduler, budget, contender.told(sizes))
                rows.append({"scheduler": name, "budget": budget, **outcome._asdict()})
        return rows

    def unbudgeted(self, task: Task, seed: int) -> list[dict[str, Any]]:
        """The default with every expert trained at every round: what it loses is lost to noise."""
        sizes = task.sizes(self.rows(task.name))
        return [replay(self.curves(task, seed), MLCB(), len(task.pool), sizes)._asdict()]

    def live(self, task: Task, seed: int) -> list[dict[str, Any]]:
        best = list(task.pool)[self.curves(task, seed).served_alone.argmin()]
        return confirm(task, self.rows(task.name), seed, best, BUDGETS)

    def results(
        self, stage: Callable[[Task, int], list[dict[str, Any]]], task: Task, seed: int, reuse: bool
    ) -> list[dict[str, Any]]:
        path = self.output / stage.__name__ / f"{task.name}-{seed}.json"
        if not (reuse and path.exists()):
            rows = [{"task": task.name, "seed": seed, **row} for row in stage(task, seed)]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(rows))
        return json.loads(path.read_text())


def _load(fashion_root: Path, name: str) -> data.Data:
    load = TASKS[name].load
    return load(fashion_root) if load in data.FROM_FASHION else load()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    add("--seeds", type=int, default=5)
    add("--output", type=Path, default=Path("outputs/benchmark"))
    add("--fashion-root", type=Path, default=data.FASHION_ROOT, help="has the four idx files")
    add("--tune", action="store_true", help="search the rivals' settings again")
    add("--no-live", action="store_true", help="only replay")
    add("--resume", action="store_true", help="keep the results of an earlier run")
    options = parser.parse_args(argv)
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1, got {options.seeds}")

    benchmark = Benchmark(options.output, options.fashion_root)
    runs = [(TASKS[name], seed) for name in options.tasks for seed in range(options.seeds)]
    replayed, unbudgeted, live = [], [], []
    try:
        if options.tune:
            for name in tqdm([name for name, rival in CONTENDERS.items() if rival.axes], "Tuning"):
                benchmark.tune_rival(name)
        for task, seed in tqdm(runs, "Recording and replaying"):
            replayed += benchmark.results(benchmark.replays, task, seed, options.resume)
            unbudgeted += benchmark.results(benchmark.unbudgeted, task, seed, options.resume)
        if not options.no_live:
            for task, seed in tqdm([run for run in runs if run[0].name in LIVE_TASKS], "Live"):
                live += benchmark.results(benchmark.live, task, seed, options.resume)
    except ModuleNotFoundError as error:
        parser.exit(1, f'{error}. Install the peers with: pip install -e ".[bench]"\n')
    except FileNotFoundError as error:
        parser.exit(1, f"{error} Give Fashion-MNIST's folder as --fashion-root.\n")

    text = report.markdown(replayed, live, unbudgeted)
    (options.output / "report.md").write_text(text, "utf-8")
    plots.schedulers(replayed, options.output / "benchmark_schedulers.png")
    plots.tasks(replayed, options.output / "benchmark_tasks.png")
    print(f"{text}\nThe report and its plots are in {options.output}.")


if __name__ == "__main__":
    torch.set_num_threads(1)
    # The pools have experts that diverge, on purpose.
    logging.getLogger("mlcb_torch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", message=".*saturates")
    main()
