"""An iterable data set, whose position is found again by reading up to it."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import Any, TypedDict

import numpy as np
from torch.utils.data import IterableDataset, get_worker_info

from mlcb_torch._common.tensors import same, snapshot
from mlcb_torch.streams._dataset import sample
from mlcb_torch.streams._dataset.indexed import SeededBatches
from mlcb_torch.streams._dataset.loading import Loading
from mlcb_torch.streams._dataset.randomness import Purpose, Randomness, own_generators
from mlcb_torch.streams.base import Examples, FiniteStream, check_unchanged
from mlcb_torch.streams.protocol import Batch

log = logging.getLogger("mlcb_torch")


class IteratedState(TypedDict):
    data: dict[str, Any]
    batches: int
    lap: int
    first_pass: int | None
    """Its number of batches, once it has ended."""
    last_batch: int | None
    """Its checksum."""
    own: dict[str, Any] | None
    """For a data set that saves its own position: that, and the generators' states."""


class _Pass(IterableDataset[Examples]):
    """One pass in batches. Its random numbers are seeded once, as the data set may seed them.

    Args:
        alike: Give all workers the same random numbers.
    """

    def __init__(self, dataset: Any, loading: Loading, lap: int, alike: bool = False) -> None:
        self._dataset, self._loading, self._alike = dataset, loading, alike
        self.randomness = Randomness(loading.seed, Purpose.TRAINING, lap)
        self.has_ended = False

    def __iter__(self) -> Iterator[Examples]:
        if (worker := get_worker_info()) is not None and worker.id and not self._alike:
            self.randomness = Randomness(self.randomness.seed, worker.id)
        with self.randomness:
            items = iter(self._dataset)
        while not self.has_ended:
            with self.randomness:
                some = list(islice(items, self._loading.batch_size))
                self.has_ended = len(some) < self._loading.batch_size
                if not some:
                    return
                batch = self._loading.batch(some)
            yield batch

    def loaded(self) -> Iterator[Examples]:
        """No worker starts until a batch is asked for."""
        loading = self._loading
        yield from loading.in_workers(self, self.randomness.seed) if loading.workers else self


