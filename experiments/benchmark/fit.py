"""Fits the default rule's prior on the tuning half, and prints it for `bounds/_prior.py`.

The cost is the log of the served loss over the hindsight best's, with a charge for a wrong winner.
With --forecast, it is the pinball loss of the leaderboard's forecasts, which decide nothing. The
search is SPSA: each trial plays a random part of a pool
under two opposite changes of all constants. It starts from the shipped values, which are rounded
from such searches.
"""

import argparse
import math
from pathlib import Path

import numpy as np

from experiments.benchmark import scripted
from experiments.benchmark.compiled_replay import Pool, Prior, play
from experiments.benchmark.recordings import Recordings
from experiments.benchmark.replay import WRONG

SHARES = {
    "Tasks": 0.36,
    "Random pools": 0.2,
    "Sizes reversed": 0.04,
    "Fashion-MNIST": 0.14,
    "Grids of rates": 0.08,
    "Smooth curves": 0.13,
    "Plateaus": 0.04,
    "Small winners": 0.01,
}
"""Of the trials."""
BUDGETS = {1: (0.45, 1.0), 2: (0.43, 2.6), 4: (0.12, 6.0)}
"""Each one's share of the trials, and its weight: the larger it is, the less there is to lose."""
_WRONG_IN_A_GRID, _WRONG_ELSEWHERE = 0.4, 0.03
_TRIALS, _CHANGE, _STEP, _LARGEST_DIFFERENCE = 400, 0.3, 0.04, 0.6
_OF_THE_FORECAST = ("closing", "band_of_closing", "least_learning")
_IN_PARTS = ("Tasks", "Random pools", "Sizes reversed", "Smooth curves")


def families(recordings: Recordings, seeds: int) -> dict[str, list[Pool]]:
    tasks, random = (
        recordings.tasks(held_out=False, seeds=seeds),
        recordings.random_pools(held_out=False),
    )
    recorded = {
        "Tasks": tasks,
        "Random pools": random,
        "Grids of rates": recordings.grids(held_out=False),
    }
    pools = {
        name: [Pool.of(run.curves, run.sizes) for run in runs] for name, runs in recorded.items()
    }
    both, rng = pools["Tasks"] + pools["Random pools"], np.random.default_rng(0)
    fashion = [Pool.of(run.curves, run.sizes) for run in tasks if run.task.name == "fashion"]
    return pools | {
        "Sizes reversed": [p._replace(sizes=p.sizes.max() * p.sizes.min() / p.sizes) for p in both],
        "Fashion-MNIST": [_crossed(fashion, rng) for _ in range(40)],
        "Smooth curves": [Pool.of(*scripted.smoothed(run.curves, rng)) for run in random],
        **{
            kind: [Pool.of(*make(number, held_out=False)) for number in range(scripted.POOLS)]
            for kind, make in scripted.KINDS.items()
        },
    }


def _crossed(pools: list[Pool], rng: np.random.Generator) -> Pool:
    """One more pool of a task: each expert comes from a seed of its own, drawn at random."""
    seeds = rng.integers(len(pools), size=len(pools[0].sizes))
    parts = (np.array([pools[s][part][i] for i, s in enumerate(seeds)]) for part in range(4))
    return Pool._make((*parts, *pools[0][4:]))


def cost(family: str, pool: Pool, rows: np.ndarray, budget: int, prior: Prior) -> float:
    """But for the log of the hindsight best's loss, which no prior changes."""
    served, pick, _ = play(pool, rows, budget, prior)
    final = pool.advice[rows, -1]
    wrong = _WRONG_IN_A_GRID if family == "Grids of rates" else _WRONG_ELSEWHERE
    return math.log(served) + wrong * (final[pick] > WRONG * final.min())


def pinball(family: str, pool: Pool, rows: np.ndarray, budget: int, prior: Prior) -> float:
    return play(pool, rows, budget, prior).pinball


def search(pools: dict[str, list[Pool]], start: Prior, steps: int, forecast: bool) -> Prior:
    """Varies the constants' logs. The result is the mean of the second half of the steps."""
    rng, logs, path = np.random.default_rng(0), np.log(start), []
    is_free = np.array([(name in _OF_THE_FORECAST) == forecast for name in start._fields])
    measure = pinball if forecast else cost
    for step in range(steps):
        changes = rng.choice([-_CHANGE, _CHANGE], (_TRIALS, len(start))) * is_free
        names = rng.choice(list(SHARES), _TRIALS, p=list(SHARES.values())).tolist()
        budgets = rng.choice(list(BUDGETS), _TRIALS, p=[share for share, _ in BUDGETS.values()])
        differences = np.zeros(_TRIALS)
        for trial, (family, budget) in enumerate(zip(names, budgets.tolist(), strict=True)):
            pool = pools[family][rng.integers(len(pools[family]))]
            experts = len(pool.sizes)
            fewest = (
                min(max(6, math.ceil(0.7 * experts)), experts) if family in _IN_PARTS else experts
            )
            rows = rng.permutation(experts)[: rng.integers(fewest, experts + 1)]
            up, down = (
                measure(family, pool, rows, budget, Prior(*np.exp(logs + change).tolist()))
                for change in (changes[trial], -changes[trial])
            )
            difference = min(max(up - down, -_LARGEST_DIFFERENCE), _LARGEST_DIFFERENCE)
            differences[trial] = BUDGETS[budget][1] * difference
        slope = differences @ changes / _CHANGE / np.linalg.norm(differences)
        logs = logs - _STEP * (1 - step / steps / 2) * slope
        path.append(logs)
    return Prior(*np.exp(np.mean(path[steps // 2 :], axis=0)).tolist())


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark.fit", description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("outputs/benchmark"), help="has the recordings")
    add("--seeds", type=int, default=3)
    add("--steps", type=int, default=100)
    add("--forecast", action="store_true", help="fit its constants, and keep the others")
    options = parser.parse_args()
    pools = families(Recordings(options.output), options.seeds)
    prior = search(pools, Prior(), options.steps, options.forecast)
    print(*(f"{name}: float = {value:.3g}" for name, value in prior._asdict().items()), sep="\n")


if __name__ == "__main__":
    main()
