"""A Kalman filter on a learning curve: the log of the loss, and its slope against log updates.

Over time the slope wanders about the prior's trend. docs/reference/method.md has the equations.
These functions use nothing but arithmetic on a record, so that the script that fits `Prior` can
compile them as they are.
"""

import math
from typing import NamedTuple

from mlcb_torch.bounds.base import Record


class Prior(NamedTuple):
    """As fitted by `python -m experiments.benchmark.fit`.

    Stored runs rely on these values: to change them, keep the old ones for such runs.
    """

    trend: float = 0.065
    """How fast a typical curve falls: the loss goes as updates to the minus this."""
    spread: float = 0.19
    """The standard deviation of a slope about the trend."""
    first_spread: float = 0.72
    """The same at the first update."""
    reversion: float = 0.47
    """How fast a slope returns to the trend, per e-fold of updates."""
    size_ratio: float = 0.14
    """A relative size is a model's rank in the pool, plus this times the log of its ratio."""
    size_trend: float = 0.11
    """What a relative size of 1 adds to the trend."""
    size_memory: float = 900.0
    """The updates after which size counts half as much."""
    optimism: float = 0.39
    """The LCB's distance from the median, in standard deviations."""
    size_optimism: float = 0.3
    """What a relative size of 1 adds to the log of that distance."""
    caution: float = 1.1
    """The UCB's distance from the present loss, in standard deviations."""
    size_caution: float = 0.75
    """What a relative size of 1 takes off the log of that distance."""
    advice_evidence: float = 190.0
    """The errors that must be seen before the advice gets half the credit for its lead."""
    head_start: float = 0.17
    """In log loss: how far an LCB must lie under the advisor's to take its slot."""
    spare_per_slot: float = 0.39
    """The spare updates a round for each slot but the first."""
    spare_when_stalled: float = 2.9
    """Those that a flat and mature advisor adds."""
    stalled_slope: float = 0.075
    mature_updates: float = 520.0
    least_owed: float = 0.3
    """Times the root of an equal split of the rounds, so that one batch writes nobody off."""
    size_claim: float = 0.75
    """What a relative size of 1 adds to the log of an expert's spare updates."""
    stuck_power: float = 1.4
    """They also go as this power of the present loss over the highest, as a plateau comes first."""
    catching_up: float = 0.243
    """How fast a forecast closes in on the advisor's, per e-fold of updates not yet made."""
    size_catching_up: float = 0.222
    """What a relative size of 1 adds to the log of that rate."""
    slope_catching_up: float = 0.962
    """What the advisor's own fall takes off it: a target that moves is harder to reach."""
    band_of_curve: float = 0.138
    band_of_gap: float = 0.785
    band_floor: float = 0.125
    """These three make up the band's deviation: of the curve, of the catching up, and the rest."""


KEYS = (
    *("updates", "level", "slope", "level_variance", "covariance", "slope_variance", "drifts"),
    *("score", "square", "own_sum", "advice_sum", "advice_at", "size", "rounds", "owed", "peak"),
)

_OFFSET = 0.25
"""Added to the updates before their log is taken."""
_JITTER, _LEAST_NOISE = 0.03**2, 0.1
"""Relative variances of a batch's mean and of an example's score, however steady they seem."""
_STEEPEST_FALL, _STEEPEST_RISE = -2.0, 0.5
_TINY, _HUGE = 1e-100, 1e100
_MOST_OWED = 0.8
"""As a part of an equal split of the budget, so that the best always get more than that."""
_LOWEST_RANK, _SMALLEST, _LARGEST = -0.5, -1.5, 5.0
_DECILE = 1.2816


