"""Shuffled passes over a finite set of labelled images."""

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlcb_torch.streams.base import IndexedStream, spawned
from mlcb_torch.streams.pictures import standardise
from mlcb_torch.streams.protocol import StreamInfo

_SAMPLED_FOR_STATISTICS = 2000


class Split(NamedTuple):
    pixels: np.ndarray
    """uint8 [N, channels, height, width]."""
    labels: np.ndarray


class ImageStream(IndexedStream):
    noun, holdout_batch = "images", 128

    def __init__(
        self, train: Split, test: Split, names: Sequence[str], batch_size: int, seed: int
    ) -> None:
        shape, checksum = train.pixels.shape[1:], 0
        if shape != test.pixels.shape[1:]:
            raise ValueError("The training and test images differ in size.")
        for array in (*train, *test):
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
        fingerprint = {
            "the image shape": list(shape),
            "the list of classes": list(names),
            "the checksum of the images": checksum,
        }
        counts = len(train.labels), len(test.labels)
        super().__init__(*counts, fingerprint, batch_size=batch_size, seed=seed)
        self._train, self._test = train, test
        self.info = StreamInfo(
            "classification", shape, len(names), tuple(names), self.batches_per_pass
        )
        self._mean, self._std = _statistics(train.pixels)

    def training(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._take(self._train, rows)

    def held_out(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._take(self._test, rows)

    def preprocessing(self) -> dict[str, Any]:
        shape = list(self.info.input_shape)
        return {"kind": "image", "shape": shape, "mean": self._mean, "std": self._std}

    def _take(self, split: Split, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        x = standardise(torch.from_numpy(split.pixels[rows]), self._mean, self._std)
        return x, torch.from_numpy(split.labels[rows])

    def _shuffled(self, count: int, lap: int | None = None) -> np.ndarray:
        """NumPy's orders, which stored runs on images were made with."""
        purpose = (1,) if lap is None else (0, lap)
        return spawned(self.seed, *purpose).permutation(count)


def _statistics(pixels: np.ndarray) -> tuple[list[float], list[float]]:
    """Each channel's mean and standard deviation, over evenly spaced images."""
    counts = np.zeros((pixels.shape[1], 256))
    for image in pixels[:: math.ceil(len(pixels) / _SAMPLED_FOR_STATISTICS)]:
        counts += [np.bincount(channel.ravel(), minlength=256) for channel in image]
    shares, levels = counts / counts.sum(axis=1, keepdims=True), np.arange(256) / 255
    mean = (shares * levels).sum(axis=1)
    std = np.sqrt((shares * (levels - mean[:, None]) ** 2).sum(axis=1))
    return mean.round(4).tolist(), np.where(std < 1e-3, 1.0, std).round(4).tolist()
