"""The sizes of a pool's models, and where one of them stands among the others."""

import math
from collections.abc import Iterable

import numpy as np

_SHARPNESS = 4.0
"""A model that is a tenth larger than another counts as a third ahead of it."""


class PoolSizes:
    """Sizes of 0 are unknown, and are left out."""

    def __init__(self, sizes: Iterable[float]) -> None:
        known = sorted(size for size in sizes if size)
        self.largest = known[-1] if known else 0
        self._logs = np.log(np.array(known, dtype=float))
        self._standings = {0.0: (0.0, 0.0)}

    def standing(self, size: float) -> tuple[float, float]:
        """Its rank, from −1 to 1, and the log of its ratio to the geometric mean."""
        if size not in self._standings:
            leads = math.log(size) - self._logs
            self._standings[size] = float(np.tanh(_SHARPNESS * leads).mean()), float(leads.mean())
        return self._standings[size]
