"""Notices that a stream of losses has risen."""

import math
from typing import NotRequired, TypedDict

_SPAN = 100
"""Rounds that the level and the noise are averaged over."""
_WARMUP = 20
_ALLOWANCE, _CAP = 0.5, 3.0
"""In standard deviations: a rise that is let pass, and the most that one round can count."""
_MOST_EXAMPLES = 200
"""A batch counts as no larger, or a harmless wobble would be many standard deviations."""
_CLIP = 4.0
"""A loss lies at most this many times as far from the level as the farthest before it."""


class Watch(TypedDict):
    rounds: int
    last: float
    level: float
    best: float
    noise: float
    excess: float
    peak: NotRequired[float]


def new_watch() -> Watch:
    return Watch(rounds=0, last=0.0, level=0.0, best=math.inf, noise=0.0, excess=0.0)


def excess_after(watch: Watch, loss: float, variance: float | None = None) -> float:
    """Page's cumulative sum of the losses' excess over their best level, in standard deviations.

    The best level is the reference, not the latest, so that a slow rise adds up too. `variance` is
    that of one example's score. If it is not known, a fifth of the level passes for noise.
    """
    rounds = watch["rounds"] = watch["rounds"] + 1
    level, peak = watch["level"], watch.get("peak", 0.0)
    limit = _CLIP * peak or 1e100
    loss = min(max(loss, level - limit), level + limit)  # Or one outlier would leave it deaf.
    if rounds > _WARMUP:
        watch["best"] = best = min(watch["best"], level)
        least = (best / 5) ** 2 if variance is None else variance / _MOST_EXAMPLES
        unit = math.sqrt(max(watch["noise"], least)) + 1e-300
        watch["excess"] = max(0.0, watch["excess"] + min((loss - best) / unit, _CAP) - _ALLOWANCE)
    if rounds < _SPAN:
        watch["best"] = math.inf  # A young level is too noisy to be held against later rounds.
    watch["level"] += (loss - level) / min(rounds, _SPAN)
    if rounds > 1:
        # Successive differences measure the noise without counting a trend as noise.
        step = loss - watch["last"]
        watch["noise"] += (step * step / 2 - watch["noise"]) / min(rounds - 1, _SPAN)
        watch["peak"] = max(peak * (1 - 0.5 / _SPAN), abs(loss - level))
    watch["last"] = loss
    return watch["excess"]
