"""The bandit with additional observations, which takes the experts' losses to be fixed."""

import math

import numpy as np

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import Bound
from mlcb_torch.schedulers._rivals.rival import AdviseFrom, Rival
from mlcb_torch.schedulers.protocol import Plan


class KLUCBAO(Rival):
    """A reconstruction of KL-UCB-AO (Yun, Proutiere, Ahn, Shin and Yi, 2018), with no guarantee.

    An expert's index is the lowest loss q with n·kl(mean, q) ≤ ln t + 3·ln ln t, where kl is the
    divergence of two coins. The leader has the lowest mean, and its challengers are the experts
    whose index is below that mean. The leader advises, and trains along with the M − 1 challengers
    of the highest means. If there are more challengers, then on the toss of a coin the remaining
    one of the lowest index takes the leader's place. Slots that are left go to the lowest indices.

    Args:
        scale: Multiplies the right-hand side.
        advise_from: `"training"`, or `"pool"` to serve the lowest UCB of all.
        bound: Gives the means and the leaderboard's intervals.
        seed: For the coin.
    """

    def __init__(
        self,
        *,
        scale: float = 1.0,
        advise_from: AdviseFrom = "training",
        bound: Bound | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(advise_from, bound, seed=seed)
        self._scale = number("scale", scale, closed=True)

    @property
    def bounded(self) -> bool:
        return True

    def _choose(self) -> Plan:
        ledger, slots = self._ledger, self._slots
        tried = ledger.updates > 0
        means = np.where(tried, ledger.mean.clip(0, 1), 1.0)
        log_rounds = math.log(self._rounds + 1)
        level = self._scale * (log_rounds + 3 * math.log(max(1, log_rounds)))
        indices = lowest_plausible(means, level / np.maximum(ledger.updates, 1))
        by_index = self._lowest(np.where(tried, indices, -np.inf), len(self._candidates))
        if not tried[by_index[0]]:
            return self._planned(by_index[:slots], min(by_index[:slots], key=means.item))

        played = self._lowest(means, 1)[0]
        others = [index for index in by_index if index != played]
        challengers = [index for index in others if indices.item(index) < means.item(played)]
        if len(challengers) < slots:
            return self._planned([played, *others[: slots - 1]], played)
        observed = sorted(challengers, key=lambda index: (-means.item(index), index))[: slots - 1]
        if self._rng.random() < 0.5:
            played = next(index for index in challengers if index not in observed)
        return self._planned([played, *observed], played)


def lowest_plausible(means: np.ndarray, divergences: np.ndarray) -> np.ndarray:
    """The lowest q with kl(mean, q) ≤ divergence, for each mean."""
    # kl is convex and falling in ln q, so Newton's steps from below rise to the root.
    p = means.clip(1e-9, 1 - 1e-9)
    log_p = np.log(p)
    allowed = divergences - p * log_p - (1 - p) * np.log1p(-p)
    log_q = -allowed / p
    for _ in range(30):
        q = np.exp(log_q)
        step = (-p * log_q - (1 - p) * np.log1p(-q) - allowed) * (1 - q) / np.maximum(p - q, 1e-12)
        log_q = np.minimum(log_q + step.clip(min=0), log_p)  # Rounding may overshoot.
        if (step * q).max() < 1e-9:
            break
    return np.minimum(np.exp(log_q), means)
