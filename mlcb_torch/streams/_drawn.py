"""Endless i.i.d. streams whose optimal loss is known."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from mlcb_torch._common.checks import whole_number
from mlcb_torch.streams.protocol import Batch, StreamInfo

_PROBLEM, _ROUNDS, _HOLDOUT = range(3)
_HOLDOUT_BATCHES, _HOLDOUT_ROWS = 8, 512


class DrawnStream(ABC):
    """A subclass sets `info`, and `_settings` to whatever makes its data differ."""

    info: StreamInfo
    _settings: list[Any]

    def __init__(self, batch_size: int, seed: int) -> None:
        self._batch_size = whole_number("batch_size", batch_size)
        self._seed = whole_number("seed", seed, 0)
        self._rng = self._generator(_ROUNDS)

    @abstractmethod
    def _draw(self, rng: np.random.Generator, rows: int) -> tuple[Tensor, Tensor]: ...

    def next_batch(self, passes: int | None = None) -> Batch:
        return Batch(*self._draw(self._rng, self._batch_size))

    def holdout(self) -> Iterator[tuple[Tensor, Tensor]]:
        rng = self._generator(_HOLDOUT)
        return (self._draw(rng, _HOLDOUT_ROWS) for _ in range(_HOLDOUT_BATCHES))

    def preprocessing(self) -> dict[str, Any]:
        return {"kind": "none"}

    def state_dict(self) -> dict[str, Any]:
        return {"fingerprint": self._fingerprint(), "rng": self._rng.bit_generator.state}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state.get("fingerprint") != self._fingerprint():
            raise ValueError(
                "The stream has changed since the state was saved. Use the same stream settings, "
                "batch_size and seed."
            )
        self._rng.bit_generator.state = state["rng"]

    def _generator(self, purpose: int = _PROBLEM) -> np.random.Generator:
        # Spawned, so that an expert with the same seed draws other numbers.
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(purpose,)))

    def _fingerprint(self) -> list[Any]:
        return [type(self).__name__, self._batch_size, self._seed, *self._settings]


def on_sphere(rng: np.random.Generator, rows: int, dimension: int, radius: float) -> np.ndarray:
    points = rng.standard_normal((rows, dimension))
    return points * (radius / np.sqrt(np.square(points).sum(axis=1, keepdims=True)))
