"""What the experiments share: their flags, stored results, tables and pictures."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments._markdown import markdown_table
from mlcb_torch import Scheduler

Arrays = dict[str, np.ndarray]
Rule = Callable[[int, int], Scheduler]
"""Builds a scheduler from a run's seed and its number of rounds."""

LETTER, SCALED, GUARANTEED, DEFAULT = (
    "M-LCB, to the letter",
    "M-LCB, scale 0.3",
    "MLCB.guaranteed()",
    "MLCB(), our default",
)
_OUR_COLOURS = {LETTER: "#56B4E9", SCALED: "#0072B2", GUARANTEED: "#009E73", DEFAULT: "#000000"}
_RIVAL_COLOURS = ("#D55E00", "#E69F00", "#CC79A7", "#999999")


@dataclass(frozen=True)
class Study:
    name: str
    runs: int
    rounds: int
    folder: Path
    reuse: bool

    @classmethod
    def from_flags(
        cls, name: str, about: str | None, argv: Sequence[str] | None, *, runs: int, rounds: int
    ) -> "Study":
        parser = argparse.ArgumentParser(f"python -m experiments.paper.{name}", description=about)
        add = parser.add_argument
        add("--runs", type=int, default=runs, help="seeds per setting (%(default)s)")
        add("--rounds", type=int, default=rounds, help="the horizon T (%(default)s)")
        add("--out", type=Path, default=Path("outputs/paper"), help="for all files (%(default)s)")
        add("--reuse", action="store_true", help="read the results that are stored in OUT")
        flags = parser.parse_args(argv)
        if flags.runs < 1 or flags.rounds < 64:
            parser.error("--runs must be at least 1 and --rounds at least 64")
        (flags.out / name).mkdir(parents=True, exist_ok=True)
        return cls(name, flags.runs, flags.rounds, flags.out, flags.reuse)

    def stored(self, label: str, compute: Callable[[], Mapping[str, Any]]) -> Arrays:
        stem = "".join(char if char.isalnum() or char == "." else "_" for char in label)
        path = self.folder / self.name / f"{stem}-{self.runs}x{self.rounds}.npz"
        if not (self.reuse and path.exists()):
            unfinished = path.with_suffix(".part.npz")
            np.savez_compressed(unfinished, **compute())
            unfinished.replace(path)
        with np.load(path) as arrays:
            return dict(arrays)

    def over_seeds(self, label: str, run: Callable[[int], Mapping[str, Any]]) -> Arrays:
        """Each of `run`'s results, with one row per seed."""

        def compute() -> Arrays:
            results = [run(seed) for seed in range(self.runs)]
            return {key: np.array([each[key] for each in results]) for key in results[0]}

        return self.stored(label, compute)

    def save(self, figure: Figure, suffix: str = "") -> None:
        path = self.folder / f"paper_{self.name}{suffix}.png"
        figure.savefig(path, dpi=90)
        print(f"Wrote {path}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(markdown_table(header, rows), end="\n\n")


def mean_and_spread(values: np.ndarray, digits: int = 0) -> str:
    return f"{values.mean():.{digits}f} ± {values.std():.{digits}f}"


def exponent(sizes: Any, values: Any) -> float:
    """The slope of the least-squares line on log-log axes."""
    return float(np.polyfit(np.log(sizes), np.log(np.maximum(values, 1e-12)), 1)[0])


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((3.7 * columns, 2.9 * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def colours(rules: Iterable[str]) -> dict[str, str]:
    spare = iter(_RIVAL_COLOURS)
    return {rule: _OUR_COLOURS.get(rule) or next(spare) for rule in rules}


def draw_band(panel: Axes, rounds: np.ndarray, runs: np.ndarray, label: str, colour: str) -> None:
    """The mean over runs, within ±0.5 standard deviations."""
    mean, half = runs.mean(axis=0), runs.std(axis=0) / 2
    panel.plot(rounds, mean, color=colour, label=label)
    panel.fill_between(rounds, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0)


def add_legend(figure: Figure, panel: Axes, columns: int = 4) -> None:
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
