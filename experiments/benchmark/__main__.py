"""Records what is missing, replays every scheduler, confirms live, and writes the report."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from experiments.benchmark import data, plots, report
from experiments.benchmark.contenders import CONTENDERS, TUNED, tune, tuned
from experiments.benchmark.live import confirm
from experiments.benchmark.recordings import Recordings, quietly
from experiments.benchmark.replay import replay
from experiments.benchmark.report import BUDGETS
from experiments.benchmark.tasks import TASKS, Task
from mlcb_torch import MLCB

LIVE_TASKS = ("fashion", "tops")


class Benchmark:
    def __init__(self, output: Path, fashion_root: Path, names: list[str]) -> None:
        self.output, self.names = output, names
        self.recordings = Recordings(output, fashion_root)

    def tune_rival(self, name: str, seeds: int) -> None:
        """From its present settings. Unlike the default, a rival may see the held-out tasks."""
        runs = [
            self.recordings.run(t, seed).curves for t in TASKS.values() for seed in range(seeds)
        ]
        present = json.loads(TUNED.read_text("utf-8")).get(name, {})
        by_budget = {
            str(budget): tune(CONTENDERS[name], runs, budget, present.get(str(budget), {}))
            for budget in BUDGETS
        }
        settings = json.loads(TUNED.read_text("utf-8")) | {name: by_budget}
        TUNED.write_text(json.dumps(settings, indent=1, ensure_ascii=False) + "\n", "utf-8")

    def replays(self, task: Task, seed: int) -> list[dict[str, Any]]:
        _, _, curves, sizes = self.recordings.run(task, seed)
        rows = []
        for name in self.names:
            contender = CONTENDERS[name]
            for budget in BUDGETS:
                scheduler = contender.build(tuned(name, budget), task.rounds, seed)
                outcome = replay(curves, scheduler, budget, contender.told(sizes))
                rows.append({"scheduler": name, "budget": budget, **outcome._asdict()})
        return rows

    def unbudgeted(self, task: Task, seed: int) -> list[dict[str, Any]]:
        """The default with every expert trained at every round: what it loses is lost to noise."""
        _, _, curves, sizes = self.recordings.run(task, seed)
        return [replay(curves, MLCB(), len(task.pool), sizes)._asdict()]

    def live(self, task: Task, seed: int) -> list[dict[str, Any]]:
        best = list(task.pool)[self.recordings.run(task, seed).curves.served_alone.argmin()]
        return confirm(task, self.recordings.rows(task), seed, best, BUDGETS)

    def results(
        self, stage: Callable[[Task, int], list[dict[str, Any]]], task: Task, seed: int, reuse: bool
    ) -> list[dict[str, Any]]:
        path = self.output / stage.__name__ / f"{task.name}-{seed}.json"
        if not (reuse and path.exists()):
            rows = [{"task": task.name, "seed": seed, **row} for row in stage(task, seed)]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(rows))
        return json.loads(path.read_text())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    add, rivals = parser.add_argument, [name for name, each in CONTENDERS.items() if each.axes]
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    add("--schedulers", nargs="+", choices=CONTENDERS, default=list(CONTENDERS), metavar="NAME")
    add("--seeds", type=int, default=3)
    add("--output", type=Path, default=Path("outputs/benchmark"))
    add("--fashion-root", type=Path, default=data.FASHION_ROOT, help="has the four idx files")
    add(
        "--tune", nargs="*", choices=rivals, metavar="RIVAL", help="search their settings, or all's"
    )
    add("--no-live", action="store_true", help="only replay")
    add("--resume", action="store_true", help="keep the results of an earlier run")
    options = parser.parse_args(argv)
    if options.seeds < 1:
        parser.error(f"--seeds must be at least 1, got {options.seeds}")

    benchmark = Benchmark(options.output, options.fashion_root, options.schedulers)
    runs = [(TASKS[name], seed) for name in options.tasks for seed in range(options.seeds)]
    replayed, unbudgeted, live = [], [], []
    try:
        if options.tune is not None:
            for name in tqdm(options.tune or rivals, "Tuning"):
                benchmark.tune_rival(name, options.seeds)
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
    quietly(main)
