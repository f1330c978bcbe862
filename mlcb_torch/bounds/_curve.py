"""A Kalman filter on one learning curve: the loss, and its slope against the log of the updates.

Nothing here depends on the score's unit or on where its zero lies. Covariances are kept in units
of `noise`, so they shrink with it when a loss falls by orders of magnitude. These functions and
those of `_race` are plain arithmetic, so that the search for `Prior` can compile them as they are.
"""

import math
from typing import Any

from mlcb_torch.bounds._prior import Prior

Curve = dict[str, Any]
"""A record of the default rule. All values are floats, but for the list `history`."""

KEYS = (
    # The filter. `top` is the highest level yet, and `life` outlasts drift mode's forgetting.
    *("updates", "life", "examples", "level", "slope", "top"),
    *("level_variance", "covariance", "slope_variance"),
    # An example's variance, over the last one or two doublings of the updates, and the last one.
    *("variance", "variance_count", "young_variance", "young_count", "residual"),
    # The largest surprise counted, the lean of the latest ones, and whether the last was clipped.
    *("peak", "lean", "was_clipped"),
    # The advice's score less the training pass's, and the examples that it rests on.
    *("credit", "credit_examples"),
    # What the race has told it.
    *("placed", "size", "room", "most_room", "noise", "ahead", "optimism", "cost"),
    *("rounds", "owed", "trial"),
    # Its duel with the leader.
    *("gap", "pairs", "gap_lean", "paired_at", "leader_at", "offset", "trust", "gap_deviation"),
)
DOUBLINGS = 24
"""`history` has the level after 1, 2, 4 … updates."""

TINY, HUGE = 1e-150, 1e100
_CLIP = 4.0
"""A surprise counts for at most this many times the largest one before it."""
_LEAN_SPAN, _JUMP = 8.0, 1.3
"""The level has jumped when so many surprises average this many standard deviations."""
_CREDIT_EXAMPLES = 2000.0
"""On so many, the advice gets half the credit for its lead over the training pass."""


def new_curve() -> Curve:
    return dict.fromkeys(KEYS, 0.0) | {"most_room": HUGE, "history": [0.0] * DOUBLINGS}


def observe(
    curve: Curve, prior: Prior, mean: float, variance: float, examples: float, is_shared: bool
) -> None:
    """Take in a batch. `is_shared` says that it is an outlier for the other experts too."""
    mean, variance = min(max(mean, -HUGE), HUGE), min(variance, HUGE * HUGE)
    curve["examples"] = examples
    if curve["updates"] == 0:
        curve["level"] = curve["top"] = mean
        curve["level_variance"], curve["peak"] = 1 / examples, math.sqrt(variance)
    else:
        level, slope, level_variance, covariance, slope_variance = ahead(curve, prior, 1.0)
        surprise, limit = mean - level, _CLIP * max(curve["peak"], curve["room"])
        # One outlier counts for little. Each raises the limit, so a heavy tail counts in full.
        is_clipped = abs(surprise) > limit > _CLIP * TINY
        if is_clipped:
            surprise, variance = math.copysign(limit, surprise), min(variance, limit * limit)
        if curve["was_clipped"] or not is_shared:
            curve["peak"] = max(curve["peak"], abs(surprise))
        curve["was_clipped"] = 1.0 if is_clipped else 0.0

        deviation = math.sqrt(curve["noise"] * (level_variance + 1 / examples))
        curve["lean"] = lean = leaning(curve["lean"], surprise, deviation)
        if abs(lean) > _JUMP:
            level_variance, curve["lean"] = level_variance + 1 / examples, lean / 2
        # Successive differences see the noise between batches, and take no trend for noise.
        between = examples * (surprise - curve["residual"]) ** 2 / 2
        variance = (variance + between) / 2 if examples > 1 else between

        gain = level_variance / (level_variance + 1 / examples)
        curve["level"], curve["residual"] = level + gain * surprise, (1 - gain) * surprise
        slope += gain * surprise * covariance / level_variance
        curve["slope"] = min(max(slope, -2 * curve["room"]), curve["room"] / 2)
        curve["level_variance"] = level_variance * (1 - gain)
        curve["covariance"] = covariance * (1 - gain)
        curve["slope_variance"] = slope_variance - gain * covariance**2 / level_variance
        curve["top"] = max(curve["top"], curve["level"])
    curve["updates"] += 1
    curve["life"] += 1
    curve["variance_count"] += 1
    curve["variance"] += (variance - curve["variance"]) / curve["variance_count"]
    curve["young_count"] += 1
    curve["young_variance"] += (variance - curve["young_variance"]) / curve["young_count"]
    fraction, doublings = math.frexp(curve["updates"])
    if fraction == 0.5:
        # Old noise is dropped outright: fading would never be rid of a first loss of a million.
        curve["history"][min(doublings, DOUBLINGS) - 1] = curve["level"]
        curve["variance"], curve["variance_count"] = curve["young_variance"], curve["young_count"]
        curve["young_count"] = 0.0
        curve["peak"] = max(curve["peak"] / _CLIP, math.sqrt(curve["variance"]))


