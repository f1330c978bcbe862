"""Measures a live service: python -m experiments.serving"""

import argparse
from collections.abc import Iterable

import torch

from experiments._markdown import markdown_table
from experiments.serving import calls, data, errors, growth, rows

_PARTS = ("rows", "calls", "growth", "errors")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.serving", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--requests", type=int, default=1_000_000, help="for the part `growth`")
    options = parser.parse_args()
    torch.set_num_threads(1)
    flights = data.flights()
    if "rows" in options.parts:
        _show("Networks | Rows a call | `Service` | Loop | Ratio", rows.rows_per_second(flights))
    if "calls" in options.parts:
        header = "Callers | Labelled | `/predict` | `/health` | Ratio | Median, ms | 99%, ms"
        _show(header, calls.calls_per_second(flights))
    if "growth" in options.parts:
        header = "Requests | Labels learned | Memory, MB | Disk, MB"
        _show(header, growth.growth(flights, options.requests))
    if "errors" in options.parts:
        delays = " | ".join(f"After {delay}" for delay in errors.DELAYS)
        _show(f"Flights | {delays}", errors.errors(flights))
        _show(f"Electricity | {delays}", errors.errors(data.electricity()))


def _show(header: str, table: Iterable[list[str]]) -> None:
    print(markdown_table(header.split(" | "), table), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