def observe(
    record: Record, prior: Prior, mean: float, variance: float, examples: float, updates: float
) -> None:
    """Take in the scores of `examples` in all, spread over this many `updates`."""
    before, after = record["updates"], record["updates"] + updates
    mean = min(mean, _HUGE)
    share = 1 - before * (before + 1) / (after * (after + 1))  # Update n weighs n.
    record["score"] += share * (mean - record["score"])
    record["square"] += share * (min(variance, _HUGE**2) + mean * mean - record["square"])
    error = _typical_error(record)
    if before == 0:
        loss = max(mean, error / (2 * examples))
        record["level"], record["slope"] = math.log(loss), -_trend(record, prior)
        record["level_variance"] = min(_noise(loss, error, examples, updates), 1.0)
        record["slope_variance"] = prior.first_spread**2
    else:
        level, slope, level_variance, covariance, slope_variance = _ahead(record, prior, updates)
        loss = max(math.exp(level), _TINY)
        gain = level_variance / (level_variance + _noise(loss, error, examples, updates))
        # The loss moves towards the score, not its log to the log: a score may be 0, or enormous.
        change = math.log(1 - gain + gain * mean / loss)
        slope += change * covariance / level_variance
        record["level"] = math.log(loss) + change
        record["slope"] = min(max(slope, _STEEPEST_FALL), _STEEPEST_RISE)
        record["level_variance"] = level_variance * (1 - gain)
        record["covariance"] = covariance * (1 - gain)
        record["slope_variance"] = slope_variance - gain * covariance**2 / level_variance
    record["peak"] = max(record["peak"], math.exp(record["level"]))
    record["updates"] = after


def compare_advice(record: Record, own: float, advice: float) -> None:
    """Take in the summed scores of the training pass and of the advice on the same examples."""
    updates = record["updates"] + 1
    kept = record["advice_at"] / updates
    record["own_sum"] = kept * record["own_sum"] + min(own, _HUGE)
    record["advice_sum"] = kept * record["advice_sum"] + min(advice, _HUGE)
    record["advice_at"] = updates


def interval(record: Record, prior: Prior, width: float) -> tuple[float, float, float]:
    """The LCB, the advice's present loss and the UCB. `width` multiplies the deviations."""
    credit, promise = _credit(record, prior), _promise(record, prior)
    present = record["level"] + credit
    caution = prior.caution * math.exp(-prior.size_caution * promise)
    upper = math.exp(present + width * caution * math.sqrt(record["level_variance"]))
    if record["score"] == 0:
        return 0.0, 0.0, upper
    level, _, variance, _, _ = _ahead(record, prior, max(record["rounds"], record["updates"]))
    # Where the data drifts, an expert that has become the best needs a run of updates to show it.
    optimism = prior.optimism * math.exp(prior.size_optimism * promise) * (1 + record["drifts"])
    lower = min(level + credit - width * optimism * math.sqrt(variance), present)
    return math.exp(lower), math.exp(present), upper


def standard_error(record: Record) -> float:
    """Of `score`. It allows for two unseen errors, or a few lucky scores would look certain."""
    examples = 0.75 * record["examples"]  # Unequal weights lose a quarter.
    variance = max(record["square"] - record["score"] ** 2, 0.0)
    return math.sqrt((variance + (2 * _typical_error(record)) ** 2 / examples) / examples)


def forecast(
    record: Record, advisor: Record, prior: Prior, rounds: float
) -> tuple[float, float, float]:
    """The first decile, median and last decile of the advice's loss after `rounds` updates."""
    missed = max(rounds - record["updates"], 0.0)
    level, _, variance, _, _ = _ahead(record, prior, missed)
    level += _credit(record, prior)
    # All face the same data, so the advisor shows how much there is left to learn.
    best = _ahead(advisor, prior, max(rounds - advisor["updates"], 0.0))[0]
    gap = level - best - _credit(advisor, prior)
    boost = prior.size_catching_up * record["size"] + prior.slope_catching_up * advisor["slope"]
    closed = -gap * math.expm1(-prior.catching_up * math.exp(boost) * _span(record, missed))
    deviation = math.sqrt(
        prior.band_of_curve**2 * variance + (prior.band_of_gap * closed) ** 2 + prior.band_floor**2
    )
    level, radius = level - closed, _DECILE * deviation
    return math.exp(level - radius), math.exp(level), math.exp(min(level + radius, 700.0))


