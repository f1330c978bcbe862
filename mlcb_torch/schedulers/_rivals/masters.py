"""Bandit masters over smoothed learners (Pacchiano et al., 2020).

The published wrapper spends a second round replaying one of the expert's past policies, drawn
uniformly, and reports that loss plus U(n)/n. Here every round trains, so the mean of the expert's
past scores stands in for the replay: it estimates the same quantity.

Both masters are published for M = 1. With a larger budget, M distinct experts are drawn with
chances that follow the master's distribution, and each report is weighted by its expert's chance.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import Bound, Feedback
from mlcb_torch.schedulers._rivals.rival import AdviseFrom, Rival, checked_horizon, doubled_past
from mlcb_torch.schedulers._rivals.sampling import draw, draw_distinct, inclusion_chances, softmin
from mlcb_torch.schedulers.protocol import Plan
from mlcb_torch.schedulers.state import RuleState, no_floats, saved_as


@dataclass
class _Draws(RuleState):
    chances: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_chances"))
    """How likely each candidate was to be planned."""


@dataclass
class _Barrier(_Draws):
    weights: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_weights"))
    """The paper's p. Like the next two, it is by position among the candidates."""
    boosts: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_boosts"))
    """What each learning rate has been multiplied by."""
    alarms: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_alarms"))
    """The share 1/ρ under which a learning rate is raised again."""


@dataclass
class _Gains(_Draws):
    losses: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_losses"))
    """The paper's summed gains G, negated."""


class _Master(Rival):
    _state: _Draws

    def __init__(
        self,
        horizon: int | None,
        rate: float,
        smoothing: bool,
        regret_scale: float,
        advise_from: AdviseFrom,
        bound: Bound | None,
        delta: float,
        seed: int,
    ) -> None:
        if not isinstance(smoothing, bool):
            raise ValueError(f"smoothing must be True or False, got {smoothing!r}.")
        super().__init__(advise_from, bound, delta, seed)
        self._first_horizon = checked_horizon(horizon)
        self._rate = number("rate", rate)
        self._smoothing = smoothing
        self._regret_scale = number("regret_scale", regret_scale, closed=True)

    @abstractmethod
    def _shares(self) -> np.ndarray:
        """The master's distribution over the candidates. None of it is zero."""

    @abstractmethod
    def _reweigh(self, reports: Mapping[int, float]) -> None:
        """Take in losses in [0, 1], by position among the candidates."""

    @property
    def _horizon(self) -> int:
        return doubled_past(self._first_horizon, max(self._rounds - 1, 0))

    def _choose(self) -> Plan:
        among, shares = self._candidates, self._shares()
        self._state.chances = inclusion_chances(shares, self._slots)
        if self._slots == 1:
            played = among.item(draw(shares, self._rng))
            return self._planned([played], played)
        drawn = draw_distinct(self._state.chances, self._slots, self._rng)
        train = among[drawn].tolist()
        return self._planned(
            train, train[draw(shares[drawn] / self._state.chances[drawn], self._rng)]
        )

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        position = self._candidates.searchsorted
        self._reweigh({int(position(i)): self._report(i, feedback[i]) for i in feedback})

    def _report(self, index: int, feedback: Feedback) -> float:
        if not self._smoothing:
            return min(max(feedback.mean, 0.0), 1.0)
        replayed = min(max(self._ledger.mean.item(index), 0.0), 1.0)
        regret = self._regret_scale * self._regret(index) / self._ledger.updates.item(index)
        return (replayed + min(1.0, regret)) / 2


