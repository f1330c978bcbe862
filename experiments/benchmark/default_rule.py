"""The default rule on each family of pools: its served loss, its wrong winners and its traces.

With --live, also Fashion-MNIST on seeds that nothing was chosen on.
"""

import argparse
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from experiments._markdown import markdown_table
from experiments.benchmark import data, disturbances, scripted, traces
from experiments.benchmark.contenders import CONTENDERS, DEFAULT, tuned
from experiments.benchmark.curves import Curves
from experiments.benchmark.live import run_live
from experiments.benchmark.recordings import Recordings, quietly
from experiments.benchmark.replay import Outcome, replay
from experiments.benchmark.report import BUDGETS
from experiments.benchmark.tasks import TASKS

RIVAL, TOLD_THE_END = "Successive halving", "MLCB(), told the end"
_FIRST_FRESH_SEED = 200
_BY_BUDGET = [f"M = {budget}" for budget in BUDGETS]
_TRACED = ("Tasks", "Random pools")


class Pool(NamedTuple):
    curves: Curves
    sizes: list[int]
    disturbance: disturbances.Disturbance | None = None


def families(recordings: Recordings, seeds: int, *, held_out: bool) -> dict[str, list[Pool]]:
    recorded = {
        "Tasks": recordings.tasks(held_out=held_out, seeds=seeds),
        "Random pools": recordings.random_pools(held_out=held_out),
        "Grids of rates": recordings.grids(held_out=held_out),
    }
    pools = {name: [Pool(run.curves, run.sizes) for run in runs] for name, runs in recorded.items()}
    rng = np.random.default_rng(int(held_out))
    for kind, disturb in disturbances.KINDS.items():
        # Every second random pool has the log loss or the squared error.
        unbounded = pools["Random pools"][1::2]
        pools[kind] = [pool._replace(disturbance=disturb(pool.curves, rng)) for pool in unbounded]
    for kind, make in scripted.KINDS.items():
        pools[kind] = [Pool(*make(number, held_out=held_out)) for number in range(scripted.POOLS)]
    return pools


def outcomes(name: str, pools: Sequence[Pool], budget: int) -> Iterator[Outcome]:
    knows_end = name == TOLD_THE_END
    name = DEFAULT if knows_end else name
    for seed, (curves, sizes, disturbance) in enumerate(pools):
        scheduler = CONTENDERS[name].build(tuned(name, budget), curves.mean.shape[1], seed)
        yield replay(curves, scheduler, budget, sizes, disturbance, knows_end=knows_end)


def served(pools_by_family: Mapping[str, list[Pool]]) -> str:
    """The geometric mean of the ratio with the worst run's in brackets, and the wrong winners."""

    def line(family: str, name: str) -> list[str]:
        runs = [list(outcomes(name, pools_by_family[family], budget)) for budget in BUDGETS]
        wrong = " / ".join(f"{fmean(run.is_wrong for run in each):.0%}" for each in runs)
        unseen = " / ".join(f"{fmean(run.is_overlooked for run in each):.0%}" for each in runs)
        ratios = (_mean_and_worst([run.ratio for run in each]) for each in runs)
        return [family, name, *ratios, wrong, "" if name == RIVAL else unseen]

    lines = [
        line(family, name)
        for family in pools_by_family
        for name in (DEFAULT, *[TOLD_THE_END] * (family == "Grids of rates"), RIVAL)
    ]
    head = ["Family", "Rule", *_BY_BUDGET, "Wrong winner", "Wrong, with no right rival"]
    return markdown_table(head, lines)


def truthfulness(pools_by_family: Mapping[str, list[Pool]]) -> str:
    columns = {
        f"{family}, M = {budget}": traces.summary(
            [traces.read(pool.curves, pool.sizes, budget) for pool in pools_by_family[family]]
        )
        for family in _TRACED
        for budget in BUDGETS
    }
    measures = next(iter(columns.values()))
    lines = ([name, *(column[name] for column in columns.values())] for name in measures)
    return markdown_table(["Measure", *columns], lines)


def fresh_seeds(recordings: Recordings, count: int, budgets: Sequence[int], folder: Path) -> str:
    """The served error. The runs are kept in `folder`, so empty that when the rule changes."""
    task = TASKS["fashion"]
    rows, seeds = recordings.rows(task), range(_FIRST_FRESH_SEED, _FIRST_FRESH_SEED + count)
    folder.mkdir(parents=True, exist_ok=True)

    def line(budget: int) -> list[str]:
        errors = []
        for seed in tqdm(seeds, f"Live, M = {budget}"):
            if not (path := folder / f"{seed}-{budget}.json").exists():
                path.write_text(json.dumps(run_live(task, rows, seed, budget)._asdict()))
            errors.append(json.loads(path.read_text())["served"])
        return [str(budget), f"{fmean(errors):.4f}", f"{max(errors):.4f}"]

    return markdown_table(["M", f"Mean of {count} seeds", "Worst"], map(line, budgets))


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
    add("--tuning-half", action="store_true", help="in place of the held-out one")
    add("--live", type=int, default=0, metavar="SEEDS", help="their results are kept, too")
    add("--live-budgets", type=int, nargs="+", default=[2], metavar="M")
    options = parser.parse_args()
    recordings = Recordings(options.output, options.fashion_root)
    pools = families(recordings, options.seeds, held_out=not options.tuning_half)
    print(served(pools), flush=True)
    print("", truthfulness(pools), sep="\n", flush=True)
    if options.live:
        folder = options.output / "fresh"
        print("", fresh_seeds(recordings, options.live, options.live_budgets, folder), sep="\n")


if __name__ == "__main__":
    quietly(main)
