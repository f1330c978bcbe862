"""`rounds=auto` on a table file: further passes for as long as validation shows a gain."""

import logging
import math
from collections.abc import Mapping
from typing import Any

from mlcb_torch._run.validator import Validator
from mlcb_torch.streams.protocol import StreamInfo

_LEAST_GAIN = 0.003
_LEAST_WAIT, _WAIT, _LEAST_VALIDATIONS = 300, 0.5, 3
"""After its last gain the run waits so many rounds, this share of the rounds until then, and for
so many validations."""
_MOST_ROUNDS, _FEWEST_PASSES = 8000, 4
_MOST_ROWS, _INPUTS_THAT_DOUBLE_THE_COST = 1_000_000, 2000
"""So many rows of few inputs take the shipped pool about a minute on one core."""

log = logging.getLogger("mlcb_torch")


class Patience:
    def __init__(self, info: StreamInfo, batch_size: int) -> None:
        cost = 1 + math.prod(info.input_shape) / _INPUTS_THAT_DOUBLE_THE_COST
        affordable = min(_MOST_ROUNDS, _MOST_ROWS / batch_size / cost)
        self._last_round = max(affordable, _FEWEST_PASSES * (info.batches_per_pass or 1))
        self._to_beat, self._gained_in, self.is_spent = math.inf, 0, False

    def observe(self, now: int, validator: Validator) -> None:
        """Called after every round."""
        if (price := validator.price()) is None or now % validator.stride:
            return
        if (value := validator.best_value) < self._to_beat:
            self._to_beat, self._gained_in = value - _LEAST_GAIN * abs(value), now
        wait = max(_LEAST_WAIT, _WAIT * self._gained_in, _LEAST_VALIDATIONS * price)
        if self._gained_in and now - self._gained_in >= wait:
            self.is_spent = True
            log.info("Further passes show no gain on the validation rows, so the run ends.")
        elif now >= self._last_round:
            self.is_spent = True
            log.info("The run ends, though it may still gain. Resume it with rounds= or seconds=.")

    def state_dict(self) -> dict[str, Any]:
        """These keys are a stored format."""
        return {"to_beat": self._to_beat, "gained_in": self._gained_in, "spent": self.is_spent}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._to_beat, self._gained_in = state["to_beat"], state["gained_in"]
        self.is_spent = state["spent"]
