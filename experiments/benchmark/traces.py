"""Holds what the default rule's traces say at a run's end to what the recording knows."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from experiments.benchmark.curves import Curves
from experiments.benchmark.replay import replay
from mlcb_torch import MLCB
from mlcb_torch.bounds import Feedback

_SETTLED = 0.1
"""Idle experts are watched after this part of the run."""


class Traces(NamedTuple):
    held: list[bool]
    """For each expert that has not failed, whether the band holds its loss when trained alone."""
    misses: list[float]
    """The distance of its forecast from that loss, as a part of the loss."""
    lowest_lcb: float
    idle_move: float
    """The largest move of an idle expert's bound in a round. Both are over the best final loss."""
    regret: float
    """The estimate over the truth."""


class _Watched(MLCB):
    def __init__(self, experts: int) -> None:
        super().__init__()
        self._bounds, self.idle_moves = np.zeros((experts, 2)), [0.0]

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        super().observe(feedback, served)
        before = self._bounds
        self._bounds = np.array([self.interval(index)[::2] for index in range(len(before))])
        idle = np.isfinite(before[:, 0]) & np.isfinite(before[:, 1])
        idle[list(feedback)] = False
        self.idle_moves.append(np.abs(self._bounds[idle] - before[idle]).max(initial=0))


def read(curves: Curves, sizes: Sequence[int], budget: int) -> Traces:
    scheduler, best = _Watched(len(curves.mean)), max(curves.best_final, 1e-9)
    served = replay(curves, scheduler, budget, sizes).served
    active = scheduler.ranking()
    low, value, high = np.array([scheduler.forecast(index) for index in active]).T
    truth, moves = curves.advice[active, -1], scheduler.idle_moves
    return Traces(
        held=((low <= truth) & (truth <= high)).tolist(),
        misses=(np.abs(value - truth) / np.maximum(truth, 1e-9)).tolist(),
        lowest_lcb=min(scheduler.interval(index).lcb for index in active) / best,
        idle_move=max(moves[math.ceil(_SETTLED * len(moves)) :]) / best,
        regret=(served - value.min()) / (served - best),
    )


def summary(runs: Sequence[Traces]) -> dict[str, str]:
    held, misses, lowest_lcbs, idle_moves, regrets = zip(*runs, strict=True)
    return {
        "The band holds the truth": f"{np.concatenate(held).mean():.0%}",
        "The forecast's median miss": f"{np.median(np.concatenate(misses)):.0%}",
        "The lowest LCB, median": f"{np.median(lowest_lcbs):.2f}",
        "The largest idle move, median": f"{np.median(idle_moves):.3f}",
        "Regret within a factor of 2": f"{np.mean([0.5 <= each <= 2 for each in regrets]):.0%}",
    }
