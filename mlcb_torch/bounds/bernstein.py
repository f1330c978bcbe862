"""The empirical-Bernstein confidence sequence of Howard, Ramdas, McAuliffe and Sekhon (2021)."""

import math

from mlcb_torch._common.checks import number
from mlcb_torch.bounds.base import Bound, Feedback, Interval, Record, regret_or_prior

# Polynomial stitching with epochs that double (η) and exponent s.
_ETA, _S, _ZETA_OF_S = 2.0, 1.4, 3.1055472780
_K1 = (_ETA**0.25 + _ETA**-0.25) / math.sqrt(2)
_K2 = (math.sqrt(_ETA) + 1) / 2
_EPOCH_COST = math.log(_ZETA_OF_S / math.log(_ETA) ** _S)


def stitched_boundary(
    variance: float, level: float, floor: float = 1.0, span: float = 1.0
) -> float:
    """What a centred sum stays under at all times, with probability 1 − `level`.

    `variance` is the sum's variance process V, `floor` is v_min and `span` the terms' range c.
    """
    v = max(variance, floor)
    h = _S * math.log(math.log(_ETA * v / floor)) + _EPOCH_COST - math.log(level)
    tail = _K2 * span * h
    return math.sqrt(_K1**2 * v * h + tail**2) + tail


class EmpiricalBernstein(Bound):
    """Counts examples, not batches, and narrows when the scores vary little.

    The LCB is valid when U(n) bounds the expert's summed *expected* losses less n·L*.
    `scale` multiplies the radius; below 1 it gives up the guarantee.
    """

    regret_share = 1 / 3  # The sequence's two sides take the other thirds.

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = number("scale", scale, closed=True)

    def new_record(self) -> Record:
        return {"examples": 0.0, "mean": 0.5, "variance": 0.0}

    def update(self, record: Record, feedback: Feedback, delta: float) -> None:
        # The mean from before the batch predicts each of its examples.
        surprise = feedback.mean - record["mean"]
        record["variance"] += feedback.examples * (feedback.variance + surprise**2)
        record["examples"] += feedback.examples
        record["mean"] += surprise * (feedback.examples / record["examples"])

    def interval(
        self, record: Record, updates: int, regret: float | None, delta: float
    ) -> Interval:
        mean = record["mean"]
        radius = self.scale * stitched_boundary(record["variance"], delta / 3) / record["examples"]
        patience = regret_or_prior(regret, updates) / updates
        return Interval(mean - radius - patience, mean, mean + radius)
