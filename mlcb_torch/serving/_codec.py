"""Between a request's own terms and a model's tensors."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np


@runtime_checkable
class Codec(Protocol):
    """For a `Service` whose model did not learn from a table or a column of text.

    Its methods are called from several threads. They raise `ValueError` for what they cannot take.
    """

    @property
    def fields(self) -> Sequence[str]:
        """The names of the features that the model reads."""

    def inputs(self, records: Sequence[Mapping[str, Any]]) -> Any:
        """The `x` of a batch. A record has some or all `fields`, with values of JSON's types."""

    def target(self, label: Any) -> float:
        """A class's number as an `int`, or a `float`, of which `y` gets a column."""

    def answers(self, outputs: np.ndarray) -> Sequence[tuple[Any, dict[str, float] | None]]:
        """For each row of a two-dimensional array, the prediction and any probabilities."""
