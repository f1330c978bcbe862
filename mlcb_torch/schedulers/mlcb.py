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
    _duel,
)
from mlcb_torch.bounds._prior import CONTENDERS_PER_SLOT
from mlcb_torch.bounds._race import Race
from mlcb_torch.bounds._sizes import RelativeSizes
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
        self._lead = Lead()
        self._advice: dict[int, float] = {}
        """Its mean scores in this round."""
        self._sizes: dict[int, int] = {}
        """Of the active experts that have played; 0 where it is not known."""
        self._relative: RelativeSizes | None = None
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
        self._sizes[index], self._relative = size, None
        self._was_told_size |= size > 0

    def contenders(self) -> Sequence[int]:
        lead = self._lead
        return (lead.contender,) if lead.contender >= 0 and lead.allowance >= 1 else ()

    def tell_contenders(self, advice: Mapping[int, Feedback]) -> None:
        for index, scores in advice.items():
            self._advice[index] = scores.mean

    def tell_advice(self, index: int, own: Feedback, advice: float) -> None:
        if self._curves is None:
            super().tell_advice(index, own, advice)
        self._advice[index] = advice

    def expect_end(self, rounds_left: float | None) -> None:
        if rounds_left in (None, math.inf):
            self._rounds_left = math.inf
        else:
            self._rounds_left = number("rounds_left", rounds_left, closed=True)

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
        for index in self._favoured if self._curves is not None else ():
            if not self._ledger.updates[index]:  # This is its trial, so it has none to catch up on.
                self._ledger.records[index]["rounds"] = float(self._rounds_covered())
        self._replan()

    def inherit(self, index: int, parent: int) -> None:
        if self._curves is not None and self._ledger.updates[parent]:
            records = self._ledger.records
            child = records[index] = copy.deepcopy(records[parent])
            _duel.clear(child)
            # Its own settings may soon take it elsewhere, so the level counts as one batch.
            child.update(level_variance=1 / child["examples"], covariance=0.0)
            child.update(owed=0.0, life=0.0, cost=0.0, is_late=1.0)

    def watch(self, index: int) -> None:
        if self._curves is not None:
            self._ledger.records[index]["most_room"] = 0.0
        super().watch(index)

    def retire(self, index: int) -> None:
        self._sizes.pop(index, None)
        self._favoured.pop(index, None)
        self._ledger.owed.discard(index)
        self._relative, self._lead.contender = None, -1
        if index == self._lead.leader:
            self._lead.leader = -1
        if self._memory is not None:
            self._memory.forget(index)
        super().retire(index)

    def ranking(self) -> list[int]:
        ranked, leader = super().ranking(), self._lead.leader
        if self._memory is not None:
            stale, updates = set(self._memory.stale), self._ledger.updates
            ranked.sort(key=lambda index: index in stale or not updates.item(index))
        return sorted(ranked, key=lambda index: index != leader)

    def forecast(self, index: int) -> Forecast:
        low, value, high = told = super().forecast(index)
        leader, curve = self._lead.leader, self._ledger.records[index]
        if leader not in (-1, index) and curve["updates"] < curve["trial"]:
            # Until it has had a fair trial, nobody knows that it cannot win.
            return Forecast(min(low, super().forecast(leader).low), value, high)
        return told

    def rivals(self) -> list[int]:
        ledger, ranked = self._ledger, self.ranking()
        if not ranked or not ledger.updates[ranked[0]]:
            return ranked[1:]
        if self._curves is None:
            return [index for index in ranked[1:] if ledger.lcb[index] < ledger.ucb[ranked[0]]]
        best = self.forecast(ranked[0]).high
        return [index for index in ranked[1:] if not self.forecast(index).low >= best]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "sizes": dict(self._sizes),
            "lead": dict(vars(self._lead)),
            "favoured": dict(self._favoured),
            "memory": None if self._memory is None else self._memory.state_dict(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        state = scheduler_state.migrated(state)
        super().load_state_dict(state)
        self._sizes, self._relative = dict(state["sizes"]), None
        self._lead = Lead() if self._curves is None else Lead(**state["lead"])
        self._favoured, self._memory = dict(state["favoured"]), None
        if state["memory"] is not None:
            self._memory = Memory(**copy.deepcopy(state["memory"]))
            self._memory.young = self._ledger.completed(self._memory.young)

    def _record(self, feedback: Mapping[int, Feedback], served: float) -> None:
        ledger, lead, bound, memory = self._ledger, self._lead, self._curves, self._memory
        advice, self._advice = self._advice, {}
        if memory is not None:
            feedback = memory.note(ledger, feedback)
        if bound is None or lead.leader < 0:
            super()._record(feedback, served)
        else:
            scores = lead.take_in(ledger, bound, feedback, advice)
            self._review(bound, [*feedback, *advice, lead.contender], scores)
        if memory is not None:
            span = self._span or usual_span(len(self._candidates), self._budget)
            has_risen = memory.has_risen(served, feedback, self._threshold)
            if has_risen or self._rounds - memory.turned >= span:
                memory.turn_over(ledger, self._candidates.tolist() + self._watched, self._rounds)

    def _review(self, bound: CurveForecast, indices: list[int], scores: dict[int, float]) -> None:
        """Bring these experts up to date, and let the best of them take the lead."""
        ledger, lead, sizes, among = self._ledger, self._lead, self._sizes, self._candidates
        if self._was_told_size and len(sizes) == len(among):
            indices += sizes  # Or those who were listed first would keep their early ranks.
        elif len(among):  # One more expert a round keeps all LCBs current at a flat cost.
            indices.append(among.item(self._rounds % len(among)))
        if self._relative is None:
            self._relative = RelativeSizes(sizes.values(), bound.prior.size_ratio)
        self._was_told_size = False
        seen: dict[int, float] = {}
        for index in indices:
            if index >= 0 and ledger.updates.item(index):
                seen[index] = self._relative[sizes.get(index, 0)]
        if not seen:
            return
        front = lead.leader if ledger.active.item(lead.leader) else self._elect()
        if front < 0 or not ledger.updates.item(front):
            front = next(iter(seen))
        memory, experts, slots = self._memory, len(among) or 1, min(self._budget, len(among))
        rounds, drifts = self._rounds - (memory.since if memory else 0), memory is not None
        race = Race(ledger.records[front], rounds, experts, slots, self._rounds_left, drifts)
        best = lead.review(ledger, bound, race, seen, scores)
        if best != lead.leader and not (memory and best in memory.stale):
            lead.hand_over(ledger, best)
        # A contender that is larger than the leader costs more to score.
        size = sizes.get(lead.leader) or math.inf
        weight = max(sizes.get(lead.contender, 0) / size, 1.0)
        lead.allowance = lead.allowance % 1 + CONTENDERS_PER_SLOT * min(slots, 2) / weight

    def _rounds_covered(self) -> int:
        return self._rounds - (0 if self._memory is None else self._memory.since)

    def _admitted(self, count: int) -> None:
        if self._curves is not None:
            for index in range(len(self._ledger) - count, len(self._ledger)):
                self._curves.join(self._ledger.records[index], float(self._rounds_covered()))

    def _elect(self) -> int:
        """Fill the lead unless a tried expert has it. Returns the best that can train, or -1."""
        ledger, lead = self._ledger, self._lead
        if self._curves is not None and (lead.leader < 0 or not ledger.updates.item(lead.leader)):
            lead.leader = -1
            lead.hand_over(ledger, self.ranking()[0])
        return next((index for index in self.ranking() if ledger.active.item(index)), -1)

    def _best_of(self, indices: list[int]) -> int:
        if self._curves is None or self._advise_from == "training":
            return super()._best_of(indices)
        if self._lead.leader < 0:
            self._elect()
        return self._lead.leader

    def _choose(self) -> Plan:
        ledger, front = self._ledger, self._lead.leader
        slots = min(self._budget, len(self._candidates))
        if self._curves is None and self._memory is None and not self._favoured:
            train, front = self._lowest(ledger.lcb, slots), self._lowest(ledger.ucb, 1)[0]
        else:
            if front < 0 or not (ledger.active.item(front) and ledger.updates.item(front)):
                front = self._elect()
            train = self._in_order(front, slots)[:slots]
        train.sort()
        if self._advise_from == "training" and (self._curves is None or front not in train):
            return Plan(tuple(train), min(train, key=ledger.ucb.item))
        return Plan(tuple(train), front)

    def _in_order(self, front: int, slots: int) -> list[int]:
        """Those who may get a slot, in the order in which they do."""
        ledger, bound, favoured = self._ledger, self._curves, self._favoured
        claims: dict[int, float] = {}
        for index in sorted({*self._lowest(ledger.lcb, slots), *favoured, front}):
            claims[index] = _OWED if index in ledger.owed else ledger.lcb.item(index)
        for index in sorted(ledger.owed)[:slots]:
            claims[index] = _OWED
        if bound is not None:
            # Near-ties would otherwise share the budget, and none would get far down its curve.
            claims[front] -= bound.head_start * self._lead.margin
            kept = bound.leaders(slots) or int(front in ledger.owed)
            leaders = [front, *self._lowest(ledger.ucb, kept)] if kept > 1 else [front]
            for index in list(dict.fromkeys(leaders))[:kept]:
                claims[index] = min(ledger.lcb.item(index), _LEADER)
        ordered = sorted(claims, key=claims.__getitem__)
        if self._memory is not None and self._memory.stale:
            # The leader goes first, or the first to be looked at would take over unopposed.
            stale = [index for index in self._memory.stale if ledger.active.item(index)]
            ordered = list(dict.fromkeys([*sorted(stale, key=front.__ne__), *ordered]))
        return sorted(ordered, key=lambda index: favoured.get(index, 0)) if favoured else ordered
