"""What a selector needs from a learner, be it a network, a bandit or a convex method."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from torch import Tensor, nn


@runtime_checkable
class Expert(Protocol):
    """One update is `play`, then `learn`. After a bad batch, `rewind` takes `learn`'s place.

    An expert draws from its own random generator, so that it behaves the same in any pool.
    `mlcb_torch.testing.ExpertSuite` checks an implementation.
    """

    def advise(self, x: Any) -> Any:
        """The safe advice for a batch. Changes nothing; other threads may call it at any time."""

    def play(self, x: Any, y: Any) -> Any:
        """The current iterate's outputs, which are scored.

        `y` is for preparing the step and must not affect the outputs. Raise here, not in `learn`,
        if the batch is unusable.
        """

    def learn(self, scores: Tensor) -> None:
        """Take one step on the batch just played. `scores` has one value per example."""

    def rewind(self) -> None:
        """Undo `play`, whether it returned or raised. With nothing to undo, do nothing."""

    def regret_bound(self, updates: int, delta: float) -> float | None:
        """The paper's U(n, δ), or None to leave it to the scheduler. Asked after each `learn`."""

    def export(self) -> nn.Module:
        """A stand-alone module in eval mode that gives the present advice."""

    def state_dict(self) -> dict[str, Any]:
        """All state, in types that `torch.load(weights_only=True)` accepts."""

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Become the expert that was saved, sharing no memory with `state`."""
