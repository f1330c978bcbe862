"""Scripted pools with one clear winner that is easy to overlook. They need no recording."""

import numpy as np

from experiments.benchmark.curves import Curves
from experiments.benchmark.tasks import seed_of

POOLS = 40
"""Of each kind, in each half."""
Scripted = tuple[Curves, list[int]]
"""With the experts' sizes, of which 0 is unknown."""


def plateau(number: int, *, held_out: bool) -> Scripted:
    """The winner guesses for a tenth to a half of what an equal split of M = 1 would give it."""
    rng = np.random.default_rng(seed_of(number, f"plateau {held_out}"))
    errors, floor = _power_laws(rng)
    (experts, points), start = errors.shape, errors[0, 0]
    length, best = rng.uniform(0.1, 0.5) * points / experts, floor * rng.uniform(0.2, 0.7)
    still_waiting = 1 / (1 + (np.arange(points) / length) ** rng.uniform(4, 30))
    errors[rng.integers(experts)] = best + (start - best) * still_waiting
    return _scored(errors, rng), [0] * experts


def small_winner(number: int, *, held_out: bool) -> Scripted:
    """By far the smallest model learns as fast as the others, and levels off lower."""
    rng = np.random.default_rng(seed_of(number, f"small winner {held_out}"))
    errors, floor = _power_laws(rng)
    winner, start = rng.integers(len(errors)), errors[0, 0]
    left = (errors[winner] - errors[winner, -1]) / (start - errors[winner, -1])
    best = floor * rng.uniform(0.5, 0.8)
    errors[winner] = best + (start - best) * left
    sizes = rng.integers(10**4, 10**6, len(errors))
    sizes[winner] = 100
    return _scored(errors, rng), sizes.tolist()


def smoothed(curves: Curves, rng: np.random.Generator) -> Scripted:
    """A recording's held-out losses as scores with little noise, as very large batches give."""
    rounds, noise = 1000, rng.choice([0.02, 0.04, 0.08])
    knots = np.linspace(0, curves.mean.shape[1] * rng.choice([0.25, 1]), 51).astype(int)
    places = np.linspace(0, len(knots) - 1, rounds + 1)
    losses = np.array([np.interp(places, range(len(knots)), each[knots]) for each in curves.advice])
    losses = np.fmin(losses, 3 * np.median(losses[:, 0]))
    mean = losses[:, :-1] * rng.normal(1, noise, (len(losses), rounds))
    variance = 32 * (noise * losses[:, :-1]) ** 2
    return Curves(32, mean, variance, losses, curves.seconds), [0] * len(losses)


def _power_laws(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Each expert's error rate by its updates, and a floor that they all end a little above."""
    experts, rounds = int(rng.choice([4, 6, 8, 12])), int(rng.choice([1500, 3000]))
    start, floor = rng.uniform(0.45, 0.8), rng.uniform(0.1, 0.3)
    floors = floor * rng.uniform(1, 1.3, (experts, 1))
    delays, powers = rng.uniform(2, 20, (experts, 1)), rng.uniform(0.7, 1.5, (experts, 1))
    return floors + (start - floors) * (1 + np.arange(rounds + 1) / delays) ** -powers, floor


def _scored(errors: np.ndarray, rng: np.random.Generator) -> Curves:
    batch_size = int(rng.choice([16, 32, 64]))
    mean = rng.binomial(batch_size, errors[:, :-1]) / batch_size
    return Curves(batch_size, mean, mean * (1 - mean), errors, np.ones(len(errors)), mean)


KINDS = {"Plateaus": plateau, "Small winners": small_winner}
