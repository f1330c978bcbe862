"""Which rank holds an expert at first, and when moving one to another rank pays."""

from collections import Counter, deque
from collections.abc import Collection, Mapping, Sequence

_WINDOW, _LOOK_EVERY = 24, 8
"""The rounds by which a move is judged, and how often."""
_STEPS_A_MOVE = 5
"""A move must have saved this many of the expert's own steps over the window. It costs about 3."""


def first_rank(position: int, ranks: int) -> int:
    """A rank for the expert at `position`: the sum of its digits in base `ranks`.

    It is as even as dealing in turn, which in a grid would put every expert with the winning
    learning rate on one rank.
    """
    total = 0
    while ranks > 1 and position:
        position, digit = divmod(position, ranks)
        total += digit
    return total % ranks


class Balancer:
    """A round lasts as long as its busiest rank, so those who train together should live apart.

    It sees only what every rank sees, and so all ranks reach the same decisions.
    """

    def __init__(self, ranks: int) -> None:
        self._ranks = ranks
        self._recent: deque[tuple[str, ...]] = deque(maxlen=_WINDOW)
        self._rounds = 0

    def next_move(
        self,
        trained: Sequence[str],
        owners: Mapping[str, int],
        costs: Mapping[str, float],
        fixed: Collection[str],
    ) -> tuple[str, int] | None:
        """Note a round. Now and then, name an expert and the rank that it should move to."""
        self._recent.append(tuple(trained))
        self._rounds += 1
        if self._rounds % _LOOK_EVERY:
            return None
        rounds = Counter(tuple(n for n in names if n in owners) for names in self._recent)
        held = Counter(owners.values())
        # No rank may gather much more than its share of the pool, as that is what fits there.
        most_held = -(-len(owners) // self._ranks) + max(len(trained) // 2, 1)
        now = self._duration(rounds, owners, costs)
        best, best_gain = None, 0.0
        for name in sorted({name for names in rounds for name in names} - set(fixed)):
            for rank in range(self._ranks):
                if rank != owners[name] and held[rank] < most_held:
                    then = self._duration(rounds, {**owners, name: rank}, costs)
                    if (gain := now - then - _STEPS_A_MOVE * costs[name]) > best_gain:
                        best, best_gain = (name, rank), gain
        return best

    def _duration(
        self,
        rounds: Mapping[tuple[str, ...], int],
        owners: Mapping[str, int],
        costs: Mapping[str, float],
    ) -> float:
        total = 0.0
        for names, count in rounds.items():
            loads = [0.0] * self._ranks
            for name in names:
                loads[owners[name]] += costs[name]
            total += count * max(loads)
        return total
