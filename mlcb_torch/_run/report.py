"""What a run says at its end: `summary.json` and the leaderboard."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

from mlcb_torch import Row
from mlcb_torch._common.text import printable
from mlcb_torch._storage.files import replacing

SUMMARY_FORMAT = 1
_SHOWN_ROWS = 20


class Summary(TypedDict):
    """What `summary.json` holds. docs/reference/configuration.md describes the keys."""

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


def as_json(row: Row) -> dict[str, Any]:
    return {key: _finite(value) for key, value in dataclasses.asdict(row).items()}


def write_summary(path: Path, summary: Summary) -> None:
    with replacing(path) as file:
        file.write(json.dumps(summary, indent=1, allow_nan=False).encode() + b"\n")


def leaderboard(summary: Summary) -> str:
    rows = summary["experts"]
    lines = _table(rows[:_SHOWN_ROWS])
    if len(rows) > _SHOWN_ROWS:
        lines.append(f"... and {len(rows) - _SHOWN_ROWS:,} more in summary.json")
    held, constant = summary["holdout_loss"], summary["constant_loss"]
    lines += [
        "",
        f"Served loss {_figure(summary['served_loss'])} over {summary['rounds']:,} rounds. "
        f"Best: {printable(summary['best'])}"
        + ("" if held is None else f", with held-out loss {_figure(held)}")
        + ("." if constant is None else f" (a constant guess has {_figure(constant)})."),
    ]
    return "\n".join(lines)


def no_better_than_constant(summary: Summary) -> str:
    held, constant = summary["holdout_loss"], summary["constant_loss"]
    is_close = held is not None and constant is not None and held < constant
    return (
        f"Warning: the winner is no better than a constant guess on the held-out rows "
        f"({_figure(held)} against {_figure(constant)}"
        + (", which is within their noise" if is_close else "")
        + "). It may need more rounds or another pool, or the inputs may not tell the target."
    )


def earlier_export_kept(summary: Summary, earlier: Mapping[str, Any], place: str) -> str:
    if earlier["holdout_loss"] is None:
        measure, losses = "mean loss", [s["experts"][0]["mean_loss"] for s in (earlier, summary)]
    else:
        measure, losses = "held-out loss", [earlier["holdout_loss"], summary["holdout_loss"]]
    return (
        f"Warning: the export after round {earlier['rounds']:,} was better than this one "
        f"({measure} {_figure(losses[0])} against {_figure(losses[1])}). It is kept in {place}."
    )


def _table(rows: list[dict[str, Any]]) -> list[str]:
    columns = {"mean loss": "mean_loss", "LCB": "lcb", "UCB": "ucb"}
    if has_forecasts := any(row.get("forecast") is not None for row in rows):
        columns["forecast"] = "forecast"
    width = max(len("expert"), *(len(printable(row["name"])) for row in rows))
    heads = "  ".join(f"{head:>9}" for head in ("updates", *columns))
    lines = [f"{'expert':<{width}}  {heads}" + "  80% band" * has_forecasts]
    for row in rows:
        cells = [f"{printable(row['name']):<{width}}", f"{row['updates']:>9,}"]
        cells += [f"{_figure(row[key]):>9}" for key in columns.values()]
        if row.get("forecast") is not None:
            cells.append(f"{_figure(row['forecast_low'])} to {_figure(row['forecast_high'])}")
        if row["reason"]:
            cells.append(f"{row['status']}: {printable(row['reason'])[:100]}")
        lines.append("  ".join(cells))
    return lines


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e3 else f"{value:.2e}"


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
