"""Suggests drift mode, once, when the served loss rises as it does when the data changes."""

import logging
from collections.abc import Mapping
from typing import Any

from mlcb_torch.results import RoundResult
from mlcb_torch.schedulers._alarm import excess_after, new_watch

_THRESHOLD = 24.0
"""Drift mode's own, so the hint comes when that mode would have acted."""

log = logging.getLogger("mlcb_torch")


class DriftHint:
    def __init__(self) -> None:
        self._watch, self._given = new_watch(), False

    def observe(self, result: RoundResult) -> None:
        if not self._given and excess_after(self._watch, result.loss) > _THRESHOLD:
            self._given = True
            log.warning(
                f"By round {result.round:,} the served loss has risen well above its best level, "
                "as it does when the data drifts. If the data changes over time, try "
                "scheduler=drift, which forgets old evidence."
            )

    def state_dict(self) -> dict[str, Any]:
        return {"watch": self._watch.copy(), "given": self._given}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._watch, self._given = state["watch"].copy(), state["given"]
