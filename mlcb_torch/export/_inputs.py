"""New pictures as batches of a model's inputs. One that cannot be read keeps its place."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from mlcb_torch.streams.pictures import find_pictures, read_picture, standardise
from mlcb_torch.streams.table._encode.new_rows import EncodedRows

_BATCH_PICTURES, _BATCH_PIXELS = 64, 1 << 21


def from_pictures(
    path: str | os.PathLike[str], preprocessing: Mapping[str, Any]
) -> Iterator[EncodedRows]:
    root, shape = Path(path).expanduser(), preprocessing["shape"]
    if not root.exists():
        raise FileNotFoundError(f"There is no picture or folder {root.absolute()}.")
    files, folder = (find_pictures(root), root) if root.is_dir() else ([root], root.parent)
    if not files:
        raise ValueError(f"There are no pictures in or below {root}.")
    size = max(1, min(_BATCH_PICTURES, _BATCH_PIXELS // math.prod(shape)))
    for start in range(0, len(files), size):
        batch = files[start : start + size]
        pixels = torch.zeros(len(batch), *shape)
        problems: list[str | None] = [None] * len(batch)
        for index, file in enumerate(batch):
            try:
                pixels[index] = read_picture(file, shape, deep="deep" in preprocessing)
            except ValueError as error:
                problems[index] = str(error)
        x = standardise(pixels, preprocessing["mean"], preprocessing["std"])
        kept = [{"file": file.relative_to(folder).as_posix()} for file in batch]
        yield EncodedRows(x, kept, list(map(str, batch)), problems)
