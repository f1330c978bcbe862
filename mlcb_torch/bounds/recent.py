"""A moving mean with its standard error: what one would read off a training chart."""

import math

from mlcb_torch._common.checks import number
from mlcb_torch.bounds.base import Bound, Feedback, Interval, Record, regret_or_prior


class RecentMean(Bound):
    """Lets an expert's clumsy first updates fade. It carries no guarantee and ignores δ.

    Args:
        power: Update n weighs about n^`power`; 0 gives the plain mean.
        scale: The radius, in standard errors.
    """

    def __init__(self, power: float = 3.0, scale: float = 1.0) -> None:
        self.power = number("power", power, closed=True)
        self.scale = number("scale", scale, closed=True)

    def new_record(self) -> Record:
        # "noise" is one over the effective number of examples.
        return {"updates": 0.0, "mean": 0.0, "variance": 0.0, "noise": 0.0}

    def update(self, record: Record, feedback: Feedback, delta: float) -> None:
        record["updates"] += 1
        share = (self.power + 1) / (record["updates"] + self.power)
        kept, surprise = 1 - share, feedback.mean - record["mean"]
        record["mean"] += share * surprise
        record["variance"] = kept * (record["variance"] + share * surprise**2)
        record["variance"] += share * feedback.variance
        record["noise"] = kept**2 * record["noise"] + share**2 / feedback.examples

    def interval(
        self, record: Record, updates: int, regret: float | None, delta: float
    ) -> Interval:
        mean, noise = record["mean"], record["noise"]
        # Adding `noise` to the variance keeps a few lucky zeros from looking certain.
        radius = self.scale * math.sqrt((record["variance"] + noise) * noise)
        patience = regret_or_prior(regret, updates) / updates
        return Interval(mean - radius - patience, mean, mean + radius)
