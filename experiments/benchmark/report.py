"""Turns the runs' rows into Markdown tables."""

from collections import Counter
from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any

import numpy as np

from experiments._markdown import markdown_table
from experiments.benchmark.contenders import DEFAULT
from experiments.benchmark.tasks import TASKS

BUDGETS = (1, 2, 4)
Rows = list[dict[str, Any]]
_NEAR_ZERO = 0.02
_ONE_POINT = 0.01
_BY_BUDGET = [f"M = {budget}" for budget in BUDGETS]


def where(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def distinct(rows: Rows, key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def halves(rows: Rows) -> dict[str, Rows]:
    split = {
        "Tuning": [row for row in rows if not TASKS[row["task"]].held_out],
        "Held-out": [row for row in rows if TASKS[row["task"]].held_out],
    }
    return {name: part for name, part in split.items() if part}


def ratio(rows: Rows) -> float:
    return geometric_mean([row["served"] / row["hindsight"] for row in rows])


def spread(rows: Rows) -> float:
    """The standard deviation over seeds of each seed's mean ratio."""
    return _deviation([ratio(where(rows, seed=seed)) for seed in distinct(rows, "seed")])


def ranked(rows: Rows) -> list[str]:
    return sorted(distinct(rows, "scheduler"), key=lambda name: ratio(where(rows, scheduler=name)))


def markdown(replayed: Rows, live: Rows, unbudgeted: Rows | None = None) -> str:
    default = where(replayed, scheduler=DEFAULT)
    sections = {
        "Schedulers, all tasks": _schedulers(replayed),
        "Schedulers, by half": _by_half(replayed),
        "The default's served loss": _served(default),
        "The default's final pick and cost": _picks(default),
    }
    if unbudgeted:
        line = [_with_spread(unbudgeted), _near_best(unbudgeted)]
        sections["The default at M = K"] = markdown_table(["Ratio", "Near best"], [line])
    for task in distinct(live, "task"):
        sections[f"Live: {task}"] = _live(where(live, task=task))
    return "\n".join(f"### {title}\n\n{table}\n" for title, table in sections.items())


def _schedulers(rows: Rows) -> str:
    def line(name: str) -> list[str]:
        own = where(rows, scheduler=name)
        near = _near_best([row for row in own if row["budget"] > 1])
        return [name, *(_with_spread(part) for part in _per_budget(own)), near]

    return markdown_table(["Scheduler", *_BY_BUDGET, "Near best, M ≥ 2"], map(line, ranked(rows)))


def _by_half(rows: Rows) -> str:
    parts = halves(rows)

    def line(name: str) -> list[str]:
        owns = (where(part, scheduler=name) for part in parts.values())
        return [name, *(f"{ratio(part):.3f}" for own in owns for part in _per_budget(own))]

    head = [f"{half}, {budget}" for half in parts for budget in _BY_BUDGET]
    return markdown_table(["Scheduler", *head], map(line, ranked(rows)))


def _served(rows: Rows) -> str:
    def cell(part: Rows) -> str:
        hindsight = _mean(part, "hindsight")
        difference = f" ({_mean(part, 'served') - hindsight:+.4f})"
        return _with_spread(part) + (difference if hindsight < _NEAR_ZERO else "")

    def line(task: str) -> list[str]:
        own = where(rows, task=task)
        return [task, f"{_mean(own, 'hindsight'):.4f}", *map(cell, _per_budget(own))]

    return markdown_table(
        ["Task", "Hindsight best", *_BY_BUDGET], map(line, distinct(rows, "task"))
    )


def _picks(rows: Rows) -> str:
    def line(task: str) -> list[str]:
        own = where(rows, task=task)
        parts = _per_budget(own)
        return [
            task,
            f"{_mean(own, 'best_holdout'):.4f}",
            *(_mean_and_spread(part, "holdout") for part in parts),
            _near_best([row for row in own if row["budget"] > 1]),
            " / ".join(f"{_mean(part, 'cpu_share'):.0%}" for part in parts),
        ]

    head = ["Task", "Best expert", *_BY_BUDGET, "Near best, M ≥ 2", "CPU of all K"]
    return markdown_table(head, map(line, distinct(rows, "task")))


def _live(rows: Rows) -> str:
    def line(run: str) -> list[str]:
        own = where(rows, run=run)
        picks = Counter(row["pick"] for row in own).most_common()
        return [
            run,
            _mean_and_spread(own, "served"),
            _with_spread(own),
            _mean_and_spread(own, "holdout"),
            ", ".join(f"{pick} ×{count}" for pick, count in picks),
            f"{_mean(own, 'steps'):,.0f}",
            f"{_mean(own, 'seconds'):.1f}",
        ]

    head = ["Run", "Served", "Ratio", "Held-out", "Final pick", "Steps", "CPU s"]
    return markdown_table(head, map(line, distinct(rows, "run")))


def _per_budget(rows: Rows) -> list[Rows]:
    return [where(rows, budget=budget) for budget in BUDGETS]


def _near_best(rows: Rows) -> str:
    near = sum(row["holdout"] - row["best_holdout"] <= _ONE_POINT + 1e-7 for row in rows)
    return f"{near}/{len(rows)}"


def _with_spread(rows: Rows) -> str:
    return f"{ratio(rows):.3f} ± {spread(rows):.3f}"


def _mean(rows: Rows, key: str) -> float:
    return float(np.mean([row[key] for row in rows]))


def _mean_and_spread(rows: Rows, key: str) -> str:
    return f"{_mean(rows, key):.4f} ± {_deviation([row[key] for row in rows]):.4f}"


def _deviation(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1)) if len(values) > 1 else 0.0