class Corral(_Master):
    """CORRAL (Agarwal, Luo, Neyshabur and Schapire, 2017): log-barrier mirror descent.

    Args:
        horizon: The run's length T in rounds. It doubles when it is passed, from 1,024 if None.
        rate: Multiplies the first learning rate √(K/T).
        smoothing: Report (mean + min(1, U(n)/n))/2 to the master instead of the raw loss.
        regret_scale: Multiplies the expert's U(n), which is √n unless it states one.
        advise_from: `"training"` as published, or `"pool"` to serve the lowest UCB.
        bound: Gives the means and the leaderboard's intervals.
    """

    _state: _Barrier
    _state_type = _Barrier

    def __init__(
        self,
        *,
        horizon: int | None = None,
        rate: float = 1.0,
        smoothing: bool = True,
        regret_scale: float = 1.0,
        advise_from: AdviseFrom = "training",
        bound: Bound | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(horizon, rate, smoothing, regret_scale, advise_from, bound, 0.05, seed)

    def _admitted(self, count: int) -> None:
        state = self._state
        even = 1 / len(self._candidates)
        state.weights = np.append(state.weights * (1 - count * even), np.full(count, even))
        state.boosts = np.append(state.boosts, np.ones(count))
        state.alarms = np.append(state.alarms, np.full(count, even / 2))

    def _retired(self, index: int) -> None:
        state = self._state
        if len(state.weights) > len(self._candidates):
            position = self._candidates.searchsorted(index)
            state.weights, state.boosts, state.alarms = (
                np.delete(values, position)
                for values in (state.weights, state.boosts, state.alarms)
            )
            state.weights /= state.weights.sum()

    def _shares(self) -> np.ndarray:
        mixed = 1 / self._horizon
        return self._state.weights * (1 - mixed) + mixed / len(self._state.weights)

    def _reweigh(self, reports: Mapping[int, float]) -> None:
        state = self._state
        size, horizon = len(state.weights), self._horizon
        losses = np.zeros(size)
        for position, report in reports.items():
            losses[position] = report / state.chances.item(position)
        rates = state.boosts * (self._rate * math.sqrt(size / horizon))
        state.weights = log_barrier_step(state.weights, losses, rates)
        shares = self._shares()
        if (starved := shares < state.alarms).any():
            state.alarms[starved] = shares[starved] / 2
            state.boosts[starved] *= math.exp(1 / math.log(horizon))


def log_barrier_step(weights: np.ndarray, losses: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """1/(1/p + η·(loss − λ)), with the λ that makes it sum to 1."""
    inverse, pull = 1 / weights + rates * losses, rates * weights * weights
    # At either guess the sum is at least 1. From that side, Newton's method on the sum's
    # reciprocal, which is concave, cannot overshoot.
    level = min(pull.dot(losses) / pull.sum(), ((inverse - 1) / rates).min())
    for _ in range(50):
        moved = 1 / (inverse - rates * level)
        if (total := moved.sum()) < 1 + 1e-9:
            break
        level -= total * (total - 1) / rates.dot(moved * moved)
    return moved / total


class Exp3P(_Master):
    """EXP3.P (Auer, Cesa-Bianchi, Freund and Schapire, 2002): optimistic exponential weights.

    Args:
        horizon: The run's length T in rounds. It doubles when it is passed, from 1,024 if None.
        rate: Multiplies the learning rate 0.95·√(ln K/(TK)).
        exploration: Multiplies the uniform share γ and the optimism β.
        smoothing: Report (mean + min(1, U(n)/n))/2 to the master instead of the raw loss, and
            raise γ to what experts that learn need.
        regret_scale: Multiplies the expert's U(n), which is √n unless it states one.
        delta: The δ in β and in U.
        advise_from: `"training"` as published, or `"pool"` to serve the lowest UCB.
        bound: Gives the means and the leaderboard's intervals.
    """

    _state: _Gains
    _state_type = _Gains

    def __init__(
        self,
        *,
        horizon: int | None = None,
        rate: float = 1.0,
        exploration: float = 1.0,
        smoothing: bool = True,
        regret_scale: float = 1.0,
        delta: float = 0.05,
        advise_from: AdviseFrom = "training",
        bound: Bound | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(horizon, rate, smoothing, regret_scale, advise_from, bound, delta, seed)
        self._exploration = number("exploration", exploration)

    def _admitted(self, count: int) -> None:
        self._state.losses = self._joined(self._state.losses, count)

    def _shares(self) -> np.ndarray:
        size, horizon = len(self._candidates), self._horizon
        unit = math.sqrt(math.log(max(size, 2)) / (horizon * size))
        mixed = 1.05 * size * unit
        if self._smoothing:
            mixed = max(mixed, size * (self._regret_scale / (size * math.sqrt(horizon))) ** (2 / 3))
        mixed = min(1.0, self._exploration * mixed)
        weights = softmin(self._state.losses[self._candidates], self._rate * 0.95 * unit)
        return weights * (1 - mixed) + mixed / size

    def _reweigh(self, reports: Mapping[int, float]) -> None:
        size = len(self._candidates)
        optimism = math.sqrt(math.log(size / self._ledger.delta) / (self._horizon * size))
        gains = np.full(size, self._exploration * optimism)
        for position, report in reports.items():
            gains[position] += 1 - report
        self._state.losses[self._candidates] -= gains / self._state.chances
