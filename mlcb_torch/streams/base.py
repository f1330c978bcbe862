"""What streams have in common. docs/guides/streams.md shows how to write one on these classes."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, TypedDict

import numpy as np

from mlcb_torch._common.checks import whole_number
from mlcb_torch.streams._shuffle import permutation
from mlcb_torch.streams.protocol import Batch, StreamInfo

__all__ = ["FiniteStream", "GeneratedStream", "IndexedStream"]

log = logging.getLogger("mlcb_torch")

Examples = tuple[Any, Any]
"""Some examples' inputs `x` and targets `y`, which are a tensor unless the task is "custom"."""

_FEW_TO_SELECT_ON = 50


class FiniteStream(ABC):
    """Passes over data that ends, with examples held out from training.

    In the first pass every batch is new, so it is a fair test of the experts. From the second on,
    half of the held-out examples score the experts, and only the other half give the final loss.

    Attributes:
        batches: How many batches have been given. A subclass saves and restores it.
    """

    noun: ClassVar[str] = "examples"
    """What messages call the examples."""
    holdout_batch = 256

    def __init__(self, batch_size: int, seed: int) -> None:
        self.batch_size = whole_number("batch_size", batch_size)
        self.seed = whole_number("seed", seed, 0)
        self.batches = 0
        self._held_out_order = np.empty(0, dtype=np.int64)

    @property
    @abstractmethod
    def batches_per_pass(self) -> int | None:
        """None if it is unknown, as for a pipe."""

    @property
    @abstractmethod
    def held_out_count(self) -> int:
        """How many examples are held out. It may grow during the first pass."""

    @abstractmethod
    def training_batch(self, number: int) -> Examples | None:
        """The batch of that number, counted through all passes. None if the data has run out."""

    @abstractmethod
    def held_out(self, rows: np.ndarray) -> Examples:
        """The held-out examples at those indices."""

    @property
    def lap(self) -> int:
        """How many passes are over."""
        return self.batches // self.batches_per_pass if self.batches_per_pass else 0

    def why_one_pass(self) -> str | None:
        """What rules out a second pass and how to mend that, as the end of a sentence."""
        if self.held_out_count >= 2:
            return None
        return (
            f"a second pass must be scored on {self.noun} that are never trained on, and "
            f"{self.held_out_count} are held out. Raise `holdout`"
        )

    def next_batch(self, passes: int | None) -> Batch | None:
        obstacle, per_pass, lap = self.why_one_pass(), self.batches_per_pass, self.lap
        if obstacle and passes is not None and passes > 1:
            raise ValueError(f"{passes} passes were asked for, but {obstacle}.")
        if passes is not None and lap >= passes:
            return None
        if (lap and obstacle) or (examples := self.training_batch(self.batches)) is None:
            if passes is None and obstacle:
                log.warning("The run ends after one pass, as %s.", obstacle)
            return None
        score_on = self._selection_batch(self.batches - per_pass) if per_pass and lap else None
        self.batches += 1
        return Batch(*examples, score_on)

    def holdout(self) -> Iterator[Examples]:
        repeated = self.batches_per_pass is not None and self.batches > self.batches_per_pass
        rows = np.sort(self._halves()[1]) if repeated else np.arange(self.held_out_count)
        return self._in_batches(rows)

    def selection(self) -> Iterator[Examples]:
        """The held-out examples that experts are scored on once the data repeats."""
        return self._in_batches(self._halves()[0])

    def _in_batches(self, rows: np.ndarray) -> Iterator[Examples]:
        size = self.holdout_batch
        return (self.held_out(rows[start : start + size]) for start in range(0, len(rows), size))

    def _shuffled(self, count: int, lap: int | None = None) -> np.ndarray:
        """The order of a pass or, without `lap`, of the held-out examples."""
        purpose = ("halves",) if lap is None else ("pass", lap)
        return permutation(count, *purpose, self.seed)

    def _halves(self) -> list[np.ndarray]:
        """The held-out examples that select among the experts once data repeats, and the rest."""
        if len(self._held_out_order) != self.held_out_count:
            self._held_out_order = self._shuffled(self.held_out_count)
        return np.array_split(self._held_out_order, 2)

    def _selection_batch(self, number: int) -> Examples:
        selection, rest = self._halves()
        if number == 0:
            log.info(
                f"The data repeats from here on. Experts are now scored on {len(selection):,} of "
                f"the held-out {self.noun}; the other {len(rest):,} give the held-out loss."
            )
            if len(selection) < _FEW_TO_SELECT_ON:
                log.warning(f"On so few {self.noun}, the winner is partly luck. See `holdout`.")
        size = min(self.batch_size, len(selection))
        return self.held_out(selection[(number * size + np.arange(size)) % len(selection)])


class IndexedState(TypedDict):
    batches: int
    data: dict[str, Any]


