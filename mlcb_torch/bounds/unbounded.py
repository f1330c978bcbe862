"""Bounds for scores of any size and sign. Each weighs all updates alike, as U(n) does.

An expert that states no U gets the prior √n in the bound's own unit, so that rescaling the scores
and the bound together changes no decision.
"""

import math
import warnings

from mlcb_torch._common.checks import number
from mlcb_torch.bounds.base import Bound, Feedback, Interval, Record

# Under a true moment bound, at most about a third of the first 200 updates are clipped.
_CHECK_AT, _TOO_MANY_CLIPPED = 200, 150


def tail_exponent(order: float) -> float:
    """The paper's α = 1/(1 + ε), for a finite moment of the order 1 + ε."""
    if number("order", order, 1, 2, closed=True) == 1:
        raise ValueError("order must be above 1 and at most 2, got 1.")
    return 1 / order


class SubGaussian(Bound):
    """Robbins' normal-mixture confidence sequence. It narrows with examples, not only updates.

    Args:
        sigma: One example's score is σ-sub-Gaussian about its mean, whatever the expert's state.
        scale: Multiplies the radius; below 1 it gives up the guarantee.
    """

    bounded = False
    regret_share = 1 / 3  # The sequence's two sides take the other thirds.

    def __init__(self, sigma: float = 1.0, scale: float = 1.0) -> None:
        self.sigma = number("sigma", sigma)
        self.scale = number("scale", scale, closed=True)

    def new_record(self) -> Record:
        return {"total": 0.0, "variance": 0.0, "prior": 0.0}

    def update(self, record: Record, feedback: Feedback, delta: float) -> None:
        record["total"] += feedback.mean
        record["variance"] += 1 / feedback.examples  # In units of σ².
        # The mixture must be fixed before any score is seen. This one is tightest near update 100.
        record["prior"] = record["prior"] or 10 / feedback.examples

    def interval(
        self, record: Record, updates: int, regret: float | None, delta: float
    ) -> Interval:
        # The LCB may rest on the best state's scores, which are another sequence than the UCB's.
        level, spread = delta / 3, record["variance"] + record["prior"]
        boundary = math.sqrt(spread * (math.log(spread / record["prior"]) - 2 * math.log(level)))
        radius = self.scale * self.sigma * boundary / updates
        return _about(record["total"] / updates, radius, regret, updates, self.sigma)


class HeavyTailed(Bound):
    """Bernstein's inequality on clipped batch means, plus the most that clipping can shift them.

    The radius shrinks as (ln n / n)^(1 − 1/`order`). The mean that it reports is the clipped one.
    The LCB is valid when U(n) bounds the expert's summed *expected* losses less n·L*.

    Args:
        moment: At least E|batch's mean score|^`order`, whatever the expert's state. The same
            moment of one example's score is always enough.
        order: 1 + ε, above 1 and at most 2.
        scale: Multiplies the radius; below 1 it gives up the guarantee.
    """

    bounded = False
    regret_share = 1 / 3  # The two sides take the other thirds.

    def __init__(self, moment: float = 1.0, order: float = 2.0, scale: float = 1.0) -> None:
        self.moment = number("moment", moment)
        tail_exponent(order)
        self.order = float(order)
        self.scale = number("scale", scale, closed=True)

    def new_record(self) -> Record:
        return dict.fromkeys(("updates", "total", "limit", "variance", "bias", "clipped"), 0.0)

    def update(self, record: Record, feedback: Feedback, delta: float) -> None:
        record["updates"] += 1
        updates, order, excess = record["updates"], self.order, self.order - 1
        wanted = (self.moment * updates / _level(updates, delta)) ** (1 / order)
        limit = record["limit"] = max(record["limit"], wanted)
        record["total"] += min(max(feedback.mean, -limit), limit)
        record["variance"] += self.moment * limit ** (2 - order)
        # |x| − limit ≤ |x|^order · ε^ε / (order^order · limit^ε), with ε = order − 1.
        record["bias"] += self.moment * (excess / limit) ** excess / order**order
        record["clipped"] += abs(feedback.mean) > limit
        if updates == _CHECK_AT and record["clipped"] > _TOO_MANY_CLIPPED:
            warnings.warn(
                f"HeavyTailed(moment={self.moment:g}) clips most of an expert's scores, so it "
                "cannot rank that expert. Raise moment or standardise the target.",
                stacklevel=2,
            )

    def interval(
        self, record: Record, updates: int, regret: float | None, delta: float
    ) -> Interval:
        level = _level(updates, delta)
        noise = math.sqrt(2 * record["variance"] * level) + record["limit"] * level / 3
        radius = self.scale * (record["bias"] + noise) / updates
        unit = self.moment ** (1 / self.order)
        return _about(record["total"] / updates, radius, regret, updates, unit)


def _level(updates: float, delta: float) -> float:
    """ln(1/δ_n) for one side, where the δ_n sum to δ/3."""
    return math.log(3 * updates * (updates + 1) / delta)


def _about(mean: float, radius: float, regret: float | None, updates: int, unit: float) -> Interval:
    patience = (unit * math.sqrt(updates) if regret is None else regret) / updates
    return Interval(mean - radius - patience, mean, mean + radius)
