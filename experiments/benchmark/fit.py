"""Fits the default rule's prior on the tuning half, and prints it for `bounds/_curve.py`.

The cost is the served loss over the hindsight best's, with terms that keep the traces honest.
Each generation of the search (CMA-ES) plays fresh parts of the recorded pools, so that it cannot
learn any one pool by heart.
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
from experiments.benchmark.recordings import Recordings
from experiments.finetuning.plain import SCORES
from experiments.finetuning.recording import Recording
from experiments.finetuning.tasks import TASKS as FINE_TUNING

START = Prior(
    trend=0.09, spread=0.17, first_spread=0.5, reversion=0.65, size_trend=0.1, size_memory=300.0,
    optimism=0.4, caution=1.3, size_caution=0.8, advice_evidence=100.0, head_start=0.16,
    spare_per_slot=0.36, spare_when_stalled=3.0, stalled_slope=0.08, mature_updates=330.0,
    size_claim=0.5, stuck_power=1.8, catching_up=0.3, size_catching_up=0.5, slope_catching_up=1.5,
    band_of_curve=0.45, band_of_gap=0.7, band_floor=0.1,
)  # fmt: skip
"""Rounded from earlier searches on the same half."""
DRAWS = {
    "tasks": 63,
    "random pools": 40,
    "tasks, sizes reversed": 10,
    "random pools, sizes reversed": 7,
    "Plateaus": 4,
    "Small winners": 3,
    "fine-tuning": 12,
}
"""How many pools of each family a generation plays, which is also the family's weight."""
WEIGHTS = {1: 1.0, 2: 2.0, 4: 3.5}
"""Of each budget. The larger it is, the less there is to lose."""
_PINBALL, _LOOSE_LCB, _MISSED = 0.5, 1.0, 0.02
"""The weights of the forecasts' loss, of a lowest LCB under `_TIGHT`, and of an unfound winner."""
_TIGHT = 0.76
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
        "fine-tuning": [Pool.of(each.curves, each.sizes) for each in tuned],
    } | {
        kind: [Pool.of(*make(number, held_out=False)) for number in range(scripted.POOLS)]
        for kind, make in scripted.KINDS.items()
    }


def draw(pools: dict[str, list[Pool]], rng: np.random.Generator) -> list[Draw]:
    draws = []
    for family, count in DRAWS.items():
        for index in np.resize(rng.permutation(len(pools[family])), count):
            pool = pools[family][index]
            experts = len(pool.sizes)
            fewest = experts if family in scripted.KINDS else max(6, math.ceil(0.7 * experts))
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

    strategy, centres = CMA(np.zeros(len(names)), sigma=0.22, seed=0), []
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
    add("--generations", type=int, default=135)
    add("--band-only", action="store_true", help="keep the shipped values that decide who trains")
    options = parser.parse_args()
    pools = families(Recordings(options.output), options.fine_tuning, options.seeds)
    rng = np.random.default_rng(0)
    if options.band_only:
        prior = Prior()._replace(**{name: getattr(START, name) for name in _BAND})
    else:
        prior = search(START, Prior._fields, lambda: draw(pools, rng), options.generations)
    # The band has no say in who trains, so it is polished apart from the noise of the rest.
    prior = search(prior, _BAND, lambda: draw(pools, rng), options.generations // 4)
    print(*(f"{name}: float = {value:.3g}" for name, value in prior._asdict().items()), sep="\n")


if __name__ == "__main__":
    main()
