"""Endless streams that need no files."""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.streams.base import GeneratedStream, check_unchanged, spawned
from mlcb_torch.streams.protocol import Batch, StreamInfo

__all__ = ["Shapes", "Vectors"]

_BLOCK_ROWS = 2048
_GLYPHS = {
    "square": "##### #...# #...# #...# #####",
    "plus": "..#.. ..#.. ##### ..#.. ..#..",
    "cross": "#...# .#.#. ..#.. .#.#. #...#",
    "diamond": "..#.. .#.#. #...# .#.#. ..#..",
    "rows": "##### ..... ##### ..... #####",
    "columns": "#.#.# #.#.# #.#.# #.#.# #.#.#",
}
_GLYPH_SIDE = 5


class _BlockState(TypedDict):
    batches: int
    settings: dict[str, Any]


class _DrawnInBlocks(GeneratedStream):
    """Draws many batches at once, each block from its own seed, so the position is one count."""

    holdout_batch = 256
    _batches, _block_number = 0, -1

    def next_batch(self, passes: int | None = None) -> Batch:
        per_block = max(1, _BLOCK_ROWS // self.batch_size)
        block_number, place = divmod(self._batches, per_block)
        if block_number != self._block_number:
            rng = spawned(self.seed, self._ROUNDS, block_number)
            x, y = self.draw(rng, per_block * self.batch_size)
            self._block = list(map(Batch, x.split(self.batch_size), y.split(self.batch_size)))
            self._block_number = block_number
        self._batches += 1
        return self._block[place]

    def state_dict(self) -> dict[str, Any]:
        return {**_BlockState(batches=self._batches, settings=dict(self._settings))}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        check_unchanged(state.get("settings", {}), self._settings)
        self._batches = state["batches"]


class Shapes(_DrawnInBlocks):
    """One of six small shapes, light or dark, anywhere on a noisy grey picture.

    Each class has the same mean picture, so a linear model can do little better than guess. An
    MLP has to learn each place anew; a convolution does not.

    Args:
        size: The picture's side.
        noise: Its standard deviation, where a shape has strength 1.
    """

    def __init__(
        self, size: int = 16, noise: float = 0.3, *, batch_size: int = 32, seed: int = 0
    ) -> None:
        self._size = whole_number("`size`", size, _GLYPH_SIDE)
        self._noise = number("`noise`", noise, closed=True)
        self.info = StreamInfo(
            "classification", (1, size, size), len(_GLYPHS), tuple(_GLYPHS), endless=True
        )
        super().__init__({"size": size, "noise": noise}, batch_size=batch_size, seed=seed)
        marks = [[[c == "#" for c in row] for row in glyph.split()] for glyph in _GLYPHS.values()]
        self._glyphs = np.array(marks, dtype=np.float32)

    def draw(self, rng: np.random.Generator, rows: int) -> tuple[Tensor, Tensor]:
        labels = rng.integers(len(self._glyphs), size=rows)
        x = self._noise * rng.standard_normal((rows, self._size, self._size), dtype=np.float32)
        top, left = rng.integers(self._size - _GLYPH_SIDE + 1, size=(2, rows, 1, 1))
        signs, span = rng.choice([-1, 1], size=(rows, 1, 1)), np.arange(_GLYPH_SIDE)
        where = np.arange(rows)[:, None, None], top + span[:, None], left + span
        x[where] += signs * self._glyphs[labels]
        return torch.from_numpy(x[:, None]), torch.from_numpy(labels)


class Vectors(_DrawnInBlocks):
    """Gaussian vectors, labelled by a random network with one hidden layer that the seed fixes."""

    def __init__(
        self, features: int = 20, classes: int = 5, *, batch_size: int = 32, seed: int = 0
    ) -> None:
        whole_number("`features`", features)
        whole_number("`classes`", classes, 2)
        self.info = StreamInfo("classification", (features,), classes, endless=True)
        super().__init__(
            {"features": features, "classes": classes}, batch_size=batch_size, seed=seed
        )
        rng = self.problem_rng()
        self._hidden = rng.standard_normal((features, 16)) / np.sqrt(features)
        self._head = rng.standard_normal((16, classes))

    def draw(self, rng: np.random.Generator, rows: int) -> tuple[Tensor, Tensor]:
        x = rng.standard_normal((rows, len(self._hidden)), dtype=np.float32)
        # Torch, as NumPy's BLAS would start threads of its own.
        hidden = torch.from_numpy(x).double() @ torch.from_numpy(self._hidden)
        logits = (hidden.abs() - 0.8 + hidden / 2) @ torch.from_numpy(self._head)
        return torch.from_numpy(x), logits.argmax(dim=1)


def on_sphere(rng: np.random.Generator, rows: int, dimension: int, radius: float) -> np.ndarray:
    points = rng.standard_normal((rows, dimension))
    return points * (radius / np.sqrt(np.square(points).sum(axis=1, keepdims=True)))
