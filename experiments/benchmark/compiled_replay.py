"""The default rule on recorded curves, a hundred times faster, for the search of its prior.

The filter is the package's own, compiled. The choice of who trains repeats `MLCB`'s, but a plan
stands for a block of rounds that grows with the run. No reported figure comes from here.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from experiments.benchmark.curves import Curves

# The only private names in the experiments: they are what is fitted.
from mlcb_torch.bounds import _curve, _sizes

for _function in list(vars(_curve).values()):
    if type(_function) is type(_curve.observe) and _function.__module__ == _curve.__name__:
        register_jitable(_function)

Prior = _curve.Prior
_RECORD = np.dtype([(key, float) for key in _curve.KEYS])
_BLOCK = 40
"""A block is this part of the rounds so far."""
_LOWEST = -1e300


class Sums(NamedTuple):
    """Running sums along each expert's updates, so that a block costs what a round does."""

    mean: np.ndarray
    square: np.ndarray
    advice_on_batch: np.ndarray
    advice: np.ndarray
    batch_size: int

    @classmethod
    def of(cls, curves: Curves) -> "Sums":
        mean = curves.mean
        on_batch = mean if curves.advice_on_batch is None else curves.advice_on_batch
        parts = mean, curves.variance + mean**2, on_batch, curves.advice
        sums = (np.pad(part.cumsum(axis=1, dtype=float), ((0, 0), (1, 0))) for part in parts)
        return cls._make((*sums, curves.batch_size))


class Played(NamedTuple):
    served: float
    pick: int
    lowest_lcb: float
    pinball: float
    """The mean pinball loss of the forecasts' three quantiles, in log loss."""


def play(sums: Sums, pool: np.ndarray, sizes: np.ndarray, budget: int, prior: Prior) -> Played:
    """`pool` has the experts' rows in `sums`. Sizes of 0 are unknown."""
    records = np.zeros(len(pool), _RECORD)
    known = _pool_sizes(*sizes.tolist())
    records["size"] = [_curve.relative_size(prior, *known.standing(s)) for s in sizes.tolist()]
    return Played(*_play(sums, pool, records, budget, prior))


@lru_cache(1000)
def _pool_sizes(*sizes: float) -> _sizes.PoolSizes:
    return _sizes.PoolSizes(sizes)


@njit
def _play(
    sums: Sums, pool: np.ndarray, records: np.ndarray, budget: int, prior: Prior
) -> tuple[float, int, float, float]:
    experts, rounds = len(pool), sums.mean.shape[1] - 1
    lcb, ucb = np.full(experts, -math.inf), np.full(experts, math.inf)
    updates, active = np.zeros(experts, np.int64), np.ones(experts, np.bool_)
    played, waiting, served = 0, 0, 0.0
    while played < rounds:
        block, slots = min(1 + played // _BLOCK, rounds - played), min(budget, active.sum())
        advisor, train = _choose(records, lcb, ucb, active, slots, prior)
        failed = False
        for i in train:
            if math.isnan(sums.mean[pool[i], updates[i] + block]):
                active[i], lcb[i], ucb[i], failed = False, math.inf, math.inf, True
        if failed:
            continue
        advice, done = sums.advice[pool[advisor]], updates[advisor]
        if advisor in train:
            served += advice[done + block] - advice[done]
        else:
            served += block * (advice[done + 1] - advice[done])
        played += block
        spare, count = _curve.spare_updates(records[advisor], done, prior, slots), active.sum()
        for i in train:
            _curve.catch_up(records[i], prior, played, spare, slots, count)
            _update(sums, pool[i], records[i], int(updates[i]), block, prior, i == advisor)
            updates[i] += block
            lcb[i], _, ucb[i] = _curve.interval(records[i], prior, 1.0)
        for _ in range(min(block, experts)):
            i = waiting = (waiting + 1) % experts
            if active[i] and updates[i] and i not in train:
                _curve.catch_up(records[i], prior, played, spare, slots, count)
                lcb[i] = _curve.interval(records[i], prior, 1.0)[0]

    pick, pinball = int(ucb.argmin()), 0.0
    for i in np.flatnonzero(active):
        truth = max(sums.advice[pool[i], -1] - sums.advice[pool[i], -2], 1e-4)
        low, median, high = _curve.forecast(records[i], records[pick], prior, rounds)
        for share, told in ((0.1, low), (0.5, median), (0.9, high)):
            miss = min(max(math.log(truth / max(told, 1e-4)), -3.0), 3.0)
            pinball += max(share * miss, (share - 1) * miss) / (3 * active.sum())
    return served / rounds, pick, lcb.min(), pinball


@njit
def _choose(
    records: np.ndarray,
    lcb: np.ndarray,
    ucb: np.ndarray,
    active: np.ndarray,
    slots: int,
    prior: Prior,
) -> tuple[int, np.ndarray]:
    leaders = _lowest(np.where(active, np.minimum(ucb, 1e300), math.inf), max(slots // 2, 1))
    order = lcb.copy()
    order[leaders[0]] *= math.exp(-prior.head_start)
    for i in range(len(order)):
        if active[i] and 0 < records[i]["updates"] < records[i]["owed"]:
            order[i] = _LOWEST / 2
    for i in leaders[: slots // 2]:
        order[i] = min(order[i], _LOWEST)
    return leaders[0], _lowest(order, slots)


@njit
def _lowest(values: np.ndarray, count: int) -> np.ndarray:
    """It overwrites `values`."""
    found = np.empty(count, np.int64)
    for place in range(count):
        found[place] = values.argmin()
        values[found[place]] = math.inf
    return found


@njit
def _update(
    sums: Sums, row: int, record: dict, done: int, block: int, prior: Prior, advising: bool
) -> None:
    # Differences of sums may come out a hair under zero.
    own = max(sums.mean[row, done + block] - sums.mean[row, done], 0.0)
    square = (sums.square[row, done + block] - sums.square[row, done]) / block
    advice = sums.advice_on_batch[row, done + block] - sums.advice_on_batch[row, done]
    if advising and advice >= 0:
        _curve.compare_advice(record, own * sums.batch_size, advice * sums.batch_size)
    mean = own / block
    variance = max(square - mean * mean, 0.0)
    _curve.observe(record, prior, mean, variance, block * sums.batch_size, block)
