"""What a run says at its end: `summary.json` and the leaderboard."""

import dataclasses
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from mlcb_torch import Row
from mlcb_torch._common.calling import call
from mlcb_torch._common.files import replacing
from mlcb_torch._common.tensors import to_device
from mlcb_torch._common.text import printable
from mlcb_torch.scores import Score

SUMMARY_FORMAT = 1
_SHOWN_ROWS = 20


class Summary(TypedDict):
    """What `summary.json` holds. docs/configuration.md describes the keys."""

    format: int
    rounds: int
    examples: int
    served_loss: float | None
    best: str
    holdout_loss: float | None
    finished: bool
    experts: list[dict[str, Any]]


def holdout_loss(
    model: nn.Module, batches: Iterable[tuple[Any, Tensor]], score: Score
) -> float | None:
    device = next(model.parameters(), torch.empty(0)).device
    total, count = 0.0, 0
    with torch.no_grad():
        for x, y in batches:
            scores = score(call(model, to_device(x, device)), to_device(y, device))
            total += torch.as_tensor(scores).cpu().double().sum().item()
            count += len(scores)
    return _finite(total / count) if count else None


def as_json(row: Row) -> dict[str, Any]:
    return {key: _finite(value) for key, value in dataclasses.asdict(row).items()}


def write_summary(path: Path, summary: Summary) -> None:
    text = json.dumps(summary, indent=1, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


def leaderboard(summary: Summary) -> str:
    rows = summary["experts"]
    shown = rows[:_SHOWN_ROWS]
    width = max(len("expert"), *(len(printable(row["name"])) for row in shown))
    lines = [f"{'expert':<{width}}  {'updates':>9}  {'mean loss':>9}  {'LCB':>9}  {'UCB':>9}"]
    for row in shown:
        numbers = "  ".join(f"{_figure(row[key]):>9}" for key in ("mean_loss", "lcb", "ucb"))
        note = f"  {row['status']}: {printable(row['reason'])[:100]}" if row["reason"] else ""
        lines.append(f"{printable(row['name']):<{width}}  {row['updates']:>9,}  {numbers}{note}")
    if len(rows) > len(shown):
        lines.append(f"... and {len(rows) - len(shown):,} more in summary.json")
    held = summary["holdout_loss"]
    lines += [
        "",
        f"Served loss {_figure(summary['served_loss'])} over {summary['rounds']:,} rounds. "
        f"Best: {printable(summary['best'])}"
        + ("." if held is None else f", with held-out loss {_figure(held)}."),
    ]
    return "\n".join(lines)


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e3 else f"{value:.2e}"


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
