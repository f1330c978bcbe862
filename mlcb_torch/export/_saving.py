"""From a model and its stream to an export."""

import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from mlcb_torch._common.tensors import snapshot
from mlcb_torch._common.torch_private import uncompiled
from mlcb_torch._storage import export as files
from mlcb_torch.export._architecture import describe_architecture
from mlcb_torch.export._likeness import patches, plain_name, probe, renamed
from mlcb_torch.pretrained._wrapper import Wrapper
from mlcb_torch.streams.protocol import Stream

log = logging.getLogger("mlcb_torch")


def save_best_model(
    run_dir: str | os.PathLike[str],
    model: nn.Module,
    *,
    name: str,
    stream: Stream,
    params: Mapping[str, Any] | None = None,
) -> bool:
    """Write the weights and their description. A failed write leaves an earlier export whole.

    Args:
        run_dir: The folder to write to.
        model: In eval mode, as `Selector.best_model()` returns it.
        name: The expert's name in the pool.
        stream: What it was trained on. Its `info` and `preprocessing()` are stored.
        params: The expert's settings, from which a search's winner can be built again.

    Returns:
        False if the model is a `FixedExpert`'s function. The folder then has no export.
    """
    folder, info = Path(run_dir), stream.info
    if getattr(model, "is_function", False):
        log.warning(
            f"The best expert, {name!r}, is a fixed function, which has no weights to export. No "
            "model that was trained did better, so go on using that function."
        )
        for file in (files.DESCRIPTION, files.WEIGHTS):  # They would pass for the winner's.
            (folder / file).unlink(missing_ok=True)
        return False
    weights = renamed(snapshot(model.state_dict()), plain_name)
    description: dict[str, Any] = {
        "format": files.FORMAT,
        "name": name,
        "params": json.loads(json.dumps(dict(params or {}), default=str), parse_constant=str),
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
    description |= describe_architecture(model, weights, description)
    description["format"] = files.oldest_format(description, isinstance(uncompiled(model), Wrapper))
    files.write(folder, description, weights)
    return True
