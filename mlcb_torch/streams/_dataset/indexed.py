"""A map-style data set. Each batch has random numbers of its own, so a position is one count."""

import logging
import weakref
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from mlcb_torch.streams._dataset import sample
from mlcb_torch.streams._dataset.loading import Loading
from mlcb_torch.streams._dataset.randomness import Purpose, Randomness, own_generators, reseed
from mlcb_torch.streams.base import Examples, IndexedStream

log = logging.getLogger("mlcb_torch")


class SeededBatches(Dataset[Examples]):
    """By (number, rows): the same batch each time, whichever process loads it."""

    def __init__(self, dataset: Any, loading: Loading, purpose: Purpose) -> None:
        self._dataset, self._loading, self._purpose = dataset, loading, purpose
        self._generators = list(own_generators([dataset, loading.collate], set()))

    def __getitem__(self, key: tuple[int, list[int]]) -> Examples:
        number, rows = key
        with Randomness(self._loading.seed, self._purpose, number) as randomness:
            for place, generator in enumerate(self._generators, 1):
                reseed(generator, (randomness.seed + place) % 2**32)
            fetch = getattr(self._dataset, "__getitems__", None)
            return self._loading.batch(fetch(rows) if fetch else [self._dataset[r] for r in rows])

    def __len__(self) -> int:
        """Its number of items."""
        return len(self._dataset)

    def at(self, rows: np.ndarray) -> Examples:
        return self[int(rows[0]), rows.tolist()]

    def check_like(self, training: Examples) -> None:
        """A fault in the held-out items must not wait for the end of the run."""
        if len(self) and type(self.at(np.arange(min(len(self), 2)))[1]) is not type(training[1]):
            raise ValueError("The items of `holdout` must be like those of `dataset`, labels too.")


class IndexedDataset(IndexedStream):
    split_at_random: Callable[[], "IndexedDataset"] | None = None
    """Set if the last items are held out. It makes the stream for a state in which they are not."""

    def __init__(
        self,
        training: Any,
        held_out: SeededBatches,
        classes: Any,
        loading: Loading,
        name: str,
        shuffle: bool,
    ) -> None:
        settings = {"batch_size": loading.batch_size, "seed": loading.seed}
        super().__init__(len(training), len(held_out), {"the data set": name}, **settings)
        self.holdout_batch, self._loading, self._shuffle = self.batch_size, loading, shuffle
        self._training = SeededBatches(training, loading, Purpose.TRAINING)
        self._held_out = held_out
        self._coming: Iterator[Examples] | None = None
        rows = np.unique(np.linspace(0, len(training) - 1, self.batch_size).astype(int))
        first, again = self.training(rows), self.training(rows)
        self.info = sample.stream_info(first, classes, self.batches_per_pass)
        self._preprocessing = sample.preprocessing(first)
        self._fingerprint |= {"`shuffle`": shuffle, "the number of outputs": self.info.outputs}
        self._inputs: int | None = None
        if sample.checksum(first) == sample.checksum(again):
            self._fingerprint["the checksum of some targets"] = sample.checksum(first[1])
            self._inputs = sample.checksum(first[0])
        else:
            log.warning(
                "The data set's items change in a way that `seed` does not fix, so a resumed run "
                "will not be exact. Draw from the global generator of torch, NumPy or Python."
            )
        held_out.check_like(first)

    def training(self, rows: np.ndarray) -> Examples:
        return self._training.at(rows)

    def held_out(self, rows: np.ndarray) -> Examples:
        return self._held_out.at(rows)

    def training_batch(self, number: int) -> Examples:
        coming, self._coming = self._coming, None  # After an error, it starts afresh.
        if coming is None:
            # In a reference cycle, the workers would outlive the stream, and then be slow to end.
            rows = weakref.WeakMethod(self._training_rows)
            keys = ((n, rows()(n).tolist()) for n in count(number))  # type: ignore[misc]
            if self._loading.workers:
                coming = self._loading.in_workers(self._training, self.seed, keys)
            else:
                coming = map(self._training.__getitem__, keys)
        examples, self._coming = next(coming), coming
        return examples

    def preprocessing(self) -> dict[str, Any]:
        return dict(self._preprocessing)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "inputs": self._inputs,
            "is_ordered": self.split_at_random is not None,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if self.split_at_random is not None and not state.get("is_ordered"):
            vars(self).update(vars(self.split_at_random()), split_at_random=None)
        elif self.split_at_random is None and state.get("is_ordered"):
            raise ValueError(
                "The stream has changed: it held out its last items. Set `split=last`."
            )
        super().load_state_dict(state)
        self._coming = None
        if state["inputs"] != self._inputs:
            log.warning(
                "The data set's inputs differ from the saved run's. Has a transform changed?"
            )

    def _shuffled(self, count: int, lap: int | None = None) -> np.ndarray:
        return super()._shuffled(count, lap) if self._shuffle or lap is None else np.arange(count)