class IndexedStream(FiniteStream):
    """Shuffled passes over examples that can be fetched by index.

    A subclass sets `info`, and implements `training` and `held_out`.

    Args:
        training_count: How many examples there are to train on.
        held_out_count: How many others are never trained on.
        fingerprint: Plain values by name that differ if the data does, such as a checksum. A
            saved position is refused if any of them has changed.
    """

    info: StreamInfo

    def __init__(
        self,
        training_count: int,
        held_out_count: int,
        fingerprint: Mapping[str, Any],
        *,
        batch_size: int,
        seed: int,
    ) -> None:
        super().__init__(batch_size, seed)
        if not training_count:
            raise ValueError(f"There are no {self.noun} to train on.")
        self._training_count, self._held_out_count = training_count, held_out_count
        self._fingerprint = {
            "batch_size": self.batch_size,
            "seed": self.seed,
            f"the number of training {self.noun}": training_count,
            f"the number of test {self.noun}": held_out_count,
            **fingerprint,
        }
        self._lap, self._order = -1, np.empty(0, dtype=np.int64)

    @abstractmethod
    def training(self, rows: np.ndarray) -> Examples:
        """The training examples at those indices."""

    @property
    def batches_per_pass(self) -> int:
        return -(-self._training_count // self.batch_size)

    @property
    def held_out_count(self) -> int:
        return self._held_out_count

    def training_batch(self, number: int) -> Examples:
        return self.training(self._training_rows(number))

    def preprocessing(self) -> dict[str, Any]:
        return {"kind": "none"}

    def state_dict(self) -> dict[str, Any]:
        return {**IndexedState(batches=self.batches, data=dict(self._fingerprint))}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        check_unchanged(state.get("data", {}), self._fingerprint)
        self.batches = state["batches"]

    def _training_rows(self, number: int) -> np.ndarray:
        lap, place = divmod(number, self.batches_per_pass)
        if lap != self._lap:
            self._lap, self._order = lap, self._shuffled(self._training_count, lap)
        return self._order[place * self.batch_size : (place + 1) * self.batch_size]


class GeneratedState(TypedDict):
    fingerprint: list[Any]
    """The class's name, then the settings' values in their order."""
    rng: Mapping[str, Any]


class GeneratedStream(ABC):
    """Endless examples, each drawn independently. A subclass sets `info` and implements `draw`.

    Args:
        settings: Plain values by name on which the examples depend. A saved position is refused
            if any of them has changed.
    """

    info: StreamInfo
    holdout_batch: ClassVar[int] = 512
    _HOLDOUT_ROWS = 4096
    _PROBLEM, _ROUNDS, _HOLDOUT, _SELECTION = range(4)

    def __init__(self, settings: Mapping[str, Any], *, batch_size: int, seed: int) -> None:
        self.batch_size = whole_number("batch_size", batch_size)
        self.seed = whole_number("seed", seed, 0)
        self._settings = {"batch_size": self.batch_size, "seed": self.seed, **settings}
        self._rng = spawned(self.seed, self._ROUNDS)

    @abstractmethod
    def draw(self, rng: np.random.Generator, rows: int) -> Examples:
        """That many examples, with all their randomness from `rng`."""

    def problem_rng(self) -> np.random.Generator:
        """A generator for what the seed fixes once, such as a teacher's weights."""
        return spawned(self.seed, self._PROBLEM)

    def next_batch(self, passes: int | None = None) -> Batch:
        return Batch(*self.draw(self._rng, self.batch_size))

    def holdout(self) -> Iterator[Examples]:
        return self._drawn_apart(self._HOLDOUT, self._HOLDOUT_ROWS)

    def selection(self) -> Iterator[Examples]:
        """Examples to choose the best weights on, apart from the held-out ones."""
        return self._drawn_apart(self._SELECTION, self._HOLDOUT_ROWS // 2)

    def _drawn_apart(self, purpose: int, rows: int) -> Iterator[Examples]:
        rng, size = spawned(self.seed, purpose), self.holdout_batch
        return (self.draw(rng, size) for _ in range(rows // size))

    def preprocessing(self) -> dict[str, Any]:
        return {"kind": "none"}

    def state_dict(self) -> dict[str, Any]:
        fingerprint = [type(self).__name__, *self._settings.values()]
        return {**GeneratedState(fingerprint=fingerprint, rng=self._rng.bit_generator.state)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        now = {"its class": type(self).__name__, **self._settings}
        check_unchanged(dict(zip(now, state.get("fingerprint", ()), strict=False)), now)
        self._rng.bit_generator.state = state["rng"]


def spawned(seed: int, *purpose: int) -> np.random.Generator:
    """A generator whose numbers differ from those of an expert with the same seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))


def check_unchanged(saved: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    for name, value in now.items():
        if (then := saved.get(name)) != value:
            raise ValueError(
                f"The stream has changed: {name} was {then} and is now {value}. Restore the data "
                "and its settings, or start a new run."
            )
