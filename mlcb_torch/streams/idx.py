"""The idx files of the MNIST family, gzipped or not."""

import gzip
import math
import os
import struct
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

__all__ = ["has_split", "load_split"]

_UNSIGNED_BYTES = b"\x00\x00\x08"
_GZIP = b"\x1f\x8b"


def load_split(root: str | os.PathLike[str], train: bool) -> tuple[Tensor, Tensor]:
    """uint8 images [N, 1, H, W] and int64 labels [N] from the folder with the four files."""
    folder = Path(root).expanduser()
    arrays = []
    for name, dimensions in zip(_names(train), (3, 1), strict=True):
        if (path := _find(folder, name)) is None:
            raise FileNotFoundError(f"{folder} has no file {name} or {name}.gz.")
        arrays.append(_read(path, dimensions))
    images, labels = arrays
    if len(images) != len(labels):
        raise ValueError(
            f"{folder} has {len(images)} images but {len(labels)} labels for them. "
            "Its files are not from one data set."
        )
    return images.unsqueeze(1), labels.long()


def has_split(root: str | os.PathLike[str], train: bool) -> bool:
    """Whether the folder has either of that split's files."""
    return any(_find(Path(root).expanduser(), name) for name in _names(train))


def _names(train: bool) -> tuple[str, str]:
    split = "train" if train else "t10k"
    return f"{split}-images-idx3-ubyte", f"{split}-labels-idx1-ubyte"


def _find(folder: Path, name: str) -> Path | None:
    # Some archive tools restore the name stored inside the gzip, which has a dot before "idx".
    spellings = (name, f"{name}.gz", name.replace("-idx", ".idx"))
    return next((folder / s for s in spellings if (folder / s).is_file()), None)


def _read(path: Path, dimensions: int) -> Tensor:
    damaged = f"{path} is damaged or is not an idx file of bytes. Fetch it again."
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(_GZIP) else data
        shape = struct.unpack_from(f">{dimensions}I", data, offset=4)
    except (OSError, EOFError, zlib.error, struct.error) as error:
        raise ValueError(damaged) from error
    start = 4 + 4 * dimensions
    if data[:4] != _UNSIGNED_BYTES + bytes([dimensions]) or len(data) != start + math.prod(shape):
        raise ValueError(damaged)
    return torch.from_numpy(np.frombuffer(data, np.uint8, offset=start).reshape(shape).copy())