class IteratedDataset(FiniteStream):
    _coming: Iterator[Examples]
    _loaded: dict[str, Any]
    """The state that was loaded, until the next batch: the data set's own may not show it yet."""

    def __init__(
        self, dataset: Any, held_out: SeededBatches, classes: Any, loading: Loading
    ) -> None:
        super().__init__(loading.batch_size, loading.seed)
        if loading.workers > 1 and not _is_shared_out(dataset, loading):
            log.warning(
                "The data set does not share out its items by torch.utils.data.get_worker_info(), "
                "so `workers` would each repeat them. One worker reads it."
            )
            loading = replace(loading, workers=1)
        self.holdout_batch, self._dataset, self._loading = self.batch_size, dataset, loading
        self._held_out = held_out
        self._lap, self._loaded = 0, {}
        self._first_pass: int | None = None
        self._last: Examples | None = None
        self._start = snapshot(dataset.state_dict()) if _saves_position(dataset) else None
        self._after_resume: Any = None
        self._begin_pass()
        if (first := next(self._coming, None)) is None:
            raise ValueError("The data set has no items.")
        self._coming = chain([first], self._coming)
        self.info = sample.stream_info(first, classes, self._stated_length())
        self._preprocessing = sample.preprocessing(first)
        self._fingerprint = {
            "the data set": type(dataset).__name__,
            "batch_size": self.batch_size,
            "seed": self.seed,
            "the number of `workers`": max(1, self._loading.workers),
            "the number of outputs": self.info.outputs,
            "the number of test examples": len(held_out),
        }
        held_out.check_like(first)

    @property
    def batches_per_pass(self) -> int | None:
        return self._first_pass

    @property
    def held_out_count(self) -> int:
        return len(self._held_out)

    @property
    def lap(self) -> int:
        return self._lap

    def why_one_pass(self) -> str | None:
        if isinstance(self._dataset, Iterator) and not isinstance(self._dataset, IterableDataset):
            return "an iterator can be read only once. Make it a class with __iter__"
        if self.held_out_count < 2:
            return "a second pass must be scored on other examples. Give `holdout` a data set"
        return None

    def training_batch(self, number: int) -> Examples | None:
        if (examples := self._next()) is None:
            self._lap, self._first_pass = self._lap + 1, self._first_pass or number
            self._begin_pass()
        else:
            self._last = examples
        return examples

    def held_out(self, rows: np.ndarray) -> Examples:
        return self._held_out.at(rows)

    def next_batch(self, passes: int | None) -> Batch | None:
        lap, batch = self._lap, super().next_batch(passes)
        if self._lap == lap or self.why_one_pass():
            return batch
        lap, batch = self._lap, super().next_batch(passes)  # The next pass, if it is wanted.
        if self._lap != lap:
            log.warning("The run ends, as the data set gave no items for pass %d.", lap + 1)
        return batch

    def preprocessing(self) -> dict[str, Any]:
        return dict(self._preprocessing)

    def state_dict(self) -> dict[str, Any]:
        if self._loaded:
            return dict(self._loaded)
        own, random = None, self._pass.randomness.states
        # Before the first batch is given, and at a pass's end, the data set's position is off.
        is_midway = self.batches and random is not None and not self._pass.has_ended
        if is_midway and self._start is not None:
            own = {"data": snapshot(self._dataset.state_dict()), "random": random}
        state = IteratedState(
            data=dict(self._fingerprint),
            batches=self.batches,
            lap=self._lap,
            first_pass=self._first_pass,
            last_batch=sample.checksum(self._last),
            own=own,
        )
        return dict(state)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        check_unchanged(state.get("data", {}), self._fingerprint)
        if (own := state["own"]) is None or self._start is None:
            self._read_up_to(state)
            return
        self.batches, self._lap, self._first_pass = (
            state[key] for key in ("batches", "lap", "first_pass")
        )
        self._begin_pass()
        self._dataset.load_state_dict(own["data"])
        self._pass.randomness.states, self._loaded = own["random"], dict(state)

    def _next(self) -> Examples | None:
        """Some data sets begin every later pass at a loaded position. Those are set back."""
        is_first = self._pass.randomness.states is None
        examples = next(self._coming, None)
        if self._loaded:
            self._loaded, self._after_resume = {}, snapshot(self._dataset.state_dict())
        elif is_first and self._after_resume is not None:
            then, self._after_resume = self._after_resume, None
            if same(snapshot(self._dataset.state_dict()), then):
                self._dataset.load_state_dict(self._start)
                self._begin_pass()
                return next(self._coming, None)
        return examples

    def _read_up_to(self, state: Mapping[str, Any]) -> None:
        """From the very start, as a pass may depend on the earlier ones."""
        if state["batches"] < self.batches:
            raise ValueError("An iterable cannot go back. Load the state into a new stream.")
        if state["batches"]:
            log.info(f"Reading the data set's first {state['batches']:,} batches again.")
        while self.batches < state["batches"]:
            if self.training_batch(self.batches) is not None:
                self.batches += 1
            elif self._lap > state["lap"]:
                raise ValueError(
                    f"The stream has changed: the data set ends after {self.batches:,} batches. "
                    "Restore the data, or start a new run."
                )
        if sample.checksum(self._last) != state["last_batch"]:
            log.warning("The data set gave other items than before, so the resume is not exact.")

    def _begin_pass(self) -> None:
        self._pass = _Pass(self._dataset, self._loading, self._lap)
        self._coming = self._pass.loaded()

    def _stated_length(self) -> int | None:
        """Unknown with several workers, as each may end on a short batch."""
        try:
            return None if self._loading.workers > 1 else -(-len(self._dataset) // self.batch_size)
        except (TypeError, NotImplementedError):  # A chain has __len__ even if its parts lack it.
            return None


def _saves_position(dataset: Any) -> bool:
    """Hugging Face's state leaves out what waits in a shuffle's buffer, which would be lost."""
    is_lossy = type(dataset).__module__.startswith("datasets.") and any(
        own_generators(dataset, set())
    )
    return hasattr(dataset, "load_state_dict") and not is_lossy


def _is_shared_out(dataset: Any, loading: Loading) -> bool:
    """Whether two workers give different items even with the same random numbers."""
    firsts = islice(_Pass(dataset, loading, 0, alike=True).loaded(), 2)
    checksums = list(map(sample.checksum, firsts))
    return len(set(checksums)) == len(checksums)
