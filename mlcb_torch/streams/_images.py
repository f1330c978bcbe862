"""Shuffled passes over a finite set of labelled images."""

import logging
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._common.checks import whole_number
from mlcb_torch.streams.pictures import standardise
from mlcb_torch.streams.protocol import Batch, StreamInfo

log = logging.getLogger("mlcb_torch")

_ORDER, _HALVES = range(2)
_HOLDOUT_BATCH, _SAMPLED_FOR_STATISTICS = 128, 2000


class Split(NamedTuple):
    pixels: np.ndarray
    """uint8 [N, channels, height, width]."""
    labels: np.ndarray


class ImageStream:
    """From the second pass on, half of `test` scores the experts and the rest stays held out."""

    def __init__(
        self, train: Split, test: Split, names: Sequence[str], batch_size: int, seed: int
    ) -> None:
        self._batch_size = whole_number("batch_size", batch_size)
        self._seed = whole_number("seed", seed, 0)
        if not len(train.labels):
            raise ValueError("There are no images to train on.")
        if train.pixels.shape[1:] != test.pixels.shape[1:]:
            raise ValueError("The training and test images differ in size.")
        self._train, self._test = train, test
        self._per_pass = math.ceil(len(train.labels) / batch_size)
        self.info = StreamInfo(
            "classification", train.pixels.shape[1:], len(names), tuple(names), self._per_pass
        )
        self._mean, self._std = _statistics(train.pixels)
        self._checksum = 0
        for array in (*train, *test):
            self._checksum = zlib.crc32(np.ascontiguousarray(array).data, self._checksum)
        held = self._shuffled(len(test.labels), _HALVES)
        self._selection, self._rest = np.array_split(held, 2)
        self._batches, self._lap, self._order = 0, -1, np.empty(0, dtype=np.int64)

    def next_batch(self, passes: int | None) -> Batch | None:
        lap, place = divmod(self._batches, self._per_pass)
        if passes is not None and lap >= passes:
            return None
        if lap and not len(self._rest):
            obstacle = (
                "a second pass is scored on images that are never trained on, and there are only "
                f"{len(self._test.labels)}. Raise stream.holdout"
            )
            if passes is not None:
                raise ValueError(f"{passes} passes were asked for, but {obstacle}.")
            log.warning("The run ends after one pass, as %s.", obstacle)
            return None
        if lap != self._lap:
            self._lap, self._order = lap, self._shuffled(len(self._train.labels), _ORDER, lap)
        start = place * self._batch_size
        x, y = self._take(self._train, self._order[start : start + self._batch_size])
        score_on = self._selection_batch(self._batches - self._per_pass) if lap else None
        self._batches += 1
        return Batch(x, y, score_on)

    def holdout(self) -> Iterator[tuple[Tensor, Tensor]]:
        repeated = self._batches > self._per_pass
        rows = np.sort(self._rest) if repeated else np.arange(len(self._test.labels))
        for start in range(0, len(rows), _HOLDOUT_BATCH):
            yield self._take(self._test, rows[start : start + _HOLDOUT_BATCH])

    def preprocessing(self) -> dict[str, Any]:
        shape = list(self.info.input_shape)
        return {"kind": "image", "shape": shape, "mean": self._mean, "std": self._std}

    def state_dict(self) -> dict[str, Any]:
        data = {
            "batch_size": self._batch_size,
            "seed": self._seed,
            "the image shape": list(self.info.input_shape),
            "the list of classes": list(self.info.labels or ()),
            "the number of training images": len(self._train.labels),
            "the number of test images": len(self._test.labels),
            "the checksum of the images": self._checksum,
        }
        return {"batches": self._batches, "data": data}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for key, now in self.state_dict()["data"].items():
            if (then := state["data"].get(key)) != now:
                raise ValueError(
                    f"The stream has changed: {key} was {then} and is now {now}. Restore the data "
                    "and its settings, or start a new run."
                )
        self._batches = state["batches"]

    def _selection_batch(self, number: int) -> tuple[Tensor, Tensor]:
        if number == 0:
            log.info(
                f"The data repeats from here on. Experts are now scored on {len(self._selection):,}"
                f" of the test images; the other {len(self._rest):,} give the held-out loss."
            )
        size = min(self._batch_size, len(self._selection))
        places = (number * size + np.arange(size)) % len(self._selection)
        return self._take(self._test, self._selection[places])

    def _take(self, split: Split, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        x = standardise(torch.from_numpy(split.pixels[rows]), self._mean, self._std)
        return x, torch.from_numpy(split.labels[rows])

    def _shuffled(self, count: int, *key: int) -> np.ndarray:
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
        return rng.permutation(count)


def _statistics(pixels: np.ndarray) -> tuple[list[float], list[float]]:
    """Each channel's mean and standard deviation, over evenly spaced images."""
    counts = np.zeros((pixels.shape[1], 256))
    for image in pixels[:: math.ceil(len(pixels) / _SAMPLED_FOR_STATISTICS)]:
        counts += [np.bincount(channel.ravel(), minlength=256) for channel in image]
    shares, levels = counts / counts.sum(axis=1, keepdims=True), np.arange(256) / 255
    mean = (shares * levels).sum(axis=1)
    std = np.sqrt((shares * (levels - mean[:, None]) ** 2).sum(axis=1))
    return mean.round(4).tolist(), np.where(std < 1e-3, 1.0, std).round(4).tolist()
