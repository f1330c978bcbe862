"""What a stream does to all experts at once, which recordings made one at a time lack."""

from typing import NamedTuple

import numpy as np

from experiments.benchmark.curves import Curves


class Disturbance(NamedTuple):
    mean: np.ndarray
    """[K, T]: what each round adds to each expert's mean score."""
    variance: np.ndarray
    """[T]: and to the variance of all."""

    def applied(self, mean: float, variance: float, index: int, now: int) -> tuple[float, float]:
        return mean + self.mean.item(index, now), variance + self.variance.item(now)


def spells(curves: Curves, rng: np.random.Generator) -> Disturbance:
    """Batches are hard or easy for all, for 1 to 50 rounds, by up to five times the best loss."""
    (experts, rounds), length = curves.mean.shape, rng.choice([1, 10, 25, 50])
    added = np.repeat(rng.uniform(0, 5 * curves.hindsight, rounds), length)[:rounds]
    return Disturbance(np.tile(added, (experts, 1)), added**2)


def outliers(curves: Curves, rng: np.random.Generator) -> Disturbance:
    """In one to four rounds, one target is 100 to 10,000 times as far off as a usual error."""
    (experts, rounds), examples = curves.mean.shape, curves.batch_size
    target, count = np.zeros(rounds), rng.integers(1, 5)
    target[rng.choice(rounds, count, replace=False)] = 10 ** rng.uniform(2, 4, count)
    squared = curves.hindsight * (target + rng.normal(size=(experts, rounds))) ** 2 * (target > 0)
    return Disturbance(squared / examples, squared.mean(0) ** 2 / examples)


KINDS = {"Uneven batches": spells, "Outliers": outliers}
