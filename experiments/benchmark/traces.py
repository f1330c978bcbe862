"""Holds what the default rule's traces say at a run's end to what the recording knows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments.benchmark.curves import Curves
from experiments.benchmark.replay import replay
from mlcb_torch import MLCB


class Traces(NamedTuple):
    held: list[bool]
    """For each expert that has not failed, whether the band holds its loss when trained alone."""
    misses: list[float]
    """The distance of its forecast from that loss, as a part of the loss."""
    lowest_lcb: float
    """Over the best final loss."""
    regret: float
    """The estimate over the truth."""


def read(curves: Curves, sizes: Sequence[int], budget: int) -> Traces:
    scheduler, best = MLCB(), max(curves.best_final, 1e-9)
    served = replay(curves, scheduler, budget, sizes).served
    active = scheduler.ranking()
    low, value, high = np.array([scheduler.forecast(index) for index in active]).T
    truth = curves.advice[active, -1]
    return Traces(
        held=((low <= truth) & (truth <= high)).tolist(),
        misses=(np.abs(value - truth) / np.maximum(truth, 1e-9)).tolist(),
        lowest_lcb=min(scheduler.interval(index).lcb for index in active) / best,
        regret=(served - value.min()) / (served - best),
    )


def summary(runs: Sequence[Traces]) -> dict[str, str]:
    held, misses, lowest_lcbs, regrets = zip(*runs, strict=True)
    return {
        "The band holds the truth": f"{np.concatenate(held).mean():.0%}",
        "The forecast's median miss": f"{np.median(np.concatenate(misses)):.0%}",
        "The lowest LCB, median": f"{np.median(lowest_lcbs):.2f}",
        "Regret within a factor of 2": f"{np.mean([0.5 <= each <= 2 for each in regrets]):.0%}",
    }
