"""An export's files, `best_model.pt` and `best_model.json`, and their formats.

Each format only adds keys to the one before, and a key that is absent means what it did then.
"""

import hashlib
import json
import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mlcb_torch._storage.files import replacing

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


def oldest_format(description: Mapping[str, Any], is_pretrained: bool) -> int:
    """The first format whose readers would make the same predictions."""
    network, preprocessing = description.get("network") or {}, description["preprocessing"]
    needs_3 = (
        "deep" in preprocessing
        or "left" in network.get("tokenizer", ())
        or "processor" in network.get("pictures", ())
        or "own_convolutions" in network.get("lora", ())
        # It is built from the run's config, and an earlier reader would prepare inputs otherwise.
        or (is_pretrained and not network)
    )
    needs_2 = (
        network
        or not all(hasattr(nn, layer["type"]) for layer in description["layers"] or ())
        or preprocessing["kind"] == "text"
    )
    return max(3 if needs_3 else 2 if needs_2 else 1, preprocessing.get("format", 1))


def write(folder: Path, description: dict[str, Any], state: Mapping[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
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
        remedy = "A run writes it at its end, unless the winner is a fixed function"
        remedy = f"Give one run, such as {max(below).parent}" if below else remedy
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


def _digest(file: Any) -> str:
    file.seek(0)
    return hashlib.file_digest(file, "sha256").hexdigest()
