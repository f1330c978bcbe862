"""Ratios of two loops that take turns, so that a machine's moods hit both alike."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

Batches = Sequence[tuple[Any, Tensor]]
Round = Callable[[Any, Tensor], object]

WARM_UP_BLOCKS = 2

# CPU time, which counts any thread that works for a round, such as a log writer.
clock = time.process_time


class Comparison(NamedTuple):
    ours: float
    """Seconds a round."""
    theirs: float
    ratio: float
    quartiles: tuple[float, float]

    @classmethod
    def of(cls, pairs: Sequence[tuple[float, float]]) -> "Comparison":
        """Medians over adjacent blocks, given each pair's seconds a round."""
        ours, theirs = zip(*pairs[WARM_UP_BLOCKS:], strict=True)
        low, ratio, high = statistics.quantiles(a / b for a, b in zip(ours, theirs, strict=True))
        return cls(statistics.median(ours), statistics.median(theirs), ratio, (low, high))


def seconds_a_round(play: Round, batches: Batches) -> float:
    start = clock()
    for x, y in batches:
        play(x, y)
    return (clock() - start) / len(batches)


def interleave(ours: Round, theirs: Round, blocks: Sequence[Batches]) -> Comparison:
    return Comparison.of([(seconds_a_round(ours, b), seconds_a_round(theirs, b)) for b in blocks])
