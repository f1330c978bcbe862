"""A Kalman filter on one learning curve: the loss, and its slope against the log of the updates.

Nothing here depends on the score's unit or on where its zero lies. Covariances are kept in units
of `noise`, so they shrink with it when a loss falls by orders of magnitude. These functions and
those of `_race` are plain arithmetic, so that the search for `Prior` can compile them as they are.
"""

import math
from typing import Any

from mlcb_torch.bounds._prior import CLIP, CREDIT_EXAMPLES, JUMP, SPAN, WILD, Prior

Curve = dict[str, Any]
"""A record of the default rule. All values are floats, but for the list `history`."""

KEYS = (
    # The filter. `life` counts the updates that drift mode has dropped too.
    *("updates", "life", "examples", "level", "slope"),
    *("level_variance", "covariance", "slope_variance"),
    # The highest level yet, and the lowest score.
    *("top", "bottom"),
    # An example's variance, over the last one or two doublings of the updates, and the last one.
    *("variance", "variance_count", "young_variance", "young_count"),
    # The latest score, and what the filter left of its surprise.
    *("last", "residual"),
    # The largest surprise counted, the lean of the latest ones, and whether the last was clipped.
    *("peak", "lean", "was_clipped"),
    # How much less the advice loses than the training pass: summed, and as far as it is believed.
    *("advice_lead", "advice_examples", "credit"),
    # What the race has told it.
    *("placed", "size", "room", "most_room", "limit", "noise", "ahead", "optimism", "cost"),
    *("rounds", "owed", "trial", "fall", "pace", "is_late"),
    # Its duel with the leader.
    *("gap", "pairs", "gap_noise", "gap_lean", "last_gap", "paired_at", "leader_at"),
    *("offset", "trust", "gap_deviation"),
)
DOUBLINGS = 24
"""`history` has the level after 1, 2, 4 … updates."""

TINY, HUGE = 1e-150, 1e100


def new_curve() -> Curve:
    return {**dict.fromkeys(KEYS, 0.0), "most_room": HUGE, "history": [0.0] * DOUBLINGS}


def observe(
    curve: Curve, prior: Prior, mean: float, variance: float, examples: float, is_shared: bool
) -> None:
    """Take in a batch. `is_shared` says that it is an outlier for the other experts too."""
    mean, variance = min(max(mean, -HUGE), HUGE), min(variance, HUGE * HUGE)
    updates, curve["examples"] = curve["updates"] + 1, examples
    # The first scores have nothing to be clipped by, so a later one may show them to be outliers.
    error = math.sqrt(variance / examples) if variance else abs(mean - curve["last"])
    is_wild = updates <= SPAN and 0 < WILD * error < abs(mean - curve["level"]) + abs(
        curve["slope"]
    )
    if updates == 1 or is_wild:
        curve["level"] = curve["top"] = curve["bottom"] = mean
        curve["level_variance"], curve["peak"] = 1 / examples, 2 * error * (variance > 0)
        curve["slope"] = curve["covariance"] = curve["residual"] = 0.0
        curve["pairs"] *= updates == 1  # In drift mode, a duel outlasts the curve.
        curve["variance_count"] = curve["young_count"] = 0.0
        for doublings in range(4):
            curve["history"][doublings] = mean
    else:
        variance = _correct(curve, prior, mean, variance, is_shared)
    curve["updates"], curve["last"] = updates, mean
    curve["life"] += 1
    curve["variance_count"] += 1
    curve["variance"] += (variance - curve["variance"]) / curve["variance_count"]
    curve["young_count"] += 1
    curve["young_variance"] += (variance - curve["young_variance"]) / curve["young_count"]
    fraction, doublings = math.frexp(updates)
    if fraction == 0.5:
        # Old noise is dropped outright: fading would never be rid of a first loss of a million.
        curve["history"][min(doublings, DOUBLINGS) - 1] = curve["level"]
        curve["variance"], curve["variance_count"] = curve["young_variance"], curve["young_count"]
        curve["young_count"] = 0.0
        curve["peak"] = max(curve["peak"] / CLIP, 2 * math.sqrt(curve["variance"] / examples))


def _correct(curve: Curve, prior: Prior, mean: float, variance: float, is_shared: bool) -> float:
    """The filter's step. Returns what the batch says of an example's variance."""
    level, slope, level_variance, covariance, slope_variance = ahead(curve, prior, 1.0)
    surprise, most, examples = mean - level, curve["limit"], curve["examples"]
    # One outlier counts for little. Each raises the limit, so a heavy tail counts in full.
    is_clipped = abs(surprise) > most
    if is_clipped:
        surprise, variance = math.copysign(most, surprise), min(variance, most * most * examples)
    if abs(surprise) > curve["peak"] and (curve["was_clipped"] or not is_shared):
        curve["peak"] = abs(surprise)
    curve["was_clipped"] = 1.0 if is_clipped else 0.0

    deviation = math.sqrt(curve["noise"] * (level_variance + 1 / examples))
    curve["lean"] = lean = leaning(curve["lean"], surprise, deviation, is_clipped)
    if abs(lean) > JUMP:
        level_variance, curve["lean"] = level_variance + 1 / examples, lean / 2
    # Successive differences see the noise between batches, and take no trend for noise.
    between = examples * (surprise - curve["residual"]) ** 2 / 2

    gain = level_variance / (level_variance + 1 / examples)
    curve["level"], curve["residual"] = level + gain * surprise, (1 - gain) * surprise
    slope += gain * surprise * covariance / level_variance
    curve["slope"] = min(max(slope, -2 * curve["room"]), curve["room"] / 2)
    curve["level_variance"] = level_variance * (1 - gain)
    curve["covariance"] = covariance * (1 - gain)
    curve["slope_variance"] = slope_variance - gain * covariance**2 / level_variance
    curve["bottom"] = min(curve["bottom"], level + surprise)
    if curve["level"] > curve["top"]:
        curve["top"] = curve["level"]
    elif curve["level"] < curve["bottom"]:  # It has overshot the end of a steep fall.
        too_steep = (curve["bottom"] - curve["level"]) * curve["updates"]
        curve["level"], curve["slope"] = curve["bottom"], min(curve["slope"] + too_steep, 0.0)
    return float((variance + between) / 2 if examples > 1 else between)


def leaning(lean: float, surprise: float, deviation: float, is_outlier: bool) -> float:
    """The running mean of surprises, in deviations. It takes two outliers to make a jump."""
    most = SPAN if is_outlier else 2.0
    return lean + (min(max(surprise / (deviation + TINY), -most), most) - lean) / SPAN


def compare_advice(curve: Curve, own: float, advice: float, examples: float) -> None:
    """Take in the mean scores of the training pass and of the advice on the same examples."""
    if curve["updates"] >= SPAN:
        lead = min(max(own - advice, -curve["limit"]), curve["limit"])
        kept = curve["updates"] / (curve["updates"] + 1)
        curve["advice_lead"] = kept * curve["advice_lead"] + examples * lead
        curve["advice_examples"] = total = kept * curve["advice_examples"] + examples
        # Advice that is worse than the training pass is mended by the selector.
        curve["credit"] = -max(curve["advice_lead"], 0.0) / (total + CREDIT_EXAMPLES)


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
