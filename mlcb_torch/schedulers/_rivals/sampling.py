"""Drawing experts from a distribution."""

import numpy as np


def softmin(losses: np.ndarray, rate: float) -> np.ndarray:
    weights = np.exp((losses.min() - losses) * rate)
    return weights / weights.sum()


def draw(weights: np.ndarray, rng: np.random.Generator) -> int:
    """One position, in proportion to `weights`. `Generator.choice` costs five times as much."""
    ends = weights.cumsum()
    return int(ends.searchsorted((1 - rng.random()) * ends[-1]))


def inclusion_chances(shares: np.ndarray, count: int) -> np.ndarray:
    """Chances that sum to `count` and follow the positive `shares`, except that none exceeds 1."""
    if count == 1:
        return shares
    chances = shares * count
    certain = np.zeros(len(shares), dtype=bool)
    # Rounding must not leave a chance so near 1 that its position could be drawn twice.
    while (over := chances > 1 - 1e-9).sum() > certain.sum():
        certain = over
        if certain.sum() == count:
            return np.where(certain, 1.0, shares)  # What is left is too small to be drawn.
        rest = shares * ((count - certain.sum()) / shares[~certain].sum())
        chances = np.where(certain, 1.0, rest)
    return chances


def draw_distinct(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` distinct positions, each with its inclusion chance, by systematic sampling."""
    ends = chances.cumsum()
    # The offset stays clear of 0 and 1, where the sum's rounding could lose a certain position.
    offset = 1e-9 + rng.random() * (1 - 2e-9)
    return ends.searchsorted(np.arange(count) + offset)
