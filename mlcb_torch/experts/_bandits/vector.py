"""What bandit and convex learners share: each plays one vector for a whole batch."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.tensors import leaves

RegretBound = Callable[[int, float], float]
_Record = TypeVar("_Record")


class ConstantAdvice(nn.Module):
    """Gives the same vector for every row of its input."""

    advice: Tensor

    def __init__(self, advice: Tensor) -> None:
        super().__init__()
        self.register_buffer("advice", advice)

    def forward(self, *inputs: Any, **named: Any) -> Tensor:
        return self.advice.repeat(leaves((inputs, named))[0].shape[0], 1)


@dataclass
class _Plays:
    updates: int
    next: np.ndarray
    advice: np.ndarray
    """Replaced, never written into, so that other threads can read it without a lock."""


class VectorExpert(ABC):
    """Fills its own `slots` of a vector of `outputs` numbers; advises the mean of its past plays.

    The next play is drawn at the end of `learn`, so `play` uses no random numbers and there is
    next to nothing for `rewind` to undo. One update is one observation: the batch's mean score.
    """

    def __init__(
        self, outputs: int, slots: np.ndarray, regret_bound: RegretBound | None, seed: int = 0
    ) -> None:
        if regret_bound is not None and not callable(regret_bound):
            raise TypeError(f"regret_bound must be a function of n and δ, got {regret_bound!r}.")
        self._slots, self._size = slots, len(slots)
        self._stated_bound = regret_bound
        self._rng = np.random.default_rng(whole_number("seed", seed, 0))
        self._played = False
        self._records: list[Any] = []
        self._plays = self._saved(_Plays(0, np.zeros(outputs), np.zeros(outputs)))

    @property
    def _updates(self) -> int:
        return self._plays.updates

    @abstractmethod
    def _choose(self) -> np.ndarray:
        """The values of the slots in the coming update."""

    @abstractmethod
    def _learn(self, loss: float) -> None:
        """Take in the loss of the last choice. `_updates` counts it already."""

    @abstractmethod
    def _own_bound(self, updates: int, delta: float) -> float: ...

    def advise(self, x: Any) -> Tensor:
        return _for_each_row(self._plays.advice, x)

    def play(self, x: Any, y: Any) -> Tensor:
        self._played = True
        return _for_each_row(self._plays.next, x)

    def learn(self, scores: Tensor) -> None:
        if not self._played:
            raise RuntimeError("There is no batch to learn from. Call play(x, y) first.")
        loss = scores.item() if scores.numel() == 1 else scores.double().mean().item()
        self._check_loss(loss)
        self._played = False
        self._plays.updates += 1
        self._learn(loss)
        plays = self._plays
        plays.advice = plays.advice + (plays.next - plays.advice) / plays.updates
        self._prepare()

    def rewind(self) -> None:
        self._played = False

    def regret_bound(self, updates: int, delta: float) -> float:
        return (self._stated_bound or self._own_bound)(updates, delta)

    def export(self) -> nn.Module:
        return ConstantAdvice(torch.tensor(self._plays.advice)).eval()

    def state_dict(self) -> dict[str, Any]:
        values = {key: getattr(*place) for key, place in self._places().items()}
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
        for key, (record, name) in self._places().items():
            if np.shape(values[key]) != np.shape(getattr(record, name)):
                raise ValueError(f"its {name} had the shape {np.shape(values[key])}")
        for key, (record, name) in self._places().items():
            setattr(record, name, values[key])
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
        self._plays.next[self._slots] = self._choose()

    def _saved(self, record: _Record) -> _Record:
        """Make a dataclass of arrays and numbers part of the state. Its fields are a format."""
        self._records.append(record)
        return record

    def _places(self) -> dict[str, tuple[Any, str]]:
        """Each stored key's record and field."""
        return {f"_{f.name}": (record, f.name) for record in self._records for f in fields(record)}


def _for_each_row(vector: np.ndarray, x: Any) -> Tensor:
    return torch.from_numpy(vector[None].repeat(leaves(x)[0].shape[0], axis=0))
