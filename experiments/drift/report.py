"""The tables and the picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

_SMOOTHING = 50
_COLOURS = {"default": "tab:blue", "drift": "tab:red", "River": "tab:gray"}


class Run(NamedTuple):
    losses: list[float]
    """The served loss of each round."""
    advisors: list[str]


def served(runs: Sequence[Run]) -> float:
    return fmean(fmean(run.losses) for run in runs)


def with_spread(runs: Sequence[Run]) -> str:
    """The mean served loss, and its standard deviation over seeds."""
    means = [fmean(run.losses) for run in runs]
    return f"{fmean(means):.3f}" + (f" ± {stdev(means):.3f}" if len(means) > 1 else "")


def draw(results: Mapping[str, Mapping[str, Sequence[Run]]], path: Path) -> None:
    """For each task: the served loss over all seeds, and who advised on the first."""
    figure = Figure(figsize=(3.8 * len(results), 5), layout="constrained")
    columns = figure.subplots(2, len(results), sharex=True, squeeze=False).T
    for (task, methods), (above, below) in zip(results.items(), columns, strict=True):
        advisors = {method: methods[method][0].advisors for method in ("default", "drift")}
        names = sorted({name for run in advisors.values() for name in run})
        for method, runs in methods.items():
            losses = np.mean([run.losses for run in runs], axis=0)
            smooth = np.convolve(losses, np.full(_SMOOTHING, 1 / _SMOOTHING), "valid")
            rounds = np.arange(len(smooth)) + _SMOOTHING // 2
            above.plot(rounds, smooth, color=_COLOURS[method], label=method, linewidth=1.2)
        for shift, (method, run) in zip((0.17, -0.17), advisors.items(), strict=True):
            lanes = [names.index(name) + shift for name in run]
            below.plot(lanes, "|", color=_COLOURS[method], markersize=4)
        above.set(title=task, ylim=0)
        below.set(xlabel="round")
        below.set_yticks(range(len(names)), names, fontsize=7)
    columns[0][0].set_ylabel("served error")
    columns[0][0].legend()
    columns[0][1].set_ylabel("advisor")
    figure.savefig(path, dpi=90)
