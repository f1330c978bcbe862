"""The sizes of a pool's models, and where one of them stands among the others."""

import math
from collections.abc import Iterable

import numpy as np

_SHARPNESS = 4.0
"""A model that is a tenth larger than another counts as a third ahead of it."""


class PoolSizes:
    """Sizes of 0 are unknown, and are left out."""

    def __init__(self, sizes: Iterable[float]) -> None:
        self._logs = np.log(np.array(sorted(size for size in sizes if size), dtype=float))
        self._relative = {0.0: 0.0}

    def relative(self, size: float) -> float:
        """Its rank, from −1 to 1, and a little for its ratio to the typical size. 0 is typical."""
        if size not in self._relative:
            leads = math.log(size) - self._logs
            # The small are held back less than the large gain.
            rank = max(float(np.tanh(_SHARPNESS * leads).mean()), -0.5)
            self._relative[size] = rank + min(max(float(leads.mean()), -1.5), 5.0) / 7
        return self._relative[size]
