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
    """[N, channels, height, width]: uint8, or floats on the same scale for deeper files."""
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
        self._statistics = _statistics(train.pixels)
        self._mean, self._std = self._statistics["mean"], self._statistics["std"]

    def training(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._take(self._train, rows)

    def held_out(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._take(self._test, rows)

    def preprocessing(self) -> dict[str, Any]:
        shape = list(self.info.input_shape)
        return {"kind": "image", "shape": shape, **self._statistics}

    def _take(self, split: Split, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        x = standardise(torch.from_numpy(split.pixels[rows]), self._mean, self._std)
        return x, torch.from_numpy(split.labels[rows])

    def _shuffled(self, count: int, lap: int | None = None) -> np.ndarray:
        """NumPy's orders, which stored runs on images were made with."""
        purpose = (1,) if lap is None else (0, lap)
        return spawned(self.seed, *purpose).permutation(count)


def _statistics(pixels: np.ndarray) -> dict[str, list[float]]:
    """Each channel's mean and standard deviation, over evenly spaced images."""
    sample = pixels[:: math.ceil(len(pixels) / _SAMPLED_FOR_STATISTICS)]
    if pixels.dtype != np.uint8:
        return _deep_statistics(sample)
    counts = np.zeros((pixels.shape[1], 256))
    for image in sample:
        counts += [np.bincount(channel.ravel(), minlength=256) for channel in image]
    shares, levels = counts / counts.sum(axis=1, keepdims=True), np.arange(256) / 255
    mean = (shares * levels).sum(axis=1)
    std = np.sqrt((shares * (levels - mean[:, None]) ** 2).sum(axis=1))
    return {"mean": mean.round(4).tolist(), "std": np.where(std < 1e-3, 1.0, std).round(4).tolist()}


def _deep_statistics(sample: np.ndarray) -> dict[str, list[float]]:
    """Also the levels that a pretrained network is to see as black and white."""
    rng = np.random.default_rng(0)
    some = [rng.choice(image.reshape(len(image), -1), 1024, axis=1) for image in sample]
    levels = np.hstack(some).astype(np.float64) / 255
    std, (black, white) = levels.std(axis=1), np.quantile(levels, [0.001, 0.999])
    return {
        "mean": levels.mean(axis=1).tolist(),
        "std": np.where(std < 1e-7, 1.0, std).tolist(),
        "deep": [float(black), float(white)] if white > black else [0.0, 1.0],
    }
