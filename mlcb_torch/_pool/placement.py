"""Which rank holds an expert at first, and when moving one to another rank pays."""

from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from statistics import median

_SECONDS_A_MOVE, _BYTES_A_SECOND = 0.008, 2e8
"""What a move is expected to take, by the size of the weights alone, until one has been timed."""
_MARGIN, _LEAST_STEPS = 1.5, 3.0
"""A move must have saved so many times its cost, and so many of the expert's steps."""
_DISCOUNT = 0.3
"""The share of a step that is taken off each gain, so that chance alone does not add up to one."""
_TIMINGS_KEPT = 5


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

    An expert moves once the waiting that its move would have spared exceeds the move's cost. Steps
    are timed, since no count of weights tells their cost for a sparse table, an adapter or a GPU.
    All ranks must be given the same numbers, and then reach the same decisions.
    """

    def __init__(self, ranks: int) -> None:
        self._ranks = ranks
        self.weight_bytes: dict[str, int] = {}
        """Must have each expert that trains."""
        self._timings: dict[str, deque[float]] = {}
        self._slowness: deque[float] = deque([1.0], maxlen=_TIMINGS_KEPT)
        """How many times longer than expected the last moves took."""
        self._gains: defaultdict[tuple[str, int], float] = defaultdict(float)
        """For an expert and a rank, a CUSUM of the seconds that living there would have saved."""

    def next_move(
        self,
        trained: Sequence[str],
        owners: Mapping[str, int],
        seconds: Sequence[float],
        fixed: Collection[str],
    ) -> tuple[str, int] | None:
        """Note a round, with each rank's `seconds` of training. Name a move if one is due."""
        costs = self._step_costs(trained, owners, seconds)
        loads = [0.0] * self._ranks
        for name, cost in costs.items():
            loads[owners[name]] += cost
        due = []
        for name, cost in costs.items():
            needed = max(_MARGIN * self._move_cost(name), _LEAST_STEPS * cost)
            for rank in range(self._ranks):
                if rank != owners[name] and name not in fixed:
                    gain = _saving(loads, cost, owners[name], rank) - _DISCOUNT * cost
                    total = self._gains[name, rank] = max(self._gains[name, rank] + gain, 0.0)
                    if total > needed:
                        due.append((needed - total, name, rank))
        if not due:
            return None
        # No rank may gather much more than its share of the pool, as that is what fits there.
        held, room = Counter(owners.values()), -(-len(owners) // self._ranks)
        room += max(len(trained) // 2, 1)
        return next(((name, rank) for _, name, rank in sorted(due) if held[rank] < room), None)

    def note_move(self, name: str, seconds: float) -> None:
        self._slowness.append(seconds / self._expected_move(name))
        self._gains.clear()

    def forget(self, name: str) -> None:
        self.weight_bytes.pop(name, None)
        self._timings.pop(name, None)
        self._gains.clear()

    def _move_cost(self, name: str) -> float:
        return median(self._slowness) * self._expected_move(name)

    def _expected_move(self, name: str) -> float:
        return _SECONDS_A_MOVE + self.weight_bytes[name] / _BYTES_A_SECOND

    def _step_costs(
        self, trained: Sequence[str], owners: Mapping[str, int], seconds: Sequence[float]
    ) -> dict[str, float]:
        """Experts step together, so a rank's time is split in the proportions known so far."""
        timings = self._timings
        costs = {name: median(timings[name]) for name in trained if timings.get(name)}
        usual = median(costs.values()) if costs else 1.0
        for rank, taken in enumerate(seconds):
            shares = {name: costs.get(name, usual) for name in trained if owners[name] == rank}
            # A first step also allocates and compiles, so it says little of the later ones.
            is_telling = taken > 0 and all(name in timings for name in shares)
            for name, share in shares.items():
                timed = timings.setdefault(name, deque(maxlen=_TIMINGS_KEPT))
                if is_telling:
                    timed.append(taken * share / sum(shares.values()))
        return {name: costs.get(name, usual) for name in trained} if costs else {}


def _saving(loads: list[float], cost: float, source: int, target: int) -> float:
    moved = list(loads)
    moved[source] -= cost
    moved[target] += cost
    return max(loads) - max(moved)
