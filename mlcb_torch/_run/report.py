"""What a run says at its end."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from mlcb_torch._common.text import printable
from mlcb_torch._run.feed import ServedTotals
from mlcb_torch._run.holdout import HoldoutLosses
from mlcb_torch._run.validator import FitResult
from mlcb_torch._storage.summary import FORMAT, Summary
from mlcb_torch.search import Space
from mlcb_torch.selector import Selector

_SHOWN_ROWS, _NAMED_RIVALS = 20, 4


def summarise(
    selector: Selector,
    totals: ServedTotals,
    winner: FitResult | None,
    held: HoldoutLosses,
    export_matches: bool | None,
    finished: bool,
) -> Summary:
    rows = selector.leaderboard()
    best = winner or rows[0]
    # The candidates that are alive are no more a search's rivals than those it has yet to draw.
    rivals = selector.rivals() if selector.search is None and winner is not None else None
    if rivals is not None:
        rivals = [name for name in (rows[0].name, *rivals) if name != best.name]
    counts = None
    if isinstance(space := selector.search, Space):
        counts = {"candidates": len(space.study.trials), "failed": space.failures}
    return Summary(
        format=FORMAT,
        rounds=selector.rounds,
        examples=totals.examples,
        served_loss=totals.served_loss,
        best=best.name,
        holdout_loss=held.winner,
        constant_loss=held.constant,
        beats_constant=held.beats_constant,
        finished=finished,
        experts=[dataclasses.asdict(row) for row in rows],
        best_params=best.params,
        best_round=0 if winner is None else winner.round,
        validation_loss=None if winner is None else winner.loss,
        maximize=selector.maximize,
        rivals=rivals,
        search=counts,
        export_matches=export_matches,
    )


def leaderboard(summary: Summary) -> str:
    rows, rounds = summary["experts"], summary["rounds"]
    lines = _table(rows[:_SHOWN_ROWS])
    if summary["maximize"]:
        lines.insert(0, "The score is a reward. Each loss is its negative, so lower is better.")
    if len(rows) > _SHOWN_ROWS:
        lines.append(f"... and {len(rows) - _SHOWN_ROWS:,} more in summary.json")
    held, constant = summary["holdout_loss"], summary["constant_loss"]
    lines += [
        "",
        f"Served loss {_figure(summary['served_loss'])} over {rounds:,} rounds. "
        f"Best: {printable(summary['best'])}"
        + ("" if held is None else f", with held-out loss {_figure(held)}")
        + ("." if constant is None else f" (a constant guess has {_figure(constant)})."),
    ]
    if summary["best_params"]:
        lines.append(f"Its settings: {_settings(summary['best_params'])}")
    if (validated := summary["validation_loss"]) is not None:
        lines.append(
            f"Its weights are those of round {summary['best_round']:,}, which did best on separate "
            f"validation rows (loss {_figure(validated)})."
        )
    if (rivals := summary["rivals"]) is not None:
        lines.append(_verdict(rivals))
    if (search := summary["search"]) is not None:
        lines.append(
            f"The search drew {search['candidates']:,} candidates, of which {search['failed']:,} "
            "failed. It is never settled: a longer one could find better settings."
        )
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


def _verdict(rivals: list[str]) -> str:
    if not rivals:
        return "The winner is settled: no other expert is likely to catch up."
    names = ", ".join(map(printable, rivals[:_NAMED_RIVALS]))
    more = f" and {len(rivals) - _NAMED_RIVALS:,} more" if len(rivals) > _NAMED_RIVALS else ""
    return f"The race is open: {names}{more} could still win with more training."


def _table(rows: list[dict[str, Any]]) -> list[str]:
    columns = {"mean loss": "mean_loss", "LCB": "lcb", "UCB": "ucb"}
    bands = [
        f"{_figure(row['forecast_low'])} to {_figure(row['forecast_high'])}"
        if math.isfinite(row["forecast"])
        else ""
        for row in rows
    ]
    if any(bands):
        columns["forecast"] = "forecast"
    names = ["expert", *(printable(row["name"]) for row in rows)]
    numbers = [["updates", *columns]]
    numbers += [[f"{r['updates']:,}", *(_figure(r[key]) for key in columns.values())] for r in rows]
    settings = [_settings(row["params"]) for row in rows]
    table = [_padded(names), ["  ".join(f"{cell:>9}" for cell in line) for line in numbers]]
    for head, cells in (("80% band", bands), ("settings", settings)):
        if any(cells):
            table.append(_padded([head, *cells]))
    reasons = [r["reason"] and f"{r['status']}: {printable(r['reason'])[:100]}" for r in rows]
    table.append(["", *(reason or "" for reason in reasons)])
    return ["  ".join(line).rstrip() for line in zip(*table, strict=True)]


def _padded(cells: list[str]) -> list[str]:
    width = max(map(len, cells))
    return [cell.ljust(width) for cell in cells]


def _settings(params: Mapping[str, Any]) -> str:
    shown = {k: f"{v:.3g}" if isinstance(v, float) else str(v) for k, v in params.items()}
    return printable(" ".join(f"{key}={text.replace(', ', ',')}" for key, text in shown.items()))


def _figure(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e3 else f"{value:.2e}"
