"""What a data set's first batch tells of it."""

import math
import zlib
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.targets import shaped_like
from mlcb_torch._common.tensors import leaves, logits_of, map_leaves
from mlcb_torch.streams.base import Examples
from mlcb_torch.streams.protocol import StreamInfo


def stream_info(sample: Examples, classes: Any, batches_per_pass: int | None) -> StreamInfo:
    x, y = sample
    tensors = leaves(x)  # In a list, each is one example.
    shape = tuple(tensors[0].shape[0 if isinstance(x, list) else 1 :]) if tensors else ()
    if classes is None and not isinstance(y, Tensor):
        outputs = math.prod(shape) if y is None else 1  # As many as an autoencoder needs.
        return StreamInfo("custom", shape, outputs, None, batches_per_pass)
    if classes is None:
        if not y.is_floating_point():
            raise ValueError(
                "The targets are whole numbers. Set `classes` to the number of classes or, to "
                "predict a quantity, make the targets floats."
            )
        return StreamInfo("regression", shape, y[0].numel(), None, batches_per_pass, score=_squared)
    is_named = isinstance(classes, Iterable) and not isinstance(classes, str)
    names = tuple(map(str, classes)) if is_named else None
    count = whole_number("`classes`", classes if names is None else len(names), 2)
    task: Any = "classification" if isinstance(y, Tensor) else "custom"
    return StreamInfo(task, shape, count, names, batches_per_pass)


def preprocessing(sample: Examples) -> dict[str, Any]:
    """What a pretrained network needs to know of the inputs."""
    x, _ = sample
    if isinstance(x, list) and isinstance(x[0], str):
        return {"kind": "none", "inputs": "texts"}
    if isinstance(x, Tensor) and x.ndim == 4 and x.is_floating_point():
        if x.min() < -0.25:  # Not by a little added noise.
            return {"kind": "none", "inputs": "standardised"}
        if x.max() > 16:
            return {"kind": "none", "mean": 0.0, "std": 1 / 255}
    return {"kind": "none"}


def checksum(tree: Any) -> int:
    """Of about three digits of each float, as the last ones may differ between machines."""
    parts: list[bytes] = []

    def note(leaf: Tensor | str) -> None:
        if isinstance(leaf, str):
            parts.append(leaf.encode(errors="replace"))
        else:
            leaf = leaf.detach().to_dense().cpu()
            rounded = leaf.to(torch.bfloat16).float() if leaf.is_floating_point() else leaf
            parts.append(rounded.numpy().tobytes())

    map_leaves(note, tree, (Tensor, str))
    return zlib.crc32(b"".join(parts))


def _squared(outputs: Any, y: Tensor) -> Tensor:
    """In the targets' own units, as nothing has standardised them."""
    outputs = logits_of(outputs)
    return (outputs - shaped_like(outputs, y)).square().reshape(len(y), -1).mean(dim=1)
