"""The held-out loss of the model in hand against CPU seconds."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from experiments.finetuning.race import TOLERANCE, Course, Search
from experiments.finetuning.report import Courses


def draw(courses: Courses, contenders: Mapping[str, Search], path: Path) -> None:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    panels = figure.subplots(1, len(courses), squeeze=False)[0]
    for axes, (task, seeds) in zip(panels, courses.items(), strict=True):
        grid = np.geomspace(seeds[0].limit / 50, seeds[0].limit, 200)
        for number, (name, contender) in enumerate(contenders.items()):
            runs = [run for course in seeds for run in _losses(course, contender, grid)]
            axes.plot(grid, np.mean(runs, axis=0), label=name, linewidth=1.3 if number else 2.6)
        goal = np.mean([course.goal for course in seeds])
        within = f"Within {TOLERANCE:.0%} of the best candidate"
        axes.axhline(goal, color="black", linestyle=":", linewidth=1, label=within)
        axes.set(title=task, xscale="log", xlabel="CPU seconds", xlim=(grid[0], grid[-1]))
        axes.set_xticks([tick for tick in (3, 10, 30, 100) if grid[0] < tick < grid[-1]])
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.92")
    panels[0].set_ylabel("Held-out log loss of the model in hand")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=90)


def _losses(course: Course, contender: Search, grid: np.ndarray) -> list[np.ndarray]:
    untrained = 0.0, course.recording.curves.advice.item(0, 0)
    runs = (np.array([untrained, *course.run(contender, order)]) for order in course.orders)
    return [run[run[:, 0].searchsorted(grid, "right") - 1, 1] for run in runs]
