"""New rows or pictures as batches of a model's inputs. One that cannot be read keeps its place."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mlcb_torch.streams.table._new_rows import NewRows
from mlcb_torch.streams.table._rows import Spelling, find_column

_BATCH_PICTURES, _BATCH_PIXELS = 64, 1 << 21


class Inputs(NamedTuple):
    x: Tensor
    kept: list[dict[str, str]]
    places: list[str]
    problems: list[str | None]


def from_table(
    data: str | os.PathLike[str] | Iterable[Mapping[str, Any]],
    preprocessing: Mapping[str, Any],
    spelling: Spelling,
    keep: Sequence[str],
) -> Iterator[Inputs]:
    source = data if isinstance(data, str | os.PathLike) else _json_lines(data)
    if isinstance(source, BytesIO) and not source.getvalue():
        return
    new = NewRows(source, preprocessing, spelling)
    try:
        positions = {name: find_column(new.table.names, name) for name in keep}
        for rows, x in new.batches():
            kept = [{n: r.cells[p] if r.cells else "" for n, p in positions.items()} for r in rows]
            places = list(map(new.table.where, rows))
            problems = [
                r.problem and f"{at}: {r.problem}." for r, at in zip(rows, places, strict=True)
            ]
            yield Inputs(torch.from_numpy(x), kept, places, problems)
    finally:
        new.table.close()


def _json_lines(rows: Iterable[Mapping[str, Any]]) -> BytesIO:
    """As text, so that they are read by the very code that reads a file."""
    content = BytesIO()
    for row in rows:
        if not isinstance(row, Mapping):
            raise TypeError(f"Give a path or a list of dicts, one a row. It holds {row!r}.")
        content.write(json.dumps(dict(row), default=str).encode() + b"\n")
    content.seek(0)
    return content


def from_pictures(
    path: str | os.PathLike[str], preprocessing: Mapping[str, Any]
) -> Iterator[Inputs]:
    from mlcb_torch.streams.pictures import (
        find_pictures,
        read_picture,
        standardise,
    )  # Needs Pillow.

    root, shape = Path(path).expanduser(), preprocessing["shape"]
    if not root.exists():
        raise FileNotFoundError(f"There is no picture or folder {root.absolute()}.")
    files, folder = (find_pictures(root), root) if root.is_dir() else ([root], root.parent)
    if not files:
        raise ValueError(f"There are no pictures in or below {root}.")
    size = max(1, min(_BATCH_PICTURES, _BATCH_PIXELS // math.prod(shape)))
    for start in range(0, len(files), size):
        batch = files[start : start + size]
        pixels = torch.zeros(len(batch), *shape, dtype=torch.uint8)
        problems: list[str | None] = [None] * len(batch)
        for index, file in enumerate(batch):
            try:
                pixels[index] = read_picture(file, shape)
            except ValueError as error:
                problems[index] = str(error)
        x = standardise(pixels, preprocessing["mean"], preprocessing["std"])
        kept = [{"file": file.relative_to(folder).as_posix()} for file in batch]
        yield Inputs(x, kept, list(map(str, batch)), problems)
