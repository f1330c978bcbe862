"""M-LCB: train the experts that could turn out best, serve the one that is surely good."""

import copy
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

from mlcb_torch._common.checks import number
from mlcb_torch._storage import scheduler_state
from mlcb_torch.bounds import (
    Bound,
    CurveForecast,
    Definition1,
    EmpiricalBernstein,
    Feedback,
    Forecast,
    _curve,
    _duel,
)
from mlcb_torch.bounds._race import Race
from mlcb_torch.bounds._sizes import PoolSizes
from mlcb_torch.schedulers._lead import Lead
from mlcb_torch.schedulers._memory import THRESHOLD, Memory, usual_span
from mlcb_torch.schedulers.base import BaseScheduler
from mlcb_torch.schedulers.protocol import Plan

_LEADER, _OWED = -sys.float_info.max, -sys.float_info.max / 2
"""Stand in for their LCBs, so that they come after the untried and before all others."""


class MLCB(BaseScheduler):
    """Trains the M experts with the lowest LCB; the lowest UCB advises.

    The default bound, `CurveForecast`, gives up the guarantee for a lower served loss. With it,
    a rival must beat the advisor on the batches that both saw. Half of the slots, rounded down, go
    to the best advice, and some updates to experts that have not had a fair trial.
    `MLCB.guaranteed()` and `MLCB.paper()` keep the guarantee.

    Args:
        delta: The probability δ that any bound of any expert ever fails. The default bound widens
            as δ shrinks, but does not keep that promise.
        bound: How scores become bounds. `CurveForecast()` unless given.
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
        bound = CurveForecast() if bound is None else bound
        super().__init__(bound=bound, delta=delta)
        self._advise_from = advise_from
        self._curves = bound if isinstance(bound, CurveForecast) else None
        """The bound, if it is the default rule's."""
        self._lead, self._margin = Lead(), 0.0
        self._advice: Mapping[int, Feedback] = {}
        """Its scores in this round."""
        self._sizes: dict[int, int] = {}
        """Of the active experts that have played; 0 where it is not known."""
        self._pool_sizes: PoolSizes | None = None
        """Kept until the sizes change."""
        self._was_told_size = False
        """In this round."""
        self._favoured: dict[int, int] = {}
        """Each one's tier, below the 0 of all others."""
        self._rounds_left = math.inf
        self._memory: Memory | None = None
        """It is there in drift mode."""
        self._span: int | None = None
        self._threshold = THRESHOLD

    @classmethod
    def paper(cls, delta: float = 0.05, scale: float = 1.0) -> "MLCB":
        """Algorithm 1 with Definition 1, to the letter. `scale` multiplies G and H."""
        return MLCB(delta=delta, bound=Definition1(scale), advise_from="training")

    @classmethod
    def guaranteed(cls, delta: float = 0.05) -> "MLCB":
        """Empirical-Bernstein bounds over examples: the tightest form that keeps the guarantee."""
        return MLCB(delta=delta, bound=EmpiricalBernstein())

    def wants_size(self, index: int) -> bool:
        return index not in self._sizes and self._curves is not None and self._curves.heeds_sizes

    def tell_size(self, index: int, size: int) -> None:
        self._sizes[index], self._pool_sizes = size, None
        self._was_told_size |= size > 0

    def contenders(self) -> Sequence[int]:
        lead = self._lead
        return (lead.contender,) if lead.contender >= 0 and lead.allowance >= 1 else ()

    def tell_contenders(self, advice: Mapping[int, Feedback]) -> None:
        self._advice = advice

    def expect_end(self, rounds_left: float | None) -> None:
        is_known = rounds_left is not None and rounds_left != math.inf
        self._rounds_left = (
            number("rounds_left", rounds_left, closed=True) if is_known else math.inf
        )

    def tell_cost(self, index: int, seconds: float) -> None:
        if self._curves is not None and seconds > 0:
            curve = self._ledger.records[index]
            cost = curve["cost"] or seconds
            # A pause of the machine must not brand an expert as slow.
            curve["cost"] = cost + (min(seconds, 2 * cost) - cost) / 4

    def expect_drift(self) -> None:
        """From now on, forget as `Drift()` does. The forms with a guarantee stay as they are."""
        if self._curves is not None and self._memory is None:
            self._memory = Memory(turned=self._rounds)

    def favour(self, first: Collection[int], then: Collection[int] = ()) -> None:
        tiers = dict.fromkeys(then, -1) | dict.fromkeys(first, -2)
        self._favoured = {i: tier for i, tier in tiers.items() if self._ledger.active[i]}
        self._replan()

    def inherit(self, index: int, parent: int) -> None:
        if self._curves is not None and self._ledger.updates[parent]:
            records = self._ledger.records
            child = records[index] = copy.deepcopy(records[parent])
            _duel.clear(child)
            # Its own settings may soon take it elsewhere, so the level counts as one batch.
            child.update(level_variance=1 / child["examples"], covariance=0.0, life=0.0, cost=0.0)

    def watch(self, index: int) -> None:
        if self._curves is not None:
            self._ledger.records[index]["most_room"] = 0.0
        super().watch(index)

    def retire(self, index: int) -> None:
        self._sizes.pop(index, None)
        self._favoured.pop(index, None)
        self._ledger.owed.discard(index)
        self._pool_sizes, self._lead.contender = None, -1
        if self._memory is not None:
            self._memory.forget(index)
        super().retire(index)

    def observe(self, feedback: Mapping[int, Feedback], served: float) -> None:
        if self._memory is not None:
            feedback = self._memory.note(self._ledger, feedback)
        super().observe(feedback, served)

    def ranking(self) -> list[int]:
        ranked, leader = super().ranking(), self._lead.leader
        if self._memory is not None:
            stale, updates = set(self._memory.stale), self._ledger.updates
            ranked.sort(key=lambda index: index in stale or not updates.item(index))
        return sorted(ranked, key=lambda index: index != leader)

    def forecast(self, index: int) -> Forecast:
        low, value, high = told = super().forecast(index)
        leader = self._lead.leader
        if index != leader and index in self._ledger.owed and self._is_on_trial(index):
            # Until it has had a fair trial, nobody knows that it cannot win.
            return Forecast(min(low, super().forecast(leader).low), value, high)
        return told

    def rivals(self) -> list[int]:
        ledger, ranked = self._ledger, self.ranking()
        if not ranked or not ledger.updates[ranked[0]]:
            return ranked[1:]
        if self._curves is None:
            return [index for index in ranked[1:] if ledger.lcb[index] < ledger.ucb[ranked[0]]]
        best = self.forecast(ranked[0]).value
        return [index for index in ranked[1:] if not self.forecast(index).low >= best]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "sizes": dict(self._sizes),
            "lead": dict(vars(self._lead)),
            "margin": self._margin,
            "favoured": dict(self._favoured),
            "memory": None if self._memory is None else self._memory.state_dict(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        state = scheduler_state.migrated(state)
        super().load_state_dict(state)
        self._sizes, self._pool_sizes = dict(state["sizes"]), None
        self._lead = Lead() if self._curves is None else Lead(**state["lead"])
        self._margin, self._favoured, self._memory = state["margin"], dict(state["favoured"]), None
        if state["memory"] is not None:
            self._memory = Memory(**copy.deepcopy(state["memory"]))
            self._memory.young = self._ledger.completed(self._memory.young)

    def _record(self, feedback: Mapping[int, Feedback]) -> None:
        advice, self._advice = self._advice, {}
        ledger, lead, bound = self._ledger, self._lead, self._curves
        if bound is None or lead.leader < 0:
            super()._record(feedback)
            return
        curves, leader = ledger.records, lead.leader
        scores = {index: each.mean for index, each in advice.items() if ledger.updates.item(index)}
        for index, own in feedback.items():
            if index not in scores:
                scores[index] = own.mean + _curve.credit(curves[index])
            elif index != self._plan.advisor:  # The advisor's comes through `tell_advice`.
                bound.compare_advice(curves[index], own, scores[index])
        is_spoiled = lead.is_spoiled(curves, scores)
        for index, own in feedback.items():
            ledger.updates[index] += 1
            ledger.regrets[index] = own.regret
            bound.update(curves[index], own, ledger.delta, is_shared=is_spoiled)

        seen = self._place(bound, [*scores, *self._waiting()])
        is_paired = leader in scores
        if is_paired and not is_spoiled:
            lead.pair(curves, scores, self._memory is not None)
        for index in seen:
            ledger.refresh(index)
        if self._memory is not None and self._memory.stale:
            seen = [index for index in seen if index not in self._memory.stale]
        best = lead.review(ledger, seen, scores if is_paired else seen, self._margin)
        if best != leader:
            lead.hand_over(ledger, best)
        size = self._sizes.get(lead.leader)
        lead.spend(self._slots, self._sizes.get(lead.contender, 0) / size if size else 1.0)

    def _waiting(self) -> list[int]:
        """One more expert a round. That keeps all LCBs current at a flat cost."""
        among, was_told_size, self._was_told_size = self._candidates, self._was_told_size, False
        if was_told_size and len(self._sizes) == len(among):
            return list(self._sizes)  # Or those listed first would keep their early ranks by size.
        return [among.item(self._rounds % len(among))] if len(among) else []

    def _place(self, bound: CurveForecast, indices: list[int]) -> list[int]:
        """Bring up to date those of them that have been tried, and return these."""
        curves, front = self._ledger.records, self._front()
        tried = [index for index in dict.fromkeys(indices) if self._ledger.updates.item(index)]
        if tried:
            sizes = self._pool_sizes = self._pool_sizes or PoolSizes(self._sizes.values())
            leader = curves[front if front >= 0 and curves[front]["updates"] else tried[0]]
            experts, drifts = max(len(self._candidates), 1), self._memory is not None
            race = Race(
                leader, self._rounds_covered(), experts, self._slots, self._rounds_left, drifts
            )
            placed = [(curves[index], sizes.relative(self._sizes.get(index, 0))) for index in tried]
            self._margin = bound.place(placed, race)
        return tried

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        if (memory := self._memory) is not None:
            variance = min((scores.variance for scores in feedback.values()), default=0.0)
            span = self._span or usual_span(len(self._candidates), self._budget)
            has_risen = memory.has_risen(served, variance, self._threshold)
            if has_risen or self._rounds - memory.turned >= span:
                active = self._candidates.tolist() + self._watched
                memory.turn_over(self._ledger, active, self._rounds)

    def _rounds_covered(self) -> int:
        return self._rounds - (0 if self._memory is None else self._memory.since)

    def _is_on_trial(self, index: int) -> bool:
        curve = self._ledger.records[index]
        return self._curves is not None and curve["updates"] < curve["trial"]

    def _admitted(self, count: int) -> None:
        if self._curves is not None:
            for index in range(len(self._ledger) - count, len(self._ledger)):
                self._curves.join(self._ledger.records[index], float(self._rounds_covered()))

    def _front(self) -> int:
        """The best expert that can train, or -1."""
        leader = self._lead.leader
        if leader >= 0 and self._ledger.active.item(leader):
            return leader
        ranked = self.ranking() if self._memory is not None else super().ranking()
        return next((index for index in ranked if self._ledger.active.item(index)), -1)

    def _best_of(self, indices: list[int]) -> int:
        leader = self._lead.leader
        return leader if leader >= 0 and self._advise_from == "pool" else super()._best_of(indices)

    def _replan(self) -> None:
        ledger, leader = self._ledger, self._lead.leader
        if self._curves is not None and (
            leader < 0
            or not (ledger.active.item(leader) or leader in self._watched)
            or not ledger.updates.item(leader)
        ):
            self._lead.leader = -1
            self._lead.hand_over(ledger, next(iter(self.ranking()), -1))
        super()._replan()

    def _choose(self) -> Plan:
        ledger, slots, memory = self._ledger, self._slots, self._memory
        if self._curves is None and memory is None and not self._favoured:
            train, front = self._lowest(ledger.lcb, slots), self._lowest(ledger.ucb, 1)[0]
        else:
            front = self._front()
            train = self._in_order(front, slots)[:slots]
        train.sort()
        if self._advise_from == "training" and (self._curves is None or front not in train):
            return Plan(tuple(train), min(train, key=ledger.ucb.item))
        return Plan(tuple(train), front)

    def _in_order(self, front: int, slots: int) -> list[int]:
        """Those who may get a slot, in the order in which they do."""
        ledger, bound, favoured = self._ledger, self._curves, self._favoured
        lcb = ledger.lcb.item
        claims = {
            index: lcb(index) for index in (*self._lowest(ledger.lcb, slots), *favoured, front)
        }
        if bound is not None:
            # Near-ties would otherwise share the budget, and none would get far down its curve.
            claims[front] -= bound.head_start * self._margin
            for index in (*sorted(ledger.owed)[:slots], *ledger.owed.intersection(favoured)):
                claims[index] = _OWED
            if kept := bound.leaders(slots):
                others = self._lowest(ledger.ucb, kept) if kept > 1 else []
                for index in [front, *(other for other in others if other != front)][:kept]:
                    claims[index] = min(lcb(index), _LEADER)
        ordered = [(favoured.get(index, 0), claim, 1, index) for index, claim in claims.items()]
        if self._memory is not None and self._memory.stale:
            # The leader goes first, or the first to be looked at would take over unopposed.
            stale = (index for index in self._memory.stale if ledger.active.item(index))
            ordered += [(favoured.get(i, 0), -math.inf, -(i == front), i) for i in stale]
        return list(dict.fromkeys([each[-1] for each in sorted(ordered)]))
