"""Who leads under the default rule, and whose advice is scored to challenge it."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from mlcb_torch.bounds import _curve, _duel
from mlcb_torch.bounds._curve import Curve
from mlcb_torch.schedulers.ledger import Ledger

_CONTENDERS_PER_SLOT = 0.25
"""A round. A forward pass costs under a third of an update, so this adds less than a tenth."""


@dataclass
class Lead:
    leader: int = -1
    contender: int = -1
    allowance: float = 0.0
    """A contender is scored whenever this reaches 1."""
    unshared: float = 1.0
    """The part of two experts' noise which is left in their difference."""

    def is_spoiled(self, curves: Mapping[int, Curve], scores: Mapping[int, float]) -> bool:
        """Whether the batch is the same outlier for all, as one with a mistyped target is."""
        if len(scores) < 2 or self.leader not in scores:
            return False
        excess = scores[self.leader] - curves[self.leader]["level"]
        return abs(excess) > _curve.limit(curves[self.leader]) and all(
            abs(score - curves[index]["level"] - excess) < abs(excess) / 10
            for index, score in scores.items()
        )

    def pair(self, curves: Mapping[int, Curve], scores: Mapping[int, float], drifts: bool) -> None:
        leader = curves[self.leader]
        for index, score in scores.items():
            rival = curves[index]
            if rival is not leader and rival["updates"] > 1 and leader["updates"]:
                difference = min(max(score - scores[self.leader], -_curve.HUGE), _curve.HUGE)
                self.unshared = _duel.pair(rival, leader, difference, self.unshared, drifts)

    def review(
        self, ledger: Ledger, seen: Iterable[int], able: Collection[int], margin: float
    ) -> int:
        """Choose the contender among those `seen`, and return who of the `able` should lead."""
        curves, best, lowest = ledger.records, self.leader, ledger.mean.item(self.leader)
        contender, self.contender = self.contender, -1
        for index in (contender, *seen):
            if index < 0 or index == self.leader:
                continue
            rival = curves[index]
            doubt = 2 * math.sqrt(rival["noise"] * rival["level_variance"])
            hope = ledger.mean.item(index) - doubt - margin / math.sqrt(4 + 4 * rival["pairs"])
            if hope < lowest:
                self.contender, lowest = index, hope
            # A low UCB is not enough for one that has lost on the batches that both saw.
            if (
                index in able
                and rival["gap"] <= 0
                and ledger.ucb.item(index) < ledger.ucb.item(best)
            ):
                best = index
        return best

    def spend(self, slots: int, weight: float) -> None:
        """End a round. `weight` is the size of the contender over the leader's."""
        left = self.allowance - (self.allowance >= 1)
        self.allowance = min(left + _CONTENDERS_PER_SLOT * slots / max(weight, 1.0), 1.5)

    def hand_over(self, ledger: Ledger, leader: int) -> None:
        """Restate all duels as ones with the new `leader`."""
        curves, old, self.leader, self.contender = ledger.records, self.leader, leader, -1
        if leader < 0:
            return
        for index, rival in curves.items():
            if index != leader and rival["pairs"]:
                _duel.rebase(rival, curves[leader])
                ledger.refresh(index)
        if old in curves:
            _duel.depose(curves[old], curves[leader])
            ledger.refresh(old)
        _duel.clear(curves[leader])
        ledger.refresh(leader)
