"""Notices that a stream of losses has risen."""

import math
from typing import TypedDict

_SPAN = 100
"""Rounds that the level and the noise are averaged over."""
_WARMUP = 20
_ALLOWANCE, _CAP = 0.5, 3.0
"""In standard deviations: a rise that is let pass, and the most that one round can count."""
_LEAST_NOISE = 0.2
"""As a part of the level. With large batches, a harmless wobble is many standard deviations."""


class Watch(TypedDict):
    rounds: int
    last: float
    level: float
    best: float
    noise: float
    excess: float


def new_watch() -> Watch:
    return {"rounds": 0, "last": 0.0, "level": 0.0, "best": math.inf, "noise": 0.0, "excess": 0.0}


def excess_after(watch: Watch, loss: float) -> float:
    """Page's cumulative sum of the losses' excess over their best level, in standard deviations.

    The best level is the reference, not the latest, so that a slow rise adds up too.
    """
    rounds = watch["rounds"] = watch["rounds"] + 1
    if rounds > _WARMUP:
        watch["best"] = best = min(watch["best"], watch["level"])
        unit = max(math.sqrt(watch["noise"]), _LEAST_NOISE * abs(best), 1e-12)
        watch["excess"] = max(0.0, watch["excess"] + min((loss - best) / unit, _CAP) - _ALLOWANCE)
    if rounds < _SPAN:
        watch["best"] = math.inf  # A young level is too noisy to be held against later rounds.
    share = 1 / min(rounds, _SPAN)
    watch["level"] += share * (loss - watch["level"])
    if rounds > 1:
        # Successive differences measure the noise without counting a trend as noise.
        step = loss - watch["last"]
        watch["noise"] += (step * step / 2 - watch["noise"]) / min(rounds - 1, _SPAN)
    watch["last"] = loss
    return watch["excess"]
