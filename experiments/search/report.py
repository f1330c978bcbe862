"""Turns the results into the table and the picture of docs/results/search.md."""

import argparse
import json
import math
from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments._markdown import markdown_table
from experiments.search.tasks import TASKS, TUNING, UNSEEN

Runs = list[dict[str, Any]]
"""Of one search on one task, in the order of their seeds."""


def read(path: Path) -> dict[str, dict[str, Runs]]:
    """By task and search."""
    results: dict[str, dict[str, Runs]] = defaultdict(lambda: defaultdict(list))
    runs = [json.loads(line) for line in path.read_text().splitlines()]
    for run in sorted(runs, key=lambda run: run["run"][2]):
        results[run["run"][1]][run["run"][0]].append(run)
    return {name: results[name] for name in TASKS if name in results}


def losses(runs: Runs, time: str) -> np.ndarray:
    """On the test rows, at `time` times T."""
    return np.array([run["test"].get(time, math.inf) for run in runs])


def best_rival(searches: dict[str, Runs], time: str) -> str:
    """Optuna's setting with the lowest test loss in hindsight, among those with all seeds."""
    whole = [name for name, runs in searches.items() if len(runs) == len(searches["ours"])]
    rivals = [name for name in whole if not name.startswith("ours")]
    return min(rivals, key=lambda name: np.log(losses(searches[name], time)).mean())


def table(results: dict[str, dict[str, Runs]]) -> str:
    rows, logs = [], {}
    for name, searches in results.items():
        ours = losses(searches["ours"], "1")
        rivals = [searches[best_rival(searches, time)] for time in "12"]
        theirs = [losses(runs, time) for runs, time in zip(rivals, "12", strict=True)]
        logs[name] = np.log(ours / np.array(theirs))
        means = [f"{geometric_mean(each):#.3g}" for each in (ours, *theirs)]
        trials = [mean(run["trials"] for run in runs) for runs in (searches["ours"], rivals[1])]
        ratios = _ratios([logs[name]])
        rows.append([TASKS[name].title, *means, *ratios, "{:.0f} / {:.0f}".format(*trials)])
    for title, names in (("Tuning tasks", TUNING), ("Unseen tasks", UNSEEN), ("All", TASKS)):
        if among := [logs[name] for name in names if name in logs]:
            rows.append([f"**{title}**", "", "", "", *_ratios(among), ""])
    pairs = np.exp(np.concatenate(list(logs.values()), 1))
    medians = [f"{np.median(each):.3f}" for each in pairs]
    wins = [f"{(each < 1).sum()} of {len(each)}" for each in pairs]
    rows += [["The median run", "", "", "", *medians, ""], ["Runs won", "", "", "", *wins, ""]]
    header = ["Task", "Ours, T", "Optuna, T", "Optuna, 2T", "Ratio at T", "Ratio to 2T", "Trials"]
    return markdown_table(header, rows)


def _ratios(logs: list[np.ndarray]) -> list[str]:
    """The geometric mean over tasks and seeds, with its standard error over the seeds."""
    ratios = np.exp(np.mean([each.mean(1) for each in logs], 0))
    variances = sum(each.var(1, ddof=1) / each.shape[1] for each in logs)
    errors = ratios * np.sqrt(variances) / len(logs)
    return [f"{ratio:.3f} ± {error:.3f}" for ratio, error in zip(ratios, errors, strict=True)]


def picture(results: dict[str, dict[str, Runs]]) -> Figure:
    # Ours validates a regression by `SquaredError()`, which is clipped, so its curve would flatter.
    results = {name: each for name, each in results.items() if not TASKS[name].is_regression}
    figure = Figure(figsize=(9.5, 5.4), layout="constrained")
    for axes, (name, searches) in zip(figure.subplots(2, 3).flat, results.items(), strict=False):
        seconds = searches["ours"][0]["run"][3]
        lines = (
            ("Optuna", searches[best_rival(searches, "2")], 2 * seconds, "tab:orange"),
            ("mlcb_torch", searches["ours"], seconds, "tab:blue"),
        )
        early, last = [], []
        for label, runs, end, colour in lines:
            times = np.linspace(0, max(end, *(run["progress"][-1][0] for run in runs)), 200)
            curve = np.exp(np.mean([np.log(_held(run["progress"], times)) for run in runs], 0))
            axes.plot(times, curve, color=colour, label=label, marker="o", markevery=[-1])
            early.append(curve[np.isfinite(curve) & (times >= seconds / 4)][0])
            last.append(curve[-1])
        axes.axhline(last[1], color="tab:blue", linewidth=0.8, linestyle=":")
        top = min(max(early), 2 * max(last))
        axes.set_ylim(min(last) - 0.08 * (top - min(last)), top)
        axes.set_xlim(0, 2.08 * seconds)
        axes.set_title(TASKS[name].title + ("" if name in TUNING else " *"), loc="left", size=10)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 4, 5]))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    figure.supxlabel("Seconds on one thread (* chose no constant)", size=10)
    figure.supylabel("Validation loss of the best model so far", size=10)
    return figure


def _held(progress: list[list[float]], times: np.ndarray) -> np.ndarray:
    when, loss = np.transpose(progress)
    return np.append(math.nan, loss)[np.searchsorted(when, times, side="right")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("outputs/search/results.jsonl"))
    parser.add_argument("--picture", type=Path, default=Path("docs/images/search.png"))
    options = parser.parse_args()
    results = read(options.results)
    print(table(results))
    picture(results).savefig(options.picture, dpi=110)


if __name__ == "__main__":
    main()
