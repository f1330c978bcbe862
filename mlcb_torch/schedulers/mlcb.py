"""M-LCB: train the experts that could turn out best, serve the one that is surely good."""

from typing import Literal

from mlcb_torch.bounds import Bound, Definition1, EmpiricalBernstein
from mlcb_torch.schedulers.base import BaseScheduler
from mlcb_torch.schedulers.protocol import Plan


class MLCB(BaseScheduler):
    """Trains the M experts with the lowest LCB; the lowest UCB advises.

    Args:
        delta: The probability δ that any bound of any expert ever fails.
        bound: How scores become bounds.
        advise_from: Whether the advisor comes from the whole `"pool"` or, as in the paper, from
            the experts in `"training"`.
    """

    def __init__(
        self,
        *,
        delta: float = 0.05,
        bound: Bound | None = None,
        advise_from: Literal["pool", "training"] = "pool",
    ) -> None:
        if advise_from not in ("pool", "training"):
            raise ValueError(f"advise_from must be 'pool' or 'training', got {advise_from!r}.")
        super().__init__(bound=bound, delta=delta)
        self._advise_from = advise_from

    @classmethod
    def paper(cls, delta: float = 0.05, scale: float = 1.0) -> "MLCB":
        """Algorithm 1 with Definition 1, to the letter. `scale` multiplies G and H."""
        return MLCB(delta=delta, bound=Definition1(scale), advise_from="training")

    @classmethod
    def guaranteed(cls, delta: float = 0.05) -> "MLCB":
        """Empirical-Bernstein bounds over examples: the tightest form that keeps the guarantee."""
        return MLCB(delta=delta, bound=EmpiricalBernstein())

    def _choose(self) -> Plan:
        ucb = self._ledger.ucb
        train = tuple(sorted(self._lowest(self._ledger.lcb, self._slots)))
        if self._advise_from == "training":
            return Plan(train, min(train, key=ucb.item))
        return Plan(train, self._lowest(ucb, 1)[0])
