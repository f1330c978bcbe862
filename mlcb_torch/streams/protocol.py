"""What the runner needs from a source of data."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from torch import Tensor


class Batch(NamedTuple):
    x: Any
    y: Any
    score_on: tuple[Any, Any] | None = None
    """Rows that are never trained on. Set once the data repeats, when `x` is no fair test."""


@dataclass(frozen=True)
class StreamInfo:
    task: Literal["classification", "regression", "bandit", "custom"]
    """A custom one has no labels, or a list of them, which only the user's own code can read."""
    input_shape: tuple[int, ...]
    """Of one example."""
    outputs: int
    """How many values a model gives per example: the classes, or 1 for a number."""
    labels: tuple[str, ...] | None = None
    batches_per_pass: int | None = None
    """None if the stream is endless or its length unknown."""
    endless: bool = False
    loss: Callable[[Any, Tensor], Tensor] | None = None
    """What experts train on, if not the task's usual loss."""
    score: Callable[[Any, Tensor], Tensor] | None = None
    """What experts are compared by, if not the task's usual score."""
    optimal_loss: float | None = None
    """The paper's L* under that score, where it is known."""
    expert_optima: Mapping[str, float] = field(default_factory=dict)
    """Each L*_k by expert name, where they are known."""
    sample: Tensor | None = field(default=None, compare=False, repr=False)
    """Inputs of some examples that will be trained on, for models that fit an encoding to them."""


class Stream(Protocol):
    """Built from its config group, with `batch_size` and `seed` as further keyword arguments.

    The order of batches depends on those alone, never on how many rounds are wanted, so that a
    run that is resumed with more rounds equals one that was never stopped.
    """

    @property
    def info(self) -> StreamInfo: ...

    def next_batch(self, passes: int | None) -> Batch | None:
        """The next batch, or None after `passes` whole passes (None: as many as it can give)."""

    def holdout(self) -> Iterator[tuple[Any, Any]]:
        """Batches that were neither trained on nor used for selection. There may be none."""

    def preprocessing(self) -> dict[str, Any]:
        """How raw data becomes `x`, and outputs become answers, as JSON values with a "kind"."""

    def state_dict(self) -> dict[str, Any]:
        """The position and a fingerprint of the data, safe for `torch.load(weights_only=True)`."""

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from that position. Raises ValueError if the data has changed."""
