"""Writing and reading `best_model.pt` and `best_model.json`.

The architecture is not stored as a program: `torch.export.load` unpickles parts of its archive
without restriction, and `torch.jit.load` runs the code in its own.
"""

import hashlib
import json
import math
import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.files import replacing
from mlcb_torch._common.tensors import snapshot
from mlcb_torch.export._layers import describe_layers
from mlcb_torch.streams.protocol import Stream

FORMAT = 1
WEIGHTS, DESCRIPTION = "best_model.pt", "best_model.json"
_KEYS = {
    "name",
    "input_shape",
    "outputs",
    "labels",
    "layers",
    "weights_sha256",
    "probe",
    "preprocessing",
}
_PROBED_OUTPUTS = 16


def save_best_model(
    run_dir: str | os.PathLike[str], model: nn.Module, *, name: str, stream: Stream
) -> None:
    """Write the weights and their description. A failed write leaves an earlier export whole.

    Args:
        run_dir: The folder to write to.
        model: In eval mode, as `Selector.best_model()` returns it.
        name: The expert's name in the pool.
        stream: What it was trained on. Its `info` and `preprocessing()` are stored.
    """
    folder, info = Path(run_dir), stream.info
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / DESCRIPTION) as text, replacing(folder / WEIGHTS) as weights:
        torch.save(snapshot(model.state_dict()), weights)
        description = {
            "format": FORMAT,
            "name": name,
            "task": info.task,
            "input_shape": list(info.input_shape),
            "outputs": info.outputs,
            "labels": None if info.labels is None else list(info.labels),
            "architecture": repr(model).splitlines(),
            "layers": describe_layers(model),
            "weights_sha256": _digest(weights),
            "probe": probe(model, info.input_shape),
            "preprocessing": stream.preprocessing(),
        }
        text.write(json.dumps(description, indent=1, allow_nan=False).encode() + b"\n")
        text.flush()
        os.fsync(text.fileno())  # A full disk must show before the weights are replaced.


def read_description(run_dir: str | os.PathLike[str]) -> dict[str, Any]:
    folder = Path(run_dir)
    path = folder / DESCRIPTION
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no run folder {folder.absolute()}.")
    if not path.is_file():
        below = [*folder.glob(f"*/{DESCRIPTION}"), *folder.glob(f"*/*/{DESCRIPTION}")]
        remedy = f"Give one run, such as {max(below).parent}" if below else "Let the run finish"
        raise FileNotFoundError(f"{folder} has no {DESCRIPTION}. {remedy}.")
    try:
        description = json.loads(path.read_bytes())
        is_newer = description["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged. Copy it from the run again.") from None
    if is_newer:
        raise ValueError(
            f"{path} has format {description['format']}, but this version reads up to {FORMAT}. "
            "Upgrade mlcb_torch."
        )
    if lacking := _KEYS - description.keys():
        raise ValueError(
            f"{path} is damaged: it lacks {min(lacking)!r}. Copy it from the run again."
        )
    return description


def read_weights(run_dir: str | os.PathLike[str], description: Mapping[str, Any]) -> dict[str, Any]:
    path = Path(run_dir) / WEIGHTS
    if not path.is_file():
        raise FileNotFoundError(f"There is no {path}. Copy it along with {DESCRIPTION}.")
    with path.open("rb") as file:
        if _digest(file) != description["weights_sha256"]:
            raise ValueError(
                f"{path} is damaged, or is not the one that {DESCRIPTION} describes. Copy both "
                "from the run again."
            )
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(f"{path} holds more than tensors, so it is not loaded.") from None


def probe(model: nn.Module, input_shape: tuple[int, ...]) -> list[float] | None:
    """The first outputs for a fixed input. They tell whether a rebuilt model is the same one."""
    x = torch.arange(math.prod(input_shape), dtype=torch.float32).sin().reshape(1, *input_shape)
    try:
        with torch.no_grad():
            outputs = model(x.to(next(model.parameters(), x).device))
        values = outputs.flatten()[:_PROBED_OUTPUTS].float().tolist()
    except Exception:  # A model may refuse made-up input, which must not cost a run its export.
        return None
    return values if all(map(math.isfinite, values)) else None


def _digest(file: Any) -> str:
    file.seek(0)
    return hashlib.file_digest(file, "sha256").hexdigest()
