"""The benchmark's two pictures."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from experiments.benchmark.contenders import DEFAULT
from experiments.benchmark.report import BUDGETS, Rows, distinct, halves, ranked, ratio, where
from experiments.benchmark.tasks import TASKS

_XLABEL = "Served loss over that of the best expert in hindsight (lower is better)"


def schedulers(rows: Rows, path: Path) -> None:
    """Each scheduler's geometric mean on either half."""
    names = ranked(rows)
    figure, panels = _figure(names)
    for budget, axes in panels.items():
        for (half, part), marker in zip(halves(rows).items(), "oD", strict=False):
            ratios = [ratio(where(part, scheduler=name, budget=budget)) for name in names]
            axes.plot(ratios, range(len(names)), marker, markersize=5, label=f"{half} tasks")
        axes.axhspan(names.index(DEFAULT) - 0.5, names.index(DEFAULT) + 0.5, color="0.92")
    _save(figure, path)


def tasks(rows: Rows, path: Path) -> None:
    """The default's seeds among the other schedulers' means."""
    names = distinct(rows, "task")
    figure, panels = _figure([name + " (held out)" * TASKS[name].held_out for name in names])
    for budget, axes in panels.items():
        for place, task in enumerate(names):
            part = where(rows, task=task, budget=budget)
            rivals = [name for name in ranked(part) if not name.startswith(DEFAULT)]
            others = [ratio(where(part, scheduler=name)) for name in rivals]
            seeds = [ratio([row]) for row in where(part, scheduler=DEFAULT)]
            hidden = "_" * (place > 0)  # Matplotlib leaves such labels out of the legend.
            label = f"{hidden}Each other scheduler's mean"
            axes.plot(others, [place] * len(others), "|", color="0.5", markersize=12, label=label)
            label = f"{hidden}{DEFAULT}, each seed"
            axes.plot(seeds, [place] * len(seeds), "o", color="C3", markersize=4, label=label)
    _save(figure, path)


def _figure(labels: list[str]) -> tuple[Figure, dict[int, Axes]]:
    figure = Figure(figsize=(11, 1.6 + 0.24 * len(labels)), layout="constrained")
    panels = dict(zip(BUDGETS, figure.subplots(1, len(BUDGETS), sharey=True), strict=True))
    for budget, axes in panels.items():
        axes.set(title=f"M = {budget}", xscale="log", ylim=(len(labels) - 0.5, -0.5))
        axes.set_yticks(range(len(labels)), labels)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.grid(color="0.9")
    return figure, panels


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        low, high = axes.get_xlim()
        ticks = (1, 1.2, 1.5, 2, 3) if high < 3.5 else (1, 1.5, 2, 3, 5, 10, 20)
        shown = [tick for tick in ticks if low <= tick <= high]
        axes.set_xticks(shown, [f"{tick:g}" for tick in shown])
        axes.xaxis.set_minor_locator(NullLocator())
    figure.supxlabel(_XLABEL, fontsize="medium")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(path, dpi=90)
