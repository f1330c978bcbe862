"""The default rule on recorded curves, fifty times faster, for the search of its prior.

The arithmetic is the package's own, compiled. The round repeats `MLCB`'s, without what a recording
never calls for. No reported figure comes from here.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from experiments.benchmark.curves import Curves, borrowed

# The only private names in the experiments: they are what is fitted.
from mlcb_torch.bounds import _curve, _duel, _race
from mlcb_torch.bounds._prior import CONTENDERS_PER_SLOT, Prior
from mlcb_torch.bounds._sizes import RelativeSizes

register_jitable(borrowed)
for _module in (_curve, _duel, _race):
    for _function in list(vars(_module).values()):
        if type(_function) is type(borrowed) and _function.__module__ == _module.__name__:
            register_jitable(error_model="numpy")(_function)

_RECORD = np.dtype([*((key, float) for key in _curve.KEYS), ("history", float, _curve.DOUBLINGS)])
_LEADER, _OWED = -1e300, -1e299


class Pool(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    advice: np.ndarray
    advice_on_batch: np.ndarray
    batch_size: float
    sizes: np.ndarray
    """0 is unknown."""
    compares: bool
    """Whether the advice is scored on the batches."""

    @classmethod
    def of(cls, curves: Curves, sizes: list[int]) -> "Pool":
        on_batch = curves.mean if curves.advice_on_batch is None else curves.advice_on_batch
        parts = curves.mean, curves.variance, curves.advice, on_batch
        arrays = (np.ascontiguousarray(part, float) for part in parts)
        compares = curves.advice_on_batch is not None
        return cls._make((*arrays, float(curves.batch_size), np.array(sizes, float), compares))


class Played(NamedTuple):
    served: float
    pick: int
    pinball: float
    """The mean pinball loss of the forecasts' three quantiles, in the log of the loss."""


def play(pool: Pool, rows: np.ndarray, budget: int, prior: Prior) -> Played:
    """`rows` are those of the experts that take part, in order."""
    records, sizes = np.zeros(len(rows), _RECORD), pool.sizes[rows].tolist()
    records["most_room"] = _curve.HUGE
    relative = RelativeSizes(sizes, prior.size_ratio)
    return Played(
        *_play(pool, rows, records, np.array([relative[s] for s in sizes]), budget, prior)
    )


