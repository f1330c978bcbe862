"""What bandit and convex learners share: each plays one vector for a whole batch."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.tensors import leaves

RegretBound = Callable[[int, float], float]


class ConstantAdvice(nn.Module):
    """Gives the same vector for every row of its input."""

    advice: Tensor

    def __init__(self, advice: Tensor) -> None:
        super().__init__()
        self.register_buffer("advice", advice)

    def forward(self, *inputs: Any, **named: Any) -> Tensor:
        return self.advice.repeat(leaves((inputs, named))[0].shape[0], 1)


class VectorExpert(ABC):
    """Fills its own `slots` of a vector of `outputs` numbers; advises the mean of its past plays.

    The next play is drawn at the end of `learn`, so `play` uses no random numbers and there is
    next to nothing for `rewind` to undo. One update is one observation: the batch's mean score.
    """

    _saved: ClassVar[tuple[str, ...]] = ()
    """The learner's own attributes that belong in a checkpoint: arrays or plain numbers."""

    def __init__(
        self, outputs: int, slots: np.ndarray, regret_bound: RegretBound | None, seed: int = 0
    ) -> None:
        if regret_bound is not None and not callable(regret_bound):
            raise TypeError(f"regret_bound must be a function of n and δ, got {regret_bound!r}.")
        self._slots, self._size = slots, len(slots)
        self._stated_bound = regret_bound
        self._rng = np.random.default_rng(whole_number("seed", seed, 0))
        self._updates = 0
        self._played = False
        self._next = np.zeros(outputs)
        self._advice = np.zeros(outputs)
        """Replaced, never written into, so that other threads can read it without a lock."""

    @abstractmethod
    def _choose(self) -> np.ndarray:
        """The values of the slots in the coming update."""

    @abstractmethod
    def _learn(self, loss: float) -> None:
        """Take in the loss of the last choice. `_updates` counts it already."""

    @abstractmethod
    def _own_bound(self, updates: int, delta: float) -> float: ...

    def advise(self, x: Any) -> Tensor:
        return _for_each_row(self._advice, x)

    def play(self, x: Any, y: Any) -> Tensor:
        self._played = True
        return _for_each_row(self._next, x)

    def learn(self, scores: Tensor) -> None:
        if not self._played:
            raise RuntimeError("There is no batch to learn from. Call play(x, y) first.")
        loss = scores.item() if scores.numel() == 1 else scores.double().mean().item()
        self._check_loss(loss)
        self._played = False
        self._updates += 1
        self._learn(loss)
        self._advice = self._advice + (self._next - self._advice) / self._updates
        self._prepare()

    def rewind(self) -> None:
        self._played = False

    def regret_bound(self, updates: int, delta: float) -> float:
        return (self._stated_bound or self._own_bound)(updates, delta)

    def export(self) -> nn.Module:
        return ConstantAdvice(torch.tensor(self._advice)).eval()

    def state_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._state_names()}
        return {
            "kind": type(self).__name__,
            "slots": self._slots.tolist(),
            "rng": self._rng.bit_generator.state,
            "values": {
                name: torch.tensor(value) if isinstance(value, np.ndarray) else value
                for name, value in values.items()
            },
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state["kind"] != type(self).__name__ or state["slots"] != self._slots.tolist():
            raise ValueError(f"it was saved by a {state['kind']} over {state['slots']}")
        values = {
            name: value.numpy(force=True).copy() if isinstance(value, Tensor) else value
            for name, value in state["values"].items()
        }
        for name in self._state_names():
            if np.shape(values[name]) != np.shape(getattr(self, name)):
                raise ValueError(f"its {name.strip('_')} had the shape {np.shape(values[name])}")
        for name in self._state_names():
            setattr(self, name, values[name])
        self._rng.bit_generator.state = copy.deepcopy(state["rng"])
        self._played = False

    def _check_loss(self, loss: float) -> None:
        if not 0 <= loss <= 1:
            raise ValueError(
                f"{type(self).__name__} needs losses in [0, 1], got {loss:g}. Rescale them, or use "
                "RobustUCB, ClippedSGDUCB or TruncatedLinUCB."
            )

    def _prepare(self) -> None:
        """Draw the coming play. A subclass calls this once its own state is set up."""
        self._next[self._slots] = self._choose()

    def _state_names(self) -> tuple[str, ...]:
        return ("_updates", "_next", "_advice", *self._saved)


def own_slots(name: str, chosen: Iterable[int] | None, outputs: int) -> np.ndarray:
    """`chosen` as distinct indices below `outputs`; all of them if it is None."""
    outputs = whole_number("outputs", outputs)
    if chosen is None:
        return np.arange(outputs)
    slots = np.array(list(chosen) if isinstance(chosen, Iterable) else [])
    whole = slots.ndim == 1 and slots.dtype.kind in "iu"
    if not whole or len(set(slots)) < len(slots) or slots.min() < 0 or slots.max() >= outputs:
        raise ValueError(
            f"{name} must list distinct whole numbers from 0 to {outputs - 1}, got {chosen!r}."
        )
    return slots


def _for_each_row(vector: np.ndarray, x: Any) -> Tensor:
    return torch.from_numpy(vector[None].repeat(leaves(x)[0].shape[0], axis=0))
