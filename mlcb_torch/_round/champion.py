"""The sequential test that keeps a champion in charge until another is shown to be better.

It is a test by betting. One unit of wealth is paid in over all time, and staked on the challenger
of the moment in each batch. Where no challenger is better every bet is fair at best, so by Ville's
inequality the wealth ever reaches 1/α with a chance of at most α, whoever comes and goes.
docs/guides/served.md states the test and what it assumes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mlcb_torch.bounds import Feedback

_ALPHA = 0.05
_SHARES = (1 / 2, 1 / 6, 1 / 18, 1 / 54)
"""Of its wealth, what each of four bettors loses on a batch as bad as the worst one lately."""
_TAIL = 0.25
"""After n bets, the share n ** -_TAIL has yet to be paid in. It lets a late challenger win."""
_FIRST_BATCHES, _FIRST_EXAMPLES = 10, 500
"""So many are only watched, to learn how much can be lost on one batch."""
_LONGEST_PERIOD = 1000


@dataclass(slots=True)
class Champion:
    name: str
    batches: int = 0
    examples: int = 0
    bets: int = 0
    wealth: Sequence[float] = (0.0,) * len(_SHARES)
    period_end: int = 0
    stakes: Sequence[float] = (0.0, 0.0)
    """The worst loss on one batch in the last period and in this one. Periods double in length, so
    that a challenger's clumsy start is forgotten and a rare blunder is not."""

    def is_beaten(self, own: Feedback, challenger: Feedback) -> bool:
        """Take both scores on one batch. True once the challenger is shown to be better."""
        gain = (own.mean - challenger.mean) * own.examples
        if self.period_end and (stake := max(self.stakes)) > 0:
            self._bet(min(gain / stake, 1.0))  # Capping a gain only makes the test stricter.
        # Where it has never lost, the size of its wins must tell the scale.
        self.stakes = self.stakes[0], max(self.stakes[1], -gain, gain / 8)
        self.batches, self.examples = self.batches + 1, self.examples + own.examples
        has_watched = self.batches >= _FIRST_BATCHES and self.examples >= _FIRST_EXAMPLES
        if has_watched and self.batches >= self.period_end:
            self.period_end = self.batches + min(self.batches, _LONGEST_PERIOD)
            self.stakes = self.stakes[1], 0.0
        return sum(self.wealth) >= len(_SHARES) / _ALPHA

    def _bet(self, gain: float) -> None:
        self.bets += 1
        paid_in = self.bets**-_TAIL - (self.bets + 1) ** -_TAIL
        self.wealth = [
            (wealth + paid_in) * max(1 + share * gain, 0.0)
            for wealth, share in zip(self.wealth, _SHARES, strict=True)
        ]
