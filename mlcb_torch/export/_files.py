"""Writing and reading `best_model.pt` and `best_model.json`."""

import hashlib
import json
import os
import pickle
from collections import OrderedDict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.tensors import snapshot
from mlcb_torch._storage.files import replacing
from mlcb_torch.export._architecture import describe_architecture
from mlcb_torch.export._likeness import patches, plain_name, probe, uncompiled
from mlcb_torch.pretrained._wrappers import Wrapper
from mlcb_torch.streams.protocol import Stream

FORMAT = 3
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
    state = renamed(snapshot(model.state_dict()), plain_name)
    description: dict[str, Any] = {
        "format": FORMAT,
        "name": name,
        "task": info.task,
        "input_shape": list(info.input_shape),
        "outputs": info.outputs,
        "labels": None if info.labels is None else list(info.labels),
        "architecture": repr(uncompiled(model)).splitlines(),
        "layers": None,
        "patches": patches(model),
        "preprocessing": stream.preprocessing(),
    }
    description["probe"] = probe(model, description)
    description |= describe_architecture(model, state, description)
    description["format"] = _oldest_format(model, description)
    with replacing(folder / DESCRIPTION) as text, replacing(folder / WEIGHTS) as weights:
        torch.save(state, weights)
        description["weights_sha256"] = _digest(weights)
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


def renamed(state: dict[str, Any], rename: Callable[[str], str]) -> dict[str, Any]:
    """A module's state under other names. Its layers' versions follow."""
    result: Any = OrderedDict((rename(name), value) for name, value in state.items())
    versions = {rename(name): each for name, each in getattr(state, "_metadata", {}).items()}
    vars(result)["_metadata"] = versions
    return result


def _oldest_format(model: nn.Module, description: Mapping[str, Any]) -> int:
    """1 wherever its readers would make the same predictions."""
    is_new = (
        isinstance(uncompiled(model), Wrapper)
        or "network" in description
        or not all(hasattr(nn, layer["type"]) for layer in description["layers"] or ())
        or description["preprocessing"]["kind"] == "text"
    )
    return max(2 if is_new else 1, description["preprocessing"].get("format", 1))


def _digest(file: Any) -> str:
    file.seek(0)
    return hashlib.file_digest(file, "sha256").hexdigest()
