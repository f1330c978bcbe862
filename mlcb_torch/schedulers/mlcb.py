"""M-LCB: train the experts that could turn out best, serve the one that is surely good."""

import sys
from collections.abc import Mapping
from typing import Literal

from mlcb_torch.bounds import Bound, Definition1, EmpiricalBernstein, Feedback, LearningCurve
from mlcb_torch.schedulers.base import BaseScheduler
from mlcb_torch.schedulers.protocol import Plan

_NEXT_AFTER_THE_UNTRIED = -sys.float_info.max


class MLCB(BaseScheduler):
    """Trains the M experts with the lowest LCB; the lowest UCB advises.

    The default bound, `LearningCurve`, gives up the guarantee for a lower served loss, and with it
    half of the slots, rounded down, go to the lowest UCBs instead. `MLCB.guaranteed()` and
    `MLCB.paper()` keep the guarantee.

    Args:
        delta: The probability δ that any bound of any expert ever fails. The default bound widens
            as δ shrinks, but does not keep that promise.
        bound: How scores become bounds. `LearningCurve()` unless given.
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
        super().__init__(bound=LearningCurve() if bound is None else bound, delta=delta)
        self._advise_from = advise_from

    @classmethod
    def paper(cls, delta: float = 0.05, scale: float = 1.0) -> "MLCB":
        """Algorithm 1 with Definition 1, to the letter. `scale` multiplies G and H."""
        return MLCB(delta=delta, bound=Definition1(scale), advise_from="training")

    @classmethod
    def guaranteed(cls, delta: float = 0.05) -> "MLCB":
        """Empirical-Bernstein bounds over examples: the tightest form that keeps the guarantee."""
        return MLCB(delta=delta, bound=EmpiricalBernstein())

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        ledger, candidates = self._ledger, self._candidates
        if isinstance(bound := ledger.bound, LearningCurve) and len(candidates):
            # Its LCB sinks while an expert waits. Looking at one more expert a round keeps them
            # all current at a flat cost, and spreads their returns over time.
            waiting = candidates.item(self._rounds % len(candidates))
            rounds, slots = self._rounds_covered() + 1.0, self._slots
            turns = rounds / len(candidates)
            spare = turns * bound.spare_slots(ledger.records[self._plan.advisor], slots)
            for index in (waiting, *feedback):
                record = ledger.records[index]
                record["rounds"], record["fair"], record["spare"] = rounds, turns * slots, spare
            if waiting not in feedback:
                ledger.refresh(waiting)
        super().observe(feedback, served)

    def _rounds_covered(self) -> int:
        """The rounds that the experts' records cover."""
        return self._rounds

    def _admitted(self, count: int) -> None:
        if isinstance(self._ledger.bound, LearningCurve):
            turns = self._rounds_covered() / len(self._candidates)
            for record in self._ledger.records[-count:]:
                record["missed"] = turns * self._slots

    def _choose(self) -> Plan:
        lcb, ucb = self._ledger.lcb, self._ledger.ucb
        kept = self._slots // 2 if isinstance(self._ledger.bound, LearningCurve) else 0
        leaders = self._lowest(ucb, max(kept, 1))
        if kept:
            # Near-ties would otherwise share the budget, and none would get far down its curve.
            lcb = lcb.copy()
            for index in leaders:
                lcb[index] = min(lcb.item(index), _NEXT_AFTER_THE_UNTRIED)
        train = tuple(sorted(self._lowest(lcb, self._slots)))
        if self._advise_from == "training":
            return Plan(train, min(train, key=ucb.item))
        return Plan(train, leaders[0])
