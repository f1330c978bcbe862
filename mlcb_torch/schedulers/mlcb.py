"""M-LCB: train the experts that could turn out best, serve the one that is surely good."""

import sys
from collections.abc import Mapping
from typing import Any, Literal

from mlcb_torch.bounds import Bound, CurveForecast, Definition1, EmpiricalBernstein, Feedback
from mlcb_torch.bounds._race import Race, RaceBound
from mlcb_torch.bounds._sizes import PoolSizes
from mlcb_torch.schedulers._legacy.editions import bound_to_resume, edition_of
from mlcb_torch.schedulers.base import BaseScheduler
from mlcb_torch.schedulers.protocol import Plan

_LEADER, _OWED = -sys.float_info.max, -sys.float_info.max / 2
"""Stand in for their LCBs, so that they come after the untried and before all others."""


class MLCB(BaseScheduler):
    """Trains the M experts with the lowest LCB; the lowest UCB advises.

    The default bound, `CurveForecast`, gives up the guarantee for a lower served loss. With it,
    half of the slots, rounded down, go to the lowest UCBs instead, and a few updates to experts
    that may be on a plateau. `MLCB.guaranteed()` and `MLCB.paper()` keep the guarantee.

    Args:
        delta: The probability δ that any bound of any expert ever fails. The default bound widens
            as δ shrinks, but does not keep that promise.
        bound: How scores become bounds. `CurveForecast()` unless given.
        advise_from: Whether the advisor comes from the whole `"pool"` or, as in the paper, from
            the experts in `"training"`.
    """

    _drifts = False

    def __init__(
        self,
        *,
        delta: float = 0.05,
        bound: Bound | None = None,
        advise_from: Literal["pool", "training"] = "pool",
    ) -> None:
        if advise_from not in ("pool", "training"):
            raise ValueError(f"advise_from must be 'pool' or 'training', got {advise_from!r}.")
        super().__init__(bound=CurveForecast() if bound is None else bound, delta=delta)
        self._advise_from = advise_from
        self._given_bound = self._ledger.bound
        self._adopt(self._given_bound)
        self._sizes: dict[int, int] = {}
        """Of the active experts that have played; 0 where it is not known."""
        self._pool_sizes: PoolSizes | None = None
        """Kept until the sizes change."""
        self._was_told_size = False
        """In this round."""

    @classmethod
    def paper(cls, delta: float = 0.05, scale: float = 1.0) -> "MLCB":
        """Algorithm 1 with Definition 1, to the letter. `scale` multiplies G and H."""
        return MLCB(delta=delta, bound=Definition1(scale), advise_from="training")

    @classmethod
    def guaranteed(cls, delta: float = 0.05) -> "MLCB":
        """Empirical-Bernstein bounds over examples: the tightest form that keeps the guarantee."""
        return MLCB(delta=delta, bound=EmpiricalBernstein())

    def wants_size(self, index: int) -> bool:
        return (
            index not in self._sizes
            and self._race_bound is not None
            and self._race_bound.heeds_sizes
        )

    def tell_size(self, index: int, size: int) -> None:
        self._sizes[index], self._pool_sizes, self._was_told_size = size, None, True

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        if self._race_bound is not None and len(self._candidates):
            # An LCB sinks while its expert waits. Looking at one more expert a round keeps them
            # all current at a flat cost, and spreads their returns over time.
            waiting = self._candidates.item(self._rounds % len(self._candidates))
            idle = [] if waiting in feedback else [waiting]
            if self._was_told_size and self._race_bound.ranks_sizes:
                # Or those who were listed first would keep their ranks among the first few.
                self._was_told_size = False
                if len(self._sizes) == len(self._candidates):
                    idle = [i for i in self._candidates.tolist() if i not in feedback]
            self._place(self._race_bound, (*idle, *feedback))
            for index in idle:
                self._ledger.refresh(index)
        super().observe(feedback, served)

    def state_dict(self) -> dict[str, Any]:
        edition = edition_of(self._ledger.bound)
        return super().state_dict() | {"sizes": dict(self._sizes), "edition": edition}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        before = self._ledger.bound
        self._adopt(bound_to_resume(self._given_bound, state))
        try:
            super().load_state_dict(state)
        except ValueError:
            self._adopt(before)
            raise
        self._sizes = dict(state.get("sizes", {}))  # Format 1 has none.
        self._pool_sizes = None

    def _adopt(self, bound: Bound) -> None:
        self._ledger.bound = bound
        self._race_bound = bound if isinstance(bound, RaceBound) else None

    def _place(self, bound: RaceBound, indices: tuple[int, ...]) -> None:
        records, advisor = self._ledger.records, self._plan.advisor
        sizes = self._sizes if bound.heeds_sizes else {}
        rounds, experts = self._rounds_covered() + 1, len(self._candidates)
        pool = self._pool_sizes = self._pool_sizes or PoolSizes(self._sizes.values())
        leader = records[advisor], self._age(advisor), sizes.get(advisor, 0)
        race = Race(rounds, experts, self._slots, *leader, pool, self._drifts)
        bound.place([(records[index], sizes.get(index, 0)) for index in indices], race)

    def _age(self, index: int) -> int:
        return self._ledger.updates.item(index)

    def _admitted(self, count: int) -> None:
        if self._race_bound is not None:
            turns = self._rounds_covered() / len(self._candidates)
            for record in self._ledger.records[-count:]:
                self._race_bound.join(record, turns * self._slots)

    def _retired(self, index: int) -> None:
        self._sizes.pop(index, None)
        self._pool_sizes = None

    def _choose(self) -> Plan:
        ledger, bound, slots = self._ledger, self._race_bound, self._slots
        lcb, ucb = ledger.lcb, ledger.ucb
        kept = 0 if bound is None else bound.leaders(slots)
        leaders = self._lowest(ucb, max(kept, 1))
        if bound is not None:
            # Near-ties would otherwise share the budget, and none would get far down its curve.
            lcb, advisors = lcb.copy(), lcb.item(leaders[0])
            lcb[leaders[0]] = min(advisors, advisors * bound.head_start)
            if ledger.owed:
                lcb[list(ledger.owed)] = _OWED
            for index in leaders[:kept]:
                lcb[index] = min(lcb.item(index), _LEADER)
        train = tuple(sorted(self._lowest(lcb, slots)))
        if self._advise_from == "training":
            return Plan(train, min(train, key=ucb.item))
        return Plan(train, leaders[0])
