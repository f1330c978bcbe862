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

    def training(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._take(self._train, rows)

    def held_out(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._take(self._test, rows)

    def preprocessing(self) -> dict[str, Any]:
        shape = list(self.info.input_shape)
        return {"kind": "image", "shape": shape, **self._statistics}

    def _take(self, split: Split, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        pixels = torch.from_numpy(split.pixels[rows])
        x = standardise(pixels, self._statistics["mean"], self._statistics["std"])
        return x, torch.from_numpy(split.labels[rows])

    def _shuffled(self, count: int, lap: int | None = None) -> np.ndarray:
        """NumPy's orders, which stored runs on images were made with."""
        purpose = (1,) if lap is None else (0, lap)
        return spawned(self.seed, *purpose).permutation(count)


def _statistics(pixels: np.ndarray) -> dict[str, list[float]]:
    """Each channel's mean and standard deviation, over evenly spaced images."""
    sample = pixels[:: math.ceil(len(pixels) / _SAMPLED_FOR_STATISTICS)]
    levels = (image.reshape(len(image), -1).astype(np.float64) / 255 for image in sample)
    mean, square = np.mean([(each.mean(axis=1), (each**2).mean(axis=1)) for each in levels], axis=0)
    std = np.sqrt(np.maximum(square - mean**2, 0))
    digits = 4 if pixels.dtype == np.uint8 else 8
    std = np.where(std < 10 ** (1 - digits), 1.0, std)
    found = {"mean": mean.round(digits).tolist(), "std": std.round(digits).tolist()}
    if pixels.dtype != np.uint8:  # A pretrained network is to see these as black and white.
        some = np.random.default_rng(0).integers(0, sample.shape, (100_000, 4))
        black, white = (np.quantile(sample[tuple(some.T)], [0.001, 0.999]) / 255).tolist()
        found["deep"] = [black, white] if white > black else [0.0, 1.0]
    return found
