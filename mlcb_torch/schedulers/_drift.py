"""M-LCB for a world that changes."""

import math

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.bounds import Bound
from mlcb_torch.schedulers._memory import THRESHOLD, Memory
from mlcb_torch.schedulers.mlcb import MLCB


class Drift(MLCB):
    """`MLCB()` on recent evidence only. It carries no guarantee.

    An expert whose evidence has gone is treated as new, but keeps its weights. So it gets a
    newcomer's patience, a run of updates in which to catch up, and not merely one look.

    Args:
        memory: Evidence is dropped when it is between `memory` and twice that many rounds old.
            If None, it is 500, or 60·K/M if that is more, so that a race can be finished.
        threshold: All evidence is dropped at once when the served loss has risen by this many
            standard deviations, summed over rounds. None turns that off.
        delta: As for `MLCB`.
        bound: As for `MLCB`.
    """

    def __init__(
        self,
        *,
        memory: int | None = None,
        threshold: float | None = THRESHOLD,
        delta: float = 0.05,
        bound: Bound | None = None,
    ) -> None:
        super().__init__(delta=delta, bound=bound)
        self._memory = Memory()
        self._span = None if memory is None else whole_number("memory", memory)
        self._threshold = math.inf if threshold is None else number("threshold", threshold)
