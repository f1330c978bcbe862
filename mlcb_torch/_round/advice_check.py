"""Notices when an expert's advice is clearly worse than the scores that it is ranked by.

An expert is ranked by its training pass, but what users get is its average in eval mode. The two
are compared on the same batches: for nothing whenever the advisor trains, and otherwise by one
more forward pass now and then. docs/guides/served.md states the test.
"""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import cast

from mlcb_torch._storage.selector_state import GapState
from mlcb_torch.bounds import Feedback

log = logging.getLogger("mlcb_torch")

_FIRST_CHECK, _MOST_BETWEEN_CHECKS = 8, 100
_SHARE_OF_LOSS, _SHARE_OF_FIRST_LOSS = 0.06, 0.025
_DEVIATIONS = 3.0


@dataclass(slots=True)
class _Gap:
    updates: int = 0
    first: float = 0.0
    """The mean of its own first scores, which gives the score's scale."""
    recent: float = 0.0
    earlier: float = 0.0
    """Means of its own scores, one quick to forget and one slow."""
    excess: float = 0.0
    """A CUSUM of how much worse the advice has scored than is allowed."""
    squares: float = 0.0
    """The squared gaps since `excess` was last 0."""
    next_check: int = _FIRST_CHECK
    ranked_by_advice: bool = False

    def note_own(self, score: float) -> None:
        updates = self.updates = self.updates + 1
        if updates <= _FIRST_CHECK:
            self.first += (score - self.first) / updates
        # These look back over about a tenth and a quarter of the updates so far.
        self.recent += (score - self.recent) * 9 / (updates + 8)
        self.earlier += (score - self.earlier) * 3 / (updates + 2)

    def is_proven(self, gap: float) -> bool:
        """Add by how much the advice scored worse on one batch. True if that settles it."""
        self.next_check = self.updates + min(self.updates, _MOST_BETWEEN_CHECKS)
        # An average trails a model that is improving, and catches up by itself.
        allowed = max(0.0, self.earlier - self.recent)
        # An unbounded score may start so high that a share of it would excuse anything.
        scale = min(abs(self.first), 1.0)
        allowed += max(_SHARE_OF_LOSS * abs(self.recent), _SHARE_OF_FIRST_LOSS * scale)
        self.excess += gap - allowed
        self.squares += gap * gap
        is_proven = self.excess > _DEVIATIONS * math.sqrt(self.squares)
        if is_proven or self.excess <= 0:
            self.excess = self.squares = 0.0
        return is_proven

    def state(self) -> GapState:
        return cast(GapState, asdict(self))


class AdviceCheck:
    def __init__(self) -> None:
        self._gaps: dict[str, _Gap] = {}

    def due(self, names: Iterable[str]) -> list[str]:
        """Those whose advice should be scored on the batch that they are about to train on."""
        due = []
        for name in names:
            gap = self._gaps.get(name)
            if gap and (gap.ranked_by_advice or gap.excess > 0 or gap.updates >= gap.next_check):
                due.append(name)
        return due

    def ranked(
        self,
        name: str,
        own: Feedback,
        advice: Feedback | None,
        repair: Callable[[str], str | None],
        quietly: bool = False,
    ) -> Feedback:
        """Take one update's scores, and give those that the expert is to be ranked by."""
        if (gap := self._gaps.get(name)) is None:
            gap = self._gaps[name] = _Gap()
        gap.note_own(own.mean)
        if advice is None or gap.updates <= _FIRST_CHECK:
            return own
        if gap.is_proven(advice.mean - own.mean):
            remedy = repair(name)
            log.log(
                logging.INFO if gap.ranked_by_advice or quietly else logging.WARNING,
                "What the expert %r served was clearly worse than its training scores (%.3g "
                "against %.3g on the last batch). %s From here on it is ranked by what it would "
                "serve.",
                *(name, advice.mean, own.mean),
                f"It now serves {remedy}." if remedy else "No repair is left to try.",
            )
            gap.ranked_by_advice = True
        return advice if gap.ranked_by_advice else own

    def forget(self, name: str) -> None:
        self._gaps.pop(name, None)

    def state_dict(self) -> dict[str, GapState]:
        return {name: gap.state() for name, gap in self._gaps.items()}

    def load_state_dict(self, state: Mapping[str, GapState]) -> None:
        self._gaps = {name: _Gap(**gap) for name, gap in state.items()}
