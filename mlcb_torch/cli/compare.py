"""`mlcb-compare`: turns a multirun folder into a table and a plot."""

import argparse
import csv
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from mlcb_torch._common.text import encodable, printable, spreadsheet_text
from mlcb_torch.cli._sweep import (
    METRICS,
    SeedGroup,
    SweepRun,
    group_runs,
    planned_runs,
    read_runs,
    reported_metrics,
)

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="mlcb-compare",
        description="Compare the runs of `mlcb -m`: mean and standard deviation over seeds, for "
        "each combination of the other overrides. Writes comparison.csv and comparison.png.",
    )
    parser.add_argument("folder", type=Path, help="a multirun folder, or any folder of runs")
    parser.add_argument("--out", type=Path, help="the folder to write to (default: the same one)")
    args = parser.parse_args(argv)
    try:
        _compare(args.folder.expanduser(), (args.out or args.folder).expanduser())
    except (OSError, ValueError) as error:
        sys.exit(f"mlcb-compare: {printable(str(error))}")


def _compare(root: Path, out: Path) -> None:
    if not root.is_dir():
        raise ValueError(f"{root} is not a folder. Give the one that `mlcb -m` made in multirun/.")
    if not (runs := read_runs(root)):
        raise ValueError(f"There are no runs in {root}. Give the folder that `mlcb -m` made.")
    groups = group_runs(runs)
    if usable := any(group.finished for group in groups):
        _say(_table(groups) + "\n")
    for note in _notes(runs, groups, planned_runs(root)):
        _say(printable(note))
    if not usable:
        raise ValueError(f"No run in {root} has finished, so there is nothing to compare.")

    from mlcb_torch.cli._sweep_plot import save_plot  # Matplotlib is slow to import.

    table, plot = out / "comparison.csv", out / "comparison.png"
    try:
        out.mkdir(parents=True, exist_ok=True)
        _save_csv(table, groups)
        save_plot(plot, groups)
    except OSError as error:
        raise OSError(f"Cannot write to {out} ({error}). Choose a folder with --out.") from error
    _say(printable(f"Wrote {table} and {plot}"))


def _notes(runs: Sequence[SweepRun], groups: Sequence[SeedGroup], planned: int) -> Iterator[str]:
    for run in runs:
        if run.problem is not None:
            overrides = " ".join(f"{key}={value}" for key, value in (run.overrides or {}).items())
            yield f"Left out run {run.name}{f' ({overrides})' if overrides else ''}: {run.problem}."
    if planned > len(runs):
        yield f"Missing: {planned - len(runs)} of the sweep's {planned} runs have no folder."
    for group in groups:
        yield from (f"Mind {group.title}: {caveat}." for caveat in group.caveats())


def _table(groups: Sequence[SeedGroup]) -> str:
    metrics = reported_metrics(groups)
    rows = [[*groups[0].settings, "runs", *metrics, "best expert"]]
    for group in groups:
        done, (best, wins) = len(group.finished), group.usual_best()
        count = str(done) if done == len(group.runs) else f"{done} of {len(group.runs)}"
        spreads = [_plus_minus(*group.spread(metric)) for metric in metrics]
        winner = f"{best} ({wins} of {done})" if wins else "-"
        rows.append([*group.settings.values(), count, *spreads, winner])
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    padded = (
        [cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in padded)


def _plus_minus(mean: float | None, std: float | None) -> str:
    if mean is None:
        return "-"
    style = ".4f" if mean == 0 or 0.01 <= abs(mean) < 1e4 else ".2e"
    return f"{mean:{style}}" if std is None else f"{mean:{style}} ± {std:{style}}"


def _width(cell: str) -> int:
    """In a terminal's columns."""
    letters = (char for char in cell if not unicodedata.combining(char))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in letters)


def _save_csv(path: Path, groups: Sequence[SeedGroup]) -> None:
    spreads = [f"{metric}_{part}" for metric in METRICS for part in ("mean", "std")]
    rows: list[list[object]] = [
        [*groups[0].settings, "runs", "left_out", *spreads, "best", "best_runs"]
    ]
    for group in groups:
        done = len(group.finished)
        numbers = [value for metric in METRICS for value in group.spread(metric)]
        settings = group.settings.values()
        rows.append([*settings, done, len(group.runs) - done, *numbers, *group.usual_best()])
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(
            [spreadsheet_text(encodable(cell)) if isinstance(cell, str) else cell for cell in row]
            for row in rows
        )


def _say(text: str) -> None:
    """Print, also where the terminal's encoding lacks some of the letters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


if __name__ == "__main__":
    main()
