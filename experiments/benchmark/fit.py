"""Fits the default rule's prior on the tuning half, and prints it for `bounds/_curve.py`.

The cost is the served loss over the hindsight best's, with terms that keep the traces honest.
Each generation of the search (CMA-ES) plays fresh parts of the recorded pools, so that it cannot
learn any one pool by heart. It starts from the shipped values, which are rounded from such
searches, repeated until another gained nothing.
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cmaes import CMA

from experiments.benchmark import scripted
from experiments.benchmark.compiled_replay import Prior, Sums, play
from experiments.benchmark.curves import Curves
from experiments.benchmark.recordings import Recordings, Run
from experiments.benchmark.tasks import TASKS
from experiments.finetuning.plain import SCORES
from experiments.finetuning.recording import Recording
from experiments.finetuning.tasks import TASKS as FINE_TUNING

DRAWS = {
    "tasks": 126,
    "random pools": 80,
    "tasks, sizes reversed": 20,
    "random pools, sizes reversed": 14,
    "Plateaus": 8,
    "Small winners": 6,
    "fine-tuning": 24,
    "pool=vision": 40,
}
"""How many pools of each family a generation plays, which is also the family's weight."""
WEIGHTS = {1: 1.0, 2: 2.0, 4: 3.5}
"""Of each budget. The larger it is, the less there is to lose."""
_PINBALL, _LOOSE_LCB, _MISSED = 0.5, 1.0, 0.02
"""The weights of the forecasts' loss, of a lowest LCB under `_TIGHT`, and of an unfound winner."""
_TIGHT = 0.76
_VISION_SEEDS, _CROSSINGS = 8, 160
_BAND = [name for name in Prior._fields if "catching_up" in name or "band" in name]


class Pool(NamedTuple):
    sums: Sums
    alone: np.ndarray
    final: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, curves: Curves, sizes: Sequence[float] | np.ndarray) -> "Pool":
        return cls(
            Sums.of(curves), curves.served_alone, curves.advice[:, -1], np.array(sizes, float)
        )

    def reversed(self) -> "Pool":
        return self._replace(sizes=self.sizes.max() * self.sizes.min() / self.sizes)


Draw = tuple[str, Pool, np.ndarray]
"""A family, one of its pools, and the experts that take part, in order."""


def families(recordings: Recordings, fine_tuning: Path, seeds: int) -> dict[str, list[Pool]]:
    tasks = [Pool.of(r.curves, r.sizes) for r in recordings.tasks(held_out=False, seeds=seeds)]
    random = [Pool.of(r.curves, r.sizes) for r in recordings.random_pools(held_out=False)]
    tuned = [
        Recording.load(task, 0, fine_tuning, score)
        for task in FINE_TUNING.values()
        for score in SCORES
    ]
    return {
        "tasks": tasks,
        "random pools": random,
        "tasks, sizes reversed": [pool.reversed() for pool in tasks],
        "random pools, sizes reversed": [pool.reversed() for pool in random],
        "pool=vision": _crossed(
            [recordings.run(TASKS["fashion"], n) for n in range(_VISION_SEEDS)]
        ),
        "fine-tuning": [Pool.of(each.curves, each.sizes) for each in tuned],
    } | {
        kind: [Pool.of(*make(number, held_out=False)) for number in range(scripted.POOLS)]
        for kind, make in scripted.KINDS.items()
    }


def _crossed(runs: Sequence[Run]) -> list[Pool]:
    """More pools of one task: each expert comes from a seed of its own, drawn at random."""
    rng, sizes = np.random.default_rng(0), runs[0].sizes
    names = "mean", "variance", "advice", "seconds", "advice_on_batch"
    stacks = [np.array([getattr(run.curves, name) for run in runs]) for name in names]

    def pool(seeds: np.ndarray) -> Pool:
        columns = (stack[seeds, np.arange(len(sizes))] for stack in stacks)
        return Pool.of(Curves(runs[0].curves.batch_size, *columns), sizes)

    return [pool(rng.integers(len(runs), size=len(sizes))) for _ in range(_CROSSINGS)]


def draw(pools: dict[str, list[Pool]], rng: np.random.Generator) -> list[Draw]:
    draws = []
    for family, count in DRAWS.items():
        for index in np.resize(rng.permutation(len(pools[family])), count):
            pool = pools[family][index]
            experts = len(pool.sizes)
            is_whole = family in (*scripted.KINDS, "pool=vision")
            fewest = experts if is_whole else max(6, math.ceil(0.7 * experts))
            draws.append(
                (family, pool, rng.permutation(experts)[: rng.integers(fewest, experts + 1)])
            )
    return draws


def cost(prior: Prior, draws: Sequence[Draw]) -> float:
    lost, pinball, tightness, missed = 0.0, [], [], []
    for family, pool, experts in draws:
        for budget, weight in WEIGHTS.items():
            played = play(pool.sums, experts, pool.sizes[experts], budget, prior)
            lost += weight * math.log(played.served / pool.alone[experts].min())
            if family in scripted.KINDS:
                missed.append(experts[played.pick] != pool.final.argmin())
            else:
                pinball.append(played.pinball)
                tightness.append(played.lowest_lcb / max(pool.final[experts].min(), 1e-9))
    return float(
        lost / len(draws) / len(WEIGHTS)
        + _PINBALL * np.mean(pinball)
        + _LOOSE_LCB * max(_TIGHT - float(np.median(tightness)), 0)
        + _MISSED * len(WEIGHTS) * np.mean(missed)
    )


def search(
    start: Prior, names: Sequence[str], draws: Callable[[], list[Draw]], generations: int
) -> Prior:
    """Varies the logs of these fields. The result is the mean of the last third's centres."""

    def prior_at(point: np.ndarray) -> Prior:
        scaled = zip(names, np.exp(point).tolist(), strict=True)
        return start._replace(**{name: getattr(start, name) * by for name, by in scaled})

    strategy, centres = CMA(np.zeros(len(names)), sigma=0.17, seed=0), []
    for _ in range(generations):
        points, shared = [strategy.ask() for _ in range(strategy.population_size)], draws()
        strategy.tell([(point, cost(prior_at(point), shared)) for point in points])
        centres.append(strategy.mean.copy())
    return prior_at(np.mean(centres[2 * generations // 3 :], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark.fit", description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("outputs/benchmark"), help="has the recordings")
    add("--fine-tuning", type=Path, default=Path("outputs/finetuning"), help="has its recordings")
    add("--seeds", type=int, default=3)
    add("--generations", type=int, default=75)
    add("--band-only", action="store_true", help="keep the shipped values that decide who trains")
    options = parser.parse_args()
    pools = families(Recordings(options.output), options.fine_tuning, options.seeds)
    rng = np.random.default_rng(0)
    prior = shipped = Prior()
    if not options.band_only:
        prior = search(shipped, Prior._fields, lambda: draw(pools, rng), options.generations)
    # The band has no say in who trains, so it is polished apart from the noise of the rest.
    prior = search(prior, _BAND, lambda: draw(pools, rng), options.generations // 4)
    print(*(f"{name}: float = {value:.3g}" for name, value in prior._asdict().items()), sep="\n")
    fresh = [each for _ in range(8) for each in draw(pools, rng)]
    print(f"\nCost on fresh draws: {cost(prior, fresh):.4f}; as shipped {cost(shipped, fresh):.4f}")


if __name__ == "__main__":
    main()
