"""Writing and reading `best_model.pt` and `best_model.json`.

The architecture is not stored as a program: `torch.export.load` unpickles parts of its archive
without restriction, and `torch.jit.load` runs the code in its own.
"""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch._tensors import snapshot
from mlcb_torch.streams.protocol import StreamInfo

FORMAT = 1
WEIGHTS, DESCRIPTION = "best_model.pt", "best_model.json"
_PROBED_OUTPUTS = 16


def save_best_model(
    run_dir: str | os.PathLike[str],
    model: nn.Module,
    *,
    name: str,
    example: Any,
    preprocessing: Mapping[str, Any],
    info: StreamInfo,
) -> None:
    """Write the weights and their description. A failed write leaves an earlier export whole.

    Args:
        run_dir: The folder to write to.
        model: In eval mode, as `Selector.best_model()` returns it.
        name: The expert's name in the pool.
        example: One batch of inputs. Only its type is used; none of the data is stored.
        preprocessing: What the stream's `preprocessing()` returned.
        info: The stream's `info`.
    """
    folder = Path(run_dir)
    folder.mkdir(parents=True, exist_ok=True)
    drafts = {file: folder / f".{file}.partial" for file in (WEIGHTS, DESCRIPTION)}
    takes_floats = isinstance(example, Tensor) and example.dtype == torch.float32
    can_probe = takes_floats and preprocessing["kind"] != "none"
    try:
        with drafts[WEIGHTS].open("wb") as file:
            torch.save(snapshot(model.state_dict()), file)
            _flush(file)
        description = {
            "format": FORMAT,
            "name": name,
            "task": info.task,
            "input_shape": list(info.input_shape),
            "outputs": info.outputs,
            "labels": None if info.labels is None else list(info.labels),
            "architecture": repr(model).splitlines(),
            "weights_sha256": _digest(drafts[WEIGHTS]),
            "probe": probe(model, info.input_shape) if can_probe else None,
            "preprocessing": dict(preprocessing),
        }
        with drafts[DESCRIPTION].open("wb") as file:
            file.write(json.dumps(description, indent=1, allow_nan=False).encode() + b"\n")
            _flush(file)
        for final, draft in drafts.items():
            draft.replace(folder / final)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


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


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _flush(file: Any) -> None:
    file.flush()
    os.fsync(file.fileno())
