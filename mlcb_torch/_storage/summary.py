"""What `summary.json` holds. docs/reference/configuration.md describes the keys."""

import json
import math
from pathlib import Path
from typing import Any, TypedDict

from mlcb_torch._common.tensors import map_leaves
from mlcb_torch._storage.files import replacing

FORMAT = 1
"""Keys have only ever been added, so a reader must not count on those after `experts`."""


class Summary(TypedDict):
    format: int
    rounds: int
    examples: int
    served_loss: float | None
    best: str
    holdout_loss: float | None
    constant_loss: float | None
    beats_constant: bool | None
    finished: bool
    experts: list[dict[str, Any]]
    best_params: dict[str, Any]
    best_round: int
    validation_loss: float | None
    maximize: bool
    rivals: list[str] | None
    search: dict[str, int] | None
    export_matches: bool | None


def write_summary(path: Path, summary: Summary) -> None:
    content = map_leaves(lambda value: value if math.isfinite(value) else None, summary, float)
    with replacing(path) as file:
        file.write(json.dumps(content, indent=1, allow_nan=False, default=str).encode() + b"\n")
