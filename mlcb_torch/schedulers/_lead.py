"""The default rule's round: it updates the curves, and decides who leads and who challenges."""

from collections.abc import Mapping
from dataclasses import dataclass

from mlcb_torch.bounds import CurveForecast, Feedback, _curve, _duel
from mlcb_torch.bounds._prior import SPAN
from mlcb_torch.bounds._race import Race
from mlcb_torch.schedulers.ledger import Ledger


@dataclass
class Lead:
    leader: int = -1
    margin: float = 0.0
    """How far under the leader's loss a curve might yet get."""
    contender: int = -1
    allowance: float = 0.0
    """The contender's advice is scored whenever this reaches 1."""
    unshared: float = 1.0
    """The part of two experts' noise which is left in their difference."""

    def take_in(
        self,
        ledger: Ledger,
        bound: CurveForecast,
        feedback: Mapping[int, Feedback],
        advice: Mapping[int, float],
    ) -> dict[int, float]:
        """Update the curves of those who trained. Returns the scores that tell experts apart."""
        curves, leader, scores = ledger.records, ledger.records[self.leader], dict(advice)
        for index, own in feedback.items():
            if index in advice:
                _curve.compare_advice(curves[index], own.mean, advice[index], own.examples)
            else:
                scores[index] = own.mean + curves[index]["credit"]
        is_known = self.leader in scores and leader["updates"] > 1
        shock = scores[self.leader] - leader["level"] - leader["credit"] if is_known else 0.0
        # The same outlier for all, such as a mistyped target, says nothing about any of them.
        is_spoiled = abs(shock) > leader["limit"] and len(scores) > 1
        if is_spoiled:
            excesses = [score - curves[index]["level"] for index, score in scores.items()]
            is_spoiled = max(excesses) - min(excesses) < abs(shock) / SPAN
        # What made the batch hard for the leader is taken off its rivals' scores.
        shared = (1 - self.unshared) * min(max(shock, -leader["limit"]), leader["limit"])
        for index, own in feedback.items():
            ledger.updates[index] += 1
            ledger.regrets[index] = own.regret
            if index != self.leader:
                own = Feedback(own.examples, own.mean - shared, own.variance, own.regret)
            bound.update(curves[index], own, ledger.delta, is_shared=is_spoiled)
        return {self.leader: scores[self.leader]} if is_spoiled else scores

    def review(
        self,
        ledger: Ledger,
        bound: CurveForecast,
        race: Race,
        seen: Mapping[int, float],
        scores: Mapping[int, float],
    ) -> int:
        """Bring those `seen`, each with its relative size, up to date. Returns who should lead."""
        curves, leader, best = ledger.records, ledger.records[self.leader], self.leader
        placed = zip(map(curves.__getitem__, seen), seen.values(), strict=True)
        self.margin = bound.place(placed, race)
        if best in seen:
            ledger.refresh(best)
        self.contender, lowest_hope = -1, ledger.mean.item(best)
        is_paired = best in scores and leader["life"] > 2
        for index in seen:
            if (rival := curves[index]) is leader:
                continue
            if is_paired and index in scores and rival["updates"] > 1:
                difference = scores[index] - scores[self.leader]
                self.unshared = _duel.pair(rival, leader, difference, self.unshared)
            doubt = _duel.reconcile(rival, leader, bound.prior, self.margin, race.drifts)
            if race.drifts and index in scores:
                _duel.outdate(rival, scores[index])
            ledger.refresh(index)
            if (hope := ledger.mean.item(index) - doubt) < lowest_hope:
                self.contender, lowest_hope = index, hope
            # A low UCB is not enough. It must be ahead on the pairs, and not on old evidence alone.
            is_able = rival["gap"] <= 0 and (index in scores or not (is_paired or race.drifts))
            if is_able and ledger.ucb.item(index) < ledger.ucb.item(best):
                best = index
        return best

    def hand_over(self, ledger: Ledger, leader: int) -> None:
        """Restate all duels as ones with the new `leader`."""
        curves, old, self.leader, self.contender = ledger.records, self.leader, leader, -1
        for index, rival in curves.items():
            if index != leader and rival["pairs"]:
                _duel.rebase(rival, curves[leader])
                ledger.refresh(index)
        if old in curves:
            _duel.depose(curves[old], curves[leader])
            ledger.refresh(old)
        _duel.clear(curves[leader])
        ledger.refresh(leader)