def spare_updates(advisor: Record, age: float, prior: Prior, slots: int) -> float:
    """How many updates a round can go to plateaus without holding the advisor back."""
    flat = math.exp(-((min(advisor["slope"], 0.0) / prior.stalled_slope) ** 2))
    mature = age / (age + prior.mature_updates)
    return prior.spare_per_slot * (slots - 1) + prior.spare_when_stalled * flat * mature


def catch_up(
    record: Record, prior: Prior, rounds: float, spare: float, slots: int, experts: int
) -> None:
    """Bring the record to this round, and add its part of the spare updates since the last time."""
    stuck = math.exp(record["level"]) / record["peak"] if record["peak"] else 1.0
    claim = spare * math.exp(prior.size_claim * _promise(record, prior)) * stuck**prior.stuck_power
    record["owed"] += max(rounds - record["rounds"], 0.0) * min(claim, _MOST_OWED * slots) / experts
    if record["owed"] >= 0:
        record["owed"] = max(record["owed"], prior.least_owed * math.sqrt(rounds / experts))
    record["rounds"] = rounds


def resize(record: Record, prior: Prior, size: float) -> None:
    """Set its relative size, which is known for good only once the whole pool has played."""
    before = _trend(record, prior)
    record["size"] = size
    record["slope"] += before - _trend(record, prior)


def relative_size(prior: Prior, rank: float, log_ratio: float) -> float:
    """0 for a typical or an unknown size. The small are held back less than the large gain."""
    return max(rank, _LOWEST_RANK) + prior.size_ratio * min(max(log_ratio, _SMALLEST), _LARGEST)


def _ahead(
    record: Record, prior: Prior, updates: float
) -> tuple[float, float, float, float, float]:
    """The level, the slope and their covariance matrix after this many more updates."""
    span, rate, trend = _span(record, updates), prior.reversion, _trend(record, prior)
    lost = -math.expm1(-rate * span)
    kept, reach, unusual = 1 - lost, lost / rate, record["slope"] + trend
    spread, covariance, slope_variance = (
        prior.spread**2,
        record["covariance"],
        record["slope_variance"],
    )
    wandered = spread * max(2 * rate * span - 2 * lost - lost * lost, 0.0) / rate**2
    return (
        record["level"] - trend * span + reach * unusual,
        kept * unusual - trend,
        record["level_variance"] + reach * (2 * covariance + reach * slope_variance) + wandered,
        kept * (covariance + reach * slope_variance) + spread * lost * reach,
        kept * kept * slope_variance + spread * lost * (1 + kept),
    )


def _span(record: Record, updates: float) -> float:
    return math.log1p(updates / (record["updates"] + _OFFSET))


def _promise(record: Record, prior: Prior) -> float:
    """Its relative size, as far as evidence has not yet overruled it."""
    return record["size"] / (1 + record["updates"] / prior.size_memory)


def _trend(record: Record, prior: Prior) -> float:
    return prior.trend + prior.size_trend * _promise(record, prior)


def _typical_error(record: Record) -> float:
    """The size of the scores that make up the loss: 1 for 0-1 error, and while none was seen."""
    return max(record["square"] / record["score"], _TINY) if record["score"] > _TINY else 1.0


def _noise(loss: float, error: float, examples: float, updates: float) -> float:
    """The variance of a mean score, relative to the square of its expectation `loss`."""
    return (max(error / loss - 1, 0.0) + _LEAST_NOISE) / examples + _JITTER / updates


def _credit(record: Record, prior: Prior) -> float:
    """The log of the advice's loss over the training pass's. The selector deals with worse."""
    own, advice = record["own_sum"], record["advice_sum"]
    if advice >= own:
        return 0.0
    doubt = prior.advice_evidence * _typical_error(record)
    return math.log((advice + doubt) / (own + doubt))
