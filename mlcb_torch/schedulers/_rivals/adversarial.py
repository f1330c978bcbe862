"""Rules that observe M experts a round and assume nothing about their losses."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import Bound, Feedback
from mlcb_torch.schedulers._rivals.rival import AdviseFrom, Rival
from mlcb_torch.schedulers._rivals.sampling import draw, softmin
from mlcb_torch.schedulers.protocol import Plan
from mlcb_torch.schedulers.state import RuleState, no_floats, saved_as


@dataclass
class _Estimates(RuleState):
    losses: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_losses"))
    """Unbiased estimates of the experts' summed losses."""
    chances: dict[int, float] = field(default_factory=dict, metadata=saved_as("_chances"))
    """How likely each of the planned experts was to be planned."""


@dataclass
class _GroupEstimates(_Estimates):
    group_losses: np.ndarray = field(default_factory=no_floats, metadata=saved_as("_group_losses"))


def _loss(feedback: Mapping[int, Feedback], index: int, served: float) -> float:
    """One that sat the batch out is charged what was served, or sitting out would pay."""
    return feedback[index].mean if index in feedback else served


class _ImportanceWeighted(Rival):
    _state: _Estimates
    _state_type = _Estimates

    def __init__(
        self,
        *,
        rate: float = 1.0,
        advise_from: AdviseFrom = "training",
        bound: Bound | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(advise_from, bound, seed=seed)
        self._rate = number("rate", rate)

    def _admitted(self, count: int) -> None:
        self._state.losses = self._joined(self._state.losses, count)

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        for index, chance in self._state.chances.items():
            self._state.losses[index] += _loss(feedback, index, served) / chance


class LimitedAdvice(_ImportanceWeighted):
    """Prediction with limited advice (Seldin, Bartlett, Crammer and Abbasi-Yadkori, 2014).

    The advisor is drawn by exponential weights and trains with M − 1 others, drawn uniformly.

    Args:
        rate: Multiplies the learning rate √(M·ln K/(tK)).
        advise_from: `"training"` as published, or `"pool"` to serve the lowest UCB.
        bound: Gives the leaderboard's intervals.
    """

    def _choose(self) -> Plan:
        among, slots = self._candidates, self._slots
        size = len(among)
        rate = self._rate * math.sqrt(slots * math.log(size) / ((self._rounds + 1) * size))
        shares = softmin(self._state.losses[among], rate)
        drawn, by_luck = [draw(shares, self._rng)], 0.0
        if slots > 1:
            others = self._rng.permutation(size - 1)[: slots - 1].tolist()
            drawn += [other + (other >= drawn[0]) for other in others]
            by_luck = (slots - 1) / (size - 1)
        self._state.chances = {
            among.item(i): by_luck + (1 - by_luck) * shares.item(i) for i in drawn
        }
        return self._planned(list(self._state.chances), among.item(drawn[0]))


class HInf(_ImportanceWeighted):
    """A reconstruction of H-INF (Yun, Proutiere, Ahn, Shin and Yi, 2018), not the published code.

    The experts are dealt into M groups. In each, Tsallis-INF nominates one to train; Hedge over the
    groups picks the nominee that advises. The groups are dealt again when the pool changes.

    Args:
        rate: Multiplies both layers' learning rates.
        advise_from: `"training"` to serve Hedge's pick, or `"pool"` to serve the lowest UCB.
        bound: Gives the leaderboard's intervals.
    """

    _state: _GroupEstimates
    _state_type = _GroupEstimates

    def _admitted(self, count: int) -> None:
        super()._admitted(count)
        self._state.group_losses = np.zeros(self._slots)

    def _retired(self, index: int) -> None:
        self._state.group_losses = np.zeros(self._slots)

    def _learn(self, feedback: Mapping[int, Feedback], served: float) -> None:
        super()._learn(feedback, served)
        self._state.group_losses += [_loss(feedback, i, served) for i in self._state.chances]

    def _choose(self) -> Plan:
        state = self._state
        among, groups = self._candidates, self._slots
        rate = self._rate / math.sqrt(self._rounds + 1)
        # One column per group; the gaps in the last row can never be drawn.
        losses = np.full((math.ceil(len(among) / groups), groups), np.inf)
        losses.flat[: len(among)] = state.losses[among]
        shares = tsallis_shares(losses * rate)
        ends = shares.cumsum(0)
        rows = (ends < (1 - self._rng.random(groups)) * ends[-1]).sum(0).tolist()
        state.chances = {
            among.item(row * groups + group): shares.item(row, group)
            for group, row in enumerate(rows)
        }
        nominees, group = list(state.chances), 0
        if groups > 1:
            hedge = softmin(state.group_losses, 2 * rate * math.sqrt(math.log(groups)))
            group = draw(hedge, self._rng)
        return self._planned(nominees, nominees[group])


def tsallis_shares(losses: np.ndarray) -> np.ndarray:
    """1/(loss − x)², with the x for each column that makes it sum to 1."""
    distances = losses - losses.min(0) + 1
    while True:
        roots = 1 / distances
        shares = roots * roots
        total = shares.sum(0)
        if total.max() < 1 + 1e-6:
            return shares / total
        # Newton's method on total^(−1/2). That is concave, so it cannot overshoot.
        distances += total * (np.sqrt(total) - 1) / (shares * roots).sum(0)