def leaning(lean: float, surprise: float, deviation: float) -> float:
    """The running mean of surprises in deviations, of which no single one can pass for a jump."""
    return lean + (min(max(surprise / (deviation + TINY), -2.0), 2.0) - lean) / _LEAN_SPAN


def has_jumped(lean: float) -> bool:
    return abs(lean) > _JUMP


def limit(curve: Curve) -> float:
    """The most that a surprise counts for."""
    return _CLIP * max(curve["peak"], curve["room"])


def compare_advice(curve: Curve, own: float, advice: float, examples: float) -> None:
    """Take in the mean scores of the training pass and of the advice on the same examples."""
    most = limit(curve)
    kept = curve["updates"] / (curve["updates"] + 1)
    curve["credit_examples"] = total = kept * curve["credit_examples"] + examples
    curve["credit"] += (min(max(advice - own, -most), most) - curve["credit"]) * examples / total


def credit(curve: Curve) -> float:
    """What the advice is taken to lose less than the training pass. The selector mends worse."""
    examples = curve["credit_examples"]
    return float(min(curve["credit"], 0.0) * examples / (examples + _CREDIT_EXAMPLES))


def level_at(curve: Curve, updates: float) -> float:
    """Its level when it had made this many updates, or its present one if it has made fewer."""
    if updates >= curve["updates"]:
        return float(curve["level"])
    doublings = min(math.frexp(max(updates, 1.0))[1], DOUBLINGS)
    start, then = 2.0 ** (doublings - 1), curve["history"][doublings - 1]
    end, later = curve["updates"], curve["level"]
    if 2 * start < end and doublings < DOUBLINGS:
        end, later = 2 * start, curve["history"][doublings]
    return float(then + (later - then) * max(updates - start, 0.0) / max(end - start, 1.0))


def ahead(curve: Curve, prior: Prior, updates: float) -> tuple[float, float, float, float, float]:
    """The level, the slope and their covariance matrix after this many more updates.

    The slope is an Ornstein-Uhlenbeck process about the trend, and the level is its integral.
    """
    span, rate = math.log1p(updates / (curve["updates"] + 0.25)), prior.reversion
    room, covariance, slope_variance = curve["room"], curve["covariance"], curve["slope_variance"]
    trend = (prior.trend + prior.size_trend * curve["size"]) * room
    spread = prior.spread**2 * (room * room / curve["noise"])
    lost = -math.expm1(-rate * span)
    kept, reach, unusual = 1 - lost, lost / rate, curve["slope"] + trend
    wandered = spread * max(2 * rate * span - 2 * lost - lost * lost, 0.0) / rate**2
    return (
        curve["level"] - trend * span + reach * unusual,
        kept * unusual - trend,
        curve["level_variance"] + reach * (2 * covariance + reach * slope_variance) + wandered,
        kept * (covariance + reach * slope_variance) + spread * lost * reach,
        kept * kept * slope_variance + spread * lost * (1 + kept),
    )
