"""The default rule beside the earlier one on each family of pools, and how true its traces are.

With --live, also Fashion-MNIST on seeds that nothing was chosen on.
"""

import argparse
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from tqdm import tqdm

from experiments._markdown import markdown_table
from experiments.benchmark import data, scripted, traces
from experiments.benchmark.contenders import CONTENDERS, DEFAULT, EARLIER
from experiments.benchmark.curves import Curves
from experiments.benchmark.live import run_live
from experiments.benchmark.recordings import Recordings, quietly
from experiments.benchmark.replay import replay
from experiments.benchmark.report import BUDGETS
from experiments.benchmark.tasks import TASKS

Pools = list[tuple[Curves, list[int]]]
_FIRST_FRESH_SEED = 100
_BY_BUDGET = [f"M = {budget}" for budget in BUDGETS]


def families(recordings: Recordings, seeds: int, *, held_out: bool) -> dict[str, Pools]:
    recorded = {
        "Tasks": recordings.tasks(held_out=held_out, seeds=seeds),
        "Random pools": recordings.random_pools(held_out=held_out),
    }
    return {name: [(run.curves, run.sizes) for run in runs] for name, runs in recorded.items()} | {
        kind: [make(number, held_out=held_out) for number in range(scripted.POOLS)]
        for kind, make in scripted.KINDS.items()
    }


def served(pools_by_family: Mapping[str, Pools]) -> str:
    """Each cell has the geometric mean of the ratio, and the worst run's in brackets."""

    def lines() -> Iterator[list[str]]:
        for family, pools in pools_by_family.items():
            names = [DEFAULT, EARLIER]
            if family not in scripted.KINDS:
                names += [f"{name}, sizes reversed" for name in names]
            for name in names:
                yield [family, name, *(cell(name, pools, budget) for budget in BUDGETS)]

    def cell(name: str, pools: Pools, budget: int) -> str:
        rule = CONTENDERS[name]
        return _mean_and_worst(
            [replay(curves, rule.make(), budget, rule.told(sizes)).ratio for curves, sizes in pools]
        )

    return markdown_table(["Family", "Rule", *_BY_BUDGET], lines())


def truthfulness(pools_by_family: Mapping[str, Pools]) -> str:
    columns = {
        f"{family}, M = {budget}": traces.summary([traces.read(*pool, budget) for pool in pools])
        for family, pools in pools_by_family.items()
        if family not in scripted.KINDS
        for budget in BUDGETS
    }
    measures = next(iter(columns.values()))
    lines = ([name, *(column[name] for column in columns.values())] for name in measures)
    return markdown_table(["Measure", *columns], lines)


def fresh_seeds(recordings: Recordings, count: int, folder: Path) -> str:
    """Against the expert that is best in the recording, trained alone on the same stream."""
    task, runs = TASKS["fashion"], []
    rows, best = recordings.rows(task), recordings.run(task, 0).curves.served_alone.argmin()
    folder.mkdir(parents=True, exist_ok=True)
    for seed in tqdm(range(_FIRST_FRESH_SEED, _FIRST_FRESH_SEED + count), "Live"):
        if not (path := folder / f"{seed}.json").exists():
            alone = run_live(task, rows, seed, 1, names=[list(task.pool)[best]]).served
            ratios = [run_live(task, rows, seed, budget).served / alone for budget in BUDGETS]
            path.write_text(json.dumps(ratios))
        runs.append(json.loads(path.read_text()))
    cells = map(_mean_and_worst, np.transpose(runs).tolist())
    return markdown_table(["Seeds", *_BY_BUDGET], [[str(count), *cells]])


def _mean_and_worst(ratios: Sequence[float]) -> str:
    return f"{geometric_mean(ratios):.3f} ({math.ceil(100 * max(ratios)) / 100:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmark.default_rule", description=__doc__
    )
    add = parser.add_argument
    add("--output", type=Path, default=Path("outputs/benchmark"), help="keeps the recordings")
    add("--fashion-root", type=Path, default=data.FASHION_ROOT, help="has the four idx files")
    add("--seeds", type=int, default=3)
    add("--live", type=int, default=0, metavar="SEEDS", help="their results are kept, too")
    options = parser.parse_args()
    recordings = Recordings(options.output, options.fashion_root)
    tuning, held_out = (
        families(recordings, options.seeds, held_out=half) for half in (False, True)
    )
    print("The tuning half", served(tuning), sep="\n\n", flush=True)
    print("\nThe held-out half", served(held_out), truthfulness(held_out), sep="\n\n", flush=True)
    if options.live:
        print("", fresh_seeds(recordings, options.live, options.output / "fresh"), sep="\n")


if __name__ == "__main__":
    quietly(main)
