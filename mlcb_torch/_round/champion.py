"""The sequential test that keeps a champion in charge until another is shown to be better.

It is a test by betting. One unit of wealth is paid in over all time, and staked on the challenger
of the moment in each batch. Where no challenger is better every bet is fair at best, so by Ville's
inequality the wealth ever reaches 1/α with a chance of at most α, whoever comes and goes.
docs/guides/served.md states the test and what it assumes.
"""

from mlcb_torch._storage.selector_state import ChampionState
from mlcb_torch.bounds import Feedback

_ALPHA = 0.05
_SHARES = (1 / 2, 1 / 6, 1 / 18, 1 / 54)
"""Of its wealth, what each of four bettors loses on a batch as bad as the worst one lately."""
_TAIL = 0.25
"""After n bets, the share n ** -_TAIL has yet to be paid in. It lets a late challenger win."""
_FIRST_BATCHES, _FIRST_EXAMPLES = 10, 500
"""So many are only watched, to learn how much can be lost on one batch."""
_LONGEST_PERIOD = 1000


class Champion:
    def __init__(self, name: str) -> None:
        self.name = name
        self._batches = self._examples = self._bets = self._period_end = 0
        self._wealth = [0.0] * len(_SHARES)
        self._stakes = [0.0, 0.0]
        """The worst loss on one batch in the last period and in this one. Periods double in length,
        so that a challenger's clumsy start is forgotten and a rare blunder is not."""

    def is_beaten(self, own: Feedback, challenger: Feedback) -> bool:
        """Take both scores on one batch. True once the challenger is shown to be better."""
        gain = (own.mean - challenger.mean) * own.examples
        if self._period_end and (stake := max(self._stakes)) > 0:
            self._bet(min(gain / stake, 1.0))  # Capping a gain only makes the test stricter.
        # Where it has never lost, the size of its wins must tell the scale.
        self._stakes[1] = max(self._stakes[1], -gain, gain / 8)
        self._batches, self._examples = self._batches + 1, self._examples + own.examples
        has_watched = self._batches >= _FIRST_BATCHES and self._examples >= _FIRST_EXAMPLES
        if has_watched and self._batches >= self._period_end:
            self._period_end = self._batches + min(self._batches, _LONGEST_PERIOD)
            self._stakes = [self._stakes[1], 0.0]
        return sum(self._wealth) >= len(_SHARES) / _ALPHA

    def state_dict(self) -> ChampionState:
        return ChampionState(
            name=self.name,
            batches=self._batches,
            examples=self._examples,
            bets=self._bets,
            wealth=list(self._wealth),
            period_end=self._period_end,
            stakes=list(self._stakes),
        )

    @classmethod
    def from_state(cls, state: ChampionState) -> "Champion":
        champion = cls(state["name"])
        champion._batches, champion._examples = state["batches"], state["examples"]
        champion._bets, champion._period_end = state["bets"], state["period_end"]
        champion._wealth, champion._stakes = list(state["wealth"]), list(state["stakes"])
        return champion

    def _bet(self, gain: float) -> None:
        self._bets += 1
        paid_in = self._bets**-_TAIL - (self._bets + 1) ** -_TAIL
        self._wealth = [
            (wealth + paid_in) * max(1 + share * gain, 0.0)
            for wealth, share in zip(self._wealth, _SHARES, strict=True)
        ]
