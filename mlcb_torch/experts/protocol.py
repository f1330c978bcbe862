"""What a selector needs from a learner, be it a network, a bandit or a convex method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn


@runtime_checkable
class Expert(Protocol):
    """One update is `play`, then `learn`. After a bad batch, `rewind` takes `learn`'s place.

    An expert draws from its own random generator, so that it behaves the same in any pool.
    `mlcb_torch.testing.ExpertSuite` checks an implementation.

    Some members are optional. `params` is a dict of its settings, for rows and reports.
    `is_fixed = True` says that it never learns, so that it is only ever asked to `advise`.
    `expect_drift(steps)` asks it to base its advice on about that many of its latest steps.
    `inherit(parent)` starts it from what another has learned, and is False if nothing fits.
    """

    def advise(self, x: Any) -> Any:
        """The safe advice for a batch. Changes nothing; other threads may call it at any time."""

    def play(self, x: Any, y: Any) -> Any:
        """The current iterate's outputs, which are scored, or else `OwnScores`.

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


class OwnScores(NamedTuple):
    """What `play` gives in place of outputs, when training is not `loss(model(x), y)`."""

    values: Tensor | None = None
    """What it is ranked by, in one dimension. None asks for the selector's score of its advice."""
    is_loss: bool = False
    """The one value is its training loss: lower is better even under `maximize`, and another
    expert's may be on another scale."""


class Played(NamedTuple):
    """One expert's part of `JointSteps.play`."""

    outputs: Any
    loss: Tensor | None = None
    """Its own training loss, if reading it would wait for a device. The caller must check it."""


class JointSteps(Protocol):
    """Runs several experts at once, with the results that each would get alone.

    Every method answers in the order of `experts`. An expert's error is returned in its place.
    `advise` and `play` read nothing back from the device, and `learn` reads once for all.
    """

    def advise(self, experts: Sequence[Any], x: Any) -> list[Any]:
        """Each one's `advise(x)`."""

    def play(self, experts: Sequence[Any], x: Any, y: Any) -> list[Played | Exception]:
        """Each one's `play(x, y)`. Afterwards each of them learns, or is rewound."""

    def learn(self, experts: Sequence[Any]) -> list[Exception | None]:
        """Each one's `learn`."""


@runtime_checkable
class Joinable(Protocol):
    """An optional method, for an expert that is cheaper to run along with others of its kind."""

    def joint_steps(self) -> JointSteps | None:
        """Experts that give the same object are run together. None keeps to `play` and `learn`."""


@runtime_checkable
class Weighted(Protocol):
    """Optional methods, for an expert that is made of weights."""

    @property
    def device(self) -> torch.device:
        """Where it wants its batches. The pool moves a batch to each device once."""

    @property
    def loss(self) -> Callable[[Any, Any], Tensor] | None:
        """What it trains on, to be looked at and never called. None if it has a step of its own."""

    def trained_weights(self) -> list[Tensor]:
        """What its steps change. No two experts of a pool may have one of these in common."""

    def frozen_weights(self) -> list[Tensor]:
        """Its other weights, which it may share. Its state has them under "frozen"."""

    def own_tensors(self) -> list[Tensor]:
        """All that its training writes: weights, buffers, their average, the optimizer's state.

        Until its next call, the pool may take their contents away, to park it.
        """

    def weight_uses(self, x: Any) -> int:
        """Its size, for a scheduler that asks."""


@runtime_checkable
class Repairable(Protocol):
    """Optional, for an expert whose advice is not what it is scored by."""

    @property
    def is_guaranteed(self) -> bool:
        """Whether the U that it states covers its advice, which is then left as it is."""

    def repair_advice(self, x: Any) -> str | None:
        """Its advice is clearly worse than its scores: take the next remedy, and keep to it.

        `x` is a fresh training batch. Returns what it serves from now on, as in "its newest
        weights", or None if no remedy is left.
        """
