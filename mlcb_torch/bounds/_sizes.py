"""Where each model stands among the others of its pool by size."""

import math
from collections.abc import Iterable

import numpy as np

_SHARPNESS = 4.0
"""A model that is a tenth larger than another counts as a third ahead of it."""


class RelativeSizes(dict[float, float]):
    """By size: its rank, from −1 to 1, and a part of the log of its ratio to the typical size.

    A size of 0 is unknown, and counts as typical.
    """

    def __init__(self, sizes: Iterable[float], ratio_weight: float) -> None:
        super().__init__({0: 0.0})
        self._logs = np.log(np.array(sorted(size for size in sizes if size), dtype=float))
        self._ratio_weight = ratio_weight

    def __missing__(self, size: float) -> float:
        leads = math.log(size) - self._logs
        # The small are held back less than the large gain.
        rank = float(np.tanh(_SHARPNESS * leads).mean())
        self[size] = max(rank + self._ratio_weight * min(float(leads.mean()), 5.0), -0.6)
        return self[size]
