"""The top-M bandit, which takes the experts' losses to be fixed."""

import math

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import Bound
from mlcb_torch.schedulers._rivals.rival import AdviseFrom, Rival
from mlcb_torch.schedulers.protocol import Plan


class CombUCB1(Rival):
    """CombUCB1 (Kveton, Wen, Ashkan and Szepesvári, 2015) for choosing M of K.

    Trains the M lowest values of mean − √(1.5·ln(t − 1)/n). The rule names no advisor, so the
    lowest UCB among those M advises.

    Args:
        scale: Multiplies the root.
        advise_from: `"training"`, or `"pool"` to serve the lowest UCB of all.
        bound: Gives the means and the leaderboard's intervals.
    """

    def __init__(
        self,
        *,
        scale: float = 1.0,
        advise_from: AdviseFrom = "training",
        bound: Bound | None = None,
    ) -> None:
        super().__init__(advise_from, bound)
        self._scale = number("scale", scale, closed=True)

    def _choose(self) -> Plan:
        ledger = self._ledger
        reach = self._scale * math.sqrt(1.5 * math.log(max(self._rounds, 1)))
        indices = ledger.mean - reach / np.sqrt(np.maximum(ledger.updates, 1))
        # An untried expert's mean is NaN, which fmax turns into −∞.
        train = sorted(self._lowest(np.fmax(indices, -np.inf), self._slots))
        return self._planned(train, min(train, key=ledger.ucb.item))
