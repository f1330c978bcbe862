"""Compares drift mode with the default and with River: python -m experiments.drift"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import torch

from experiments._markdown import markdown_table
from experiments.benchmark.data import FASHION_ROOT
from experiments.drift import report
from experiments.drift.tasks import TASKS

_PICTURED = ("sensors, abrupt", "sensors, gradual", "rules, abrupt")


def main() -> None:
    options = _options()
    from experiments.drift.study import SCHEDULERS, Study  # Imports River.

    torch.set_num_threads(1)
    study = Study(options.out / "runs", options.reuse)
    rows, pictured = [], {}
    for task in options.tasks:
        for budget in options.budgets:
            seeds = range(options.seeds)
            runs = {m: [study.ours(task, m, budget, seed) for seed in seeds] for m in SCHEDULERS}
            ratio = report.served(runs["drift"]) / report.served(runs["default"])
            row = [task, str(budget), *map(report.with_spread, runs.values()), f"{ratio:.2f}"]
            if TASKS[task].drifts and budget == 1:  # River's selector trains one model a round.
                setting = study.tuned_river(task)
                runs["River"] = [study.river(task, setting, seed) for seed in seeds]
                rows.append([*row, report.with_spread(runs["River"]), str(setting)])
                if task in _PICTURED:
                    pictured[task] = runs
            else:
                rows.append([*row, "", ""])
            print(*rows[-1], sep="  ", flush=True)
    header = ["Task", "M", "Default", "Drift", "Drift / default", "River", "River's setting"]
    (options.out / "results.md").write_text(markdown_table(header, rows) + "\n", encoding="utf-8")
    if pictured:
        report.draw(pictured, options.out / "drift.png")
    print(f"The results are in {options.out}.")


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.drift", description=__doc__)
    add = parser.add_argument
    add(
        "--tasks",
        nargs="+",
        choices=TASKS,
        default=list(TASKS),
        metavar="TASK",
        help="default: all",
    )
    add("--budgets", nargs="+", type=int, default=[1], metavar="M", help="default: 1")
    add("--seeds", type=int, default=5, help="default: 5")
    add("--out", type=Path, default=Path("outputs/drift"), help="default: outputs/drift")
    add("--reuse", action="store_true", help="keep the runs that are already in the folder")
    parser.epilog = f"The tasks: {'; '.join(TASKS)}."
    options = parser.parse_args()
    if min(options.seeds, *options.budgets) < 1:
        parser.error("--seeds and --budgets must be at least 1.")
    if find_spec("river") is None:
        parser.error('River is missing. Install it with: pip install -e ".[bench]"')
    if any(task.startswith("fashion") for task in options.tasks) and not FASHION_ROOT.is_dir():
        parser.error(
            f"Fashion-MNIST is not in {FASHION_ROOT}. Install Debian's dataset-fashion-mnist, or "
            "choose other --tasks."
        )
    return options


if __name__ == "__main__":
    main()
