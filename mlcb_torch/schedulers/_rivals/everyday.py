"""The rules that one would write first. Both serve the leader of the whole pool."""

import math
from dataclasses import dataclass, field

import numpy as np

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.bounds import Bound, RecentMean
from mlcb_torch.schedulers.base import BaseScheduler
from mlcb_torch.schedulers.protocol import Plan
from mlcb_torch.schedulers.state import RuleState, saved_as


@dataclass
class _Turns(RuleState):
    queue: list[int] = field(default_factory=list, metadata=saved_as("_queue"))


class RoundRobin(BaseScheduler):
    """Trains the experts in turn. One that is added joins the back of the queue.

    Args:
        bound: Its lowest UCB is the leader. `RecentMean()` unless given.
    """

    _state: _Turns
    _state_type = _Turns

    def __init__(self, *, bound: Bound | None = None) -> None:
        super().__init__(bound=RecentMean() if bound is None else bound)

    def _admitted(self, count: int) -> None:
        self._state.queue += range(len(self._ledger) - count, len(self._ledger))

    def _retired(self, index: int) -> None:
        self._state.queue = [other for other in self._state.queue if other != index]

    def _learn(self, feedback: object, served: float) -> None:
        queue, slots = self._state.queue, self._slots
        if sorted(queue[:slots]) == list(self._plan.train):  # A held plan counts as one turn.
            self._state.queue = queue[slots:] + queue[:slots]

    def _choose(self) -> Plan:
        train = tuple(sorted(self._state.queue[: self._slots]))
        return Plan(train, self._lowest(self._ledger.ucb, 1)[0])


class EpsilonGreedy(BaseScheduler):
    """Trains the lowest means, but gives each slot to a random expert with probability ε.

    Args:
        epsilon: ε at the start.
        decay: ε shrinks by the factor exp(−`decay`) each round.
        warmup: The updates that each expert gets before its mean counts.
        bound: Gives the means; its lowest UCB is the leader. `RecentMean()` unless given.
    """

    def __init__(
        self,
        *,
        epsilon: float = 0.1,
        decay: float = 0.0,
        warmup: int = 10,
        bound: Bound | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(bound=RecentMean() if bound is None else bound, seed=seed)
        self._epsilon = number("epsilon", epsilon, 0, 1, closed=True)
        self._decay = number("decay", decay, closed=True)
        self._warmup = whole_number("warmup", warmup)

    def _choose(self) -> Plan:
        ledger, slots = self._ledger, self._slots
        train = [i for i in self._lowest(ledger.updates, slots) if ledger.updates[i] < self._warmup]
        free = slots - len(train)
        random = self._rng.binomial(free, self._epsilon * math.exp(-self._decay * self._rounds))
        if greedy := free - random:
            means = np.where(ledger.updates < self._warmup, np.inf, ledger.mean)
            train += self._lowest(means, greedy)
        if random:
            shuffled = self._rng.permutation(self._candidates)[:slots].tolist()
            train += [index for index in shuffled if index not in train][:random]
        return Plan(tuple(sorted(train)), self._lowest(ledger.ucb, 1)[0])