@njit(error_model="numpy")
def _play(
    pool: Pool, rows: np.ndarray, records: np.ndarray, sizes: np.ndarray, budget: int, prior: Prior
) -> tuple[float, int, float]:
    experts, rounds, examples = len(rows), pool.mean.shape[1], pool.batch_size
    lcb, mean, ucb = np.full(experts, -math.inf), np.zeros(experts), np.full(experts, math.inf)
    claims, scores = np.zeros(experts), np.zeros(experts)
    trains, active = np.zeros(experts, np.bool_), np.ones(experts, np.bool_)
    leader, contender, allowance, unshared, margin, served, now = 0, -1, 0.0, 1.0, 0.0, 0.0, 0
    np.random.seed(0)
    while now < rounds:
        slots = min(budget, active.sum())
        _choose(records, lcb, ucb, active, claims, trains, leader, slots, prior.head_start * margin)
        has_failed = False
        for i in range(experts):
            if trains[i] and math.isnan(pool.mean[rows[i], int(records[i]["updates"])]):
                active[i], ucb[i], has_failed = False, math.inf, True
        if has_failed:
            leader, contender = leader if active[leader] else int(ucb.argmin()), -1
            _duel.clear(records[leader])
            continue
        now, front = now + 1, records[leader]
        served += pool.advice[rows[leader], int(front["updates"])]
        for i in range(experts):
            row, done, scores[i] = rows[i], int(records[i]["updates"]), math.nan
            if pool.compares and (i == leader or (i == contender and allowance >= 1)):
                at = done if trains[i] else borrowed(done, rounds, np.random.random())
                scores[i] = (
                    pool.advice[row, done] + pool.advice_on_batch[row, at] - pool.advice[row, at]
                )
            if trains[i] and math.isnan(scores[i]):
                scores[i] = pool.mean[row, done] + records[i]["credit"]
            elif trains[i]:
                _curve.compare_advice(records[i], pool.mean[row, done], scores[i], examples)
        is_known = front["updates"] > 1 and not math.isnan(scores[leader])
        shock = scores[leader] - front["level"] - front["credit"] if is_known else 0.0
        shared = (1 - unshared) * min(max(shock, -front["limit"]), front["limit"])
        for i in range(experts):
            if trains[i]:
                row, done = rows[i], int(records[i]["updates"])
                own = pool.mean[row, done] - shared * (i != leader)
                _curve.observe(records[i], prior, own, pool.variance[row, done], examples, False)

        is_paired = front["life"] > 2 and not math.isnan(scores[leader])
        race = _race.Race(front, float(now), int(active.sum()), slots, math.inf, False)
        margin, spare = _race.outlook(front, prior, slots)
        best, waiting, challenger, lowest_hope = leader, now % experts, -1, 0.0
        for turn in range(-1, experts):  # The leader comes first.
            i = leader if turn < 0 else turn
            is_seen = i in (waiting, contender, leader) or now == -(-experts // slots)
            if turn == leader or not (active[i] and records[i]["updates"]):
                continue
            if not (is_seen or trains[i]):
                continue
            curve, is_scored, doubt = records[i], is_paired and not math.isnan(scores[i]), 0.0
            _race.place(curve, race, prior, sizes[i], margin, spare)
            if i != leader:
                if is_scored and curve["updates"] > 1:
                    unshared = _duel.pair(curve, front, scores[i] - scores[leader], unshared)
                doubt = _duel.reconcile(curve, front, prior, margin, False)
            lcb[i], mean[i], ucb[i] = _race.interval(curve, prior, 1.0, 1.0)
            if i != leader:
                hope = mean[i] - doubt - mean[leader]
                if hope < lowest_hope:
                    challenger, lowest_hope = i, hope
                if curve["gap"] <= 0 and (is_scored or not is_paired) and ucb[i] < ucb[best]:
                    best = i
        contender = challenger
        if best != leader:
            for i in range(experts):
                if i != best and records[i]["pairs"]:
                    _duel.rebase(records[i], records[best])
            _duel.depose(front, records[best])
            _duel.clear(records[best])
            for i in range(experts):
                if active[i] and records[i]["updates"]:
                    lcb[i], mean[i], ucb[i] = _race.interval(records[i], prior, 1.0, 1.0)
            leader, contender = best, -1
        weight = pool.sizes[rows[contender]] / max(pool.sizes[rows[leader]], 1.0) * (contender >= 0)
        allowance = allowance % 1 + CONTENDERS_PER_SLOT * min(slots, 2) / max(weight, 1.0)

    pinball = 0.0
    for i in range(experts):
        if not active[i]:
            continue
        truth = max(pool.advice[rows[i], -1], 1e-4)
        told = _race.forecast(records[i], records[leader], prior, rounds)
        for share, quantile in ((0.1, told[0]), (0.5, told[1]), (0.9, told[2])):
            miss = max(math.log(truth / max(quantile, truth / 20)), -3.0)
            pinball += max(share * miss, (share - 1) * miss) / (3 * active.sum())
    return served / rounds, leader, pinball


@njit
def _choose(
    records: np.ndarray,
    lcb: np.ndarray,
    ucb: np.ndarray,
    active: np.ndarray,
    claims: np.ndarray,
    trains: np.ndarray,
    leader: int,
    slots: int,
    head_start: float,
) -> None:
    """Writes `trains`, for at most five slots."""
    second = -1
    for i in range(len(records)):
        curve, trains[i] = records[i], False
        is_owed = 0 < curve["updates"] < max(curve["owed"], curve["trial"]) or curve["was_clipped"]
        claims[i] = (_OWED if is_owed else lcb[i]) if active[i] else math.inf
        if i != leader and active[i] and (second < 0 or ucb[i] < ucb[second]):
            second = i
    claims[leader] -= head_start
    if slots > 1 or claims[leader] == _OWED:
        claims[leader] = min(lcb[leader], _LEADER)
    if slots > 3:
        claims[second] = min(lcb[second], _LEADER)
    for _ in range(slots):
        index = claims.argmin()
        trains[index], claims[index] = True, math.inf
