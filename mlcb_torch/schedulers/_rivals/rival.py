"""What the rules from the literature share: who advises, and a horizon that may be unknown."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from mlcb_torch._common.checks import whole_number
from mlcb_torch.bounds import Bound
from mlcb_torch.bounds.base import regret_or_prior
from mlcb_torch.schedulers.base import BaseScheduler
from mlcb_torch.schedulers.protocol import Plan

AdviseFrom = Literal["pool", "training"]

FIRST_HORIZON = 1024
"""The first guess at a horizon that is not given."""


class Rival(BaseScheduler):
    """As published, these rules serve an expert in training; `"pool"` serves the lowest UCB."""

    def __init__(
        self, advise_from: AdviseFrom, bound: Bound | None, delta: float = 0.05, seed: int = 0
    ) -> None:
        if advise_from not in ("pool", "training"):
            raise ValueError(f"advise_from must be 'pool' or 'training', got {advise_from!r}.")
        super().__init__(bound=bound, delta=delta, seed=seed)
        self._advise_from = advise_from

    def _planned(self, train: Sequence[int], played: int) -> Plan:
        if self._advise_from == "pool":
            played = self._lowest(self._ledger.ucb, 1)[0]
        return Plan(tuple(sorted(train)), played)

    def _regret(self, index: int) -> float:
        """The expert's U(n) after its latest update."""
        return regret_or_prior(self._ledger.regrets[index], self._ledger.updates.item(index))

    def _joined(self, losses: np.ndarray, count: int) -> np.ndarray:
        """Summed `losses` with `count` newcomers, who start level with the best."""
        known = losses[self._ledger.active[: len(losses)]]
        return np.append(losses, np.full(count, known.min() if len(known) else 0.0))


def checked_horizon(horizon: int | None) -> int | None:
    return None if horizon is None else whole_number("horizon", horizon, 0)


def doubled_past(horizon: int | None, rounds: int) -> int:
    """The horizon, at least 2, doubled until it lies beyond the `rounds` already played."""
    first = FIRST_HORIZON if horizon is None else max(horizon, 2)
    return first << (rounds // first).bit_length()
