"""The paper's three bounds. Each counts one observation per update: the batch's mean score."""

import math
from abc import abstractmethod

from mlcb_torch._common.checks import number
from mlcb_torch.bounds.base import Bound, Feedback, Interval, Record, regret_or_prior


class _OfBatchMeans(Bound):
    def __init__(self, scale: float = 1.0) -> None:
        self.scale = number("scale", scale, closed=True)

    def new_record(self) -> Record:
        return {"total": 0.0}

    def update(self, record: Record, feedback: Feedback, delta: float) -> None:
        record["total"] += feedback.mean

    def interval(
        self, record: Record, updates: int, regret: float | None, delta: float
    ) -> Interval:
        mean = record["total"] / updates
        patience = regret_or_prior(regret, updates) / updates
        below, above = self._radii(mean, updates, delta)
        return Interval(mean - patience - self.scale * below, mean, mean + self.scale * above)

    @abstractmethod
    def _radii(self, mean: float, n: int, delta: float) -> tuple[float, float]:
        """G and H: how far the mean may lie above L*, and below the expected loss."""


class Definition1(_OfBatchMeans):
    """Definition 1 to the letter. `scale` multiplies G and H; below 1 the guarantee is gone."""

    def _radii(self, mean: float, n: int, delta: float) -> tuple[float, float]:
        rate = math.log(7 * n * n / delta) / n
        above = math.sqrt(2 * rate)
        variance = self._variance_cap(mean + above)
        return math.sqrt(2 * variance * rate) + 2 * rate / 3, above

    def _variance_cap(self, ucb: float) -> float:
        return 1.0


class TighterG(Definition1):
    """Definition 1 with the variance capped by min(1, UCB), as the paper remarks.

    The remark prints its 3 under the root; this follows the Bernstein lemma that it cites.
    """

    def _variance_cap(self, ucb: float) -> float:
        return min(1.0, ucb)


class SelfNormalized(_OfBatchMeans):
    """The paper's alternative bounds, in the form that their proofs support.

    Both shrink with the mean loss. docs/results/paper.md lists where they depart from the paper.
    """

    regret_share = 1 / 3  # The two sides take the other thirds.

    def _radii(self, mean: float, n: int, delta: float) -> tuple[float, float]:
        x = math.log(3 / delta)
        # Freedman's inequality on the epoch m = ⌊log₂ n⌋ + 1, at level e⁻ˣ/(m(m+1)).
        epoch = n.bit_length()
        rate = (x + math.log(epoch * (epoch + 1))) / n
        # mean − U/n ≤ L* + 2√(L*·rate) + 2·rate/3, and L* ≤ mean wherever the LCB could fail.
        below = 2 * math.sqrt(mean * rate) + 2 * rate / 3
        mass = 1 + 4 * n * mean
        linear = 4.5 * x * (6 + math.log(x) + math.log(mass))
        root = math.sqrt(2 * x * mass * (1 + math.log(mass) / 2))
        return below, (linear + root) / n
