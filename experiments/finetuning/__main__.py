"""Record the candidates, tune the pruners, race, and confirm with live runs.

What has been measured is kept in the folder, so a stopped run carries on where it was.
"""

import argparse
import json
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from experiments._markdown import markdown_table
from experiments.finetuning import costs, live, plot, pruners, report
from experiments.finetuning.plain import SCORES
from experiments.finetuning.race import RULES, Course, Ours, Search
from experiments.finetuning.recording import Recording, record
from experiments.finetuning.tasks import TASKS

_BUDGETS = (1, 2, 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("outputs/finetuning"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--live", action="store_true", help="also run each seed on real models")
    options = parser.parse_args()
    folder, seeds = options.folder, range(options.seeds)
    tasks = [TASKS[name] for name in options.tasks]
    for seed in seeds:
        for task in tasks:
            record(task, seed, folder)
    recordings = {
        score: {
            task.name: [Recording.load(task, seed, folder, score) for seed in seeds]
            for task in tasks
        }
        for score in SCORES
    }
    courses = {
        name: [Course(each[seed], costs.load(TASKS[name], folder), seed) for seed in seeds]
        for name, each in recordings[SCORES[0]].items()
    }

    rivals: dict[str, Search] = {}
    for kind in (pruners.HALVING, pruners.HYPERBAND):
        path = folder / f"{kind} on {len(seeds)} seeds of {', '.join(courses)}.json"
        tune = partial(report.best, courses, pruners.grid(kind))
        rivals[kind] = pruners.Pruner(*_kept(path, tune))
        print(f"{kind}: {rivals[kind]}")
    rivals[pruners.EVERY] = pruners.Pruner(pruners.EVERY)
    ours = [Ours(rule, budget) for rule in RULES for budget in _BUDGETS]
    chosen = report.best(courses, ours[: len(_BUDGETS)])
    tables = report.candidates(courses), report.race(courses, ours, rivals)
    print("", *tables, report.served(courses, recordings), sep="\n\n", flush=True)
    if len(seeds) > 1:
        unseen = {task: each[1:] for task, each in courses.items()}
        title = "Without seed 0, which the default rule's prior was fitted on:"
        print("", title, report.race(unseen, [chosen], rivals), sep="\n\n", flush=True)
    plot.draw(courses, {str(chosen): chosen, **rivals}, folder / "finetuning.png")
    if options.live:
        rival = report.best(courses, [rivals[pruners.HALVING], rivals[pruners.HYPERBAND]])
        assert isinstance(rival, pruners.Pruner)
        print("", _live(courses, {str(chosen): chosen, rival.kind: rival}, folder), sep="\n")


def _live(courses: report.Courses, contenders: Mapping[str, Search], folder: Path) -> str:
    rows = []
    for task, seeds in courses.items():
        for course, (name, contender) in product(seeds, contenders.items()):
            run = partial(live.run, TASKS[task], course, contender, course.orders[0])
            points = _kept(folder / f"{task}-{course.seed}-live" / f"{name}.json", run)
            rows.append(report.live_row(f"{task}, {course.seed}", name, course, contender, points))
    header = ["Task, seed", "Search", "Live seconds", "Replayed (all orders)", "Live loss", "Goal"]
    return markdown_table(header, rows)


def _kept(path: Path, measure: Callable[[], Any]) -> Any:
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


if __name__ == "__main__":
    main()
