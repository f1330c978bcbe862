"""Prints the tables of docs/results/speed.md. Run it on an otherwise idle machine."""

import argparse
import importlib.util
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import optim

from experiments.benchmark.data import FASHION_ROOT
from experiments.speed import command, earlier, library, memory, peer, shortcuts
from experiments.speed.timing import Comparison
from experiments.speed.workloads import (
    CNN,
    FINE_TUNING,
    MLP,
    REGRESSION,
    Workload,
    clicks,
    custom,
    table_alone,
)

_BLOCKS = 30

ORDINARY = {
    "mlp": ("MLPs with Adam, through the library", MLP),
    "cnn": ("CNNs with Adam", CNN),
    "sgd": ("Custom modules with SGD", custom(optim.SGD)),
    "momentum": ("Custom modules with SGD and momentum", custom(optim.SGD, momentum=0.9)),
    "rmsprop": ("Custom modules with RMSprop", custom(optim.RMSprop)),
    "adagrad": ("Custom modules with Adagrad", custom(optim.Adagrad)),
    "adamw": ("Custom modules with AdamW", custom(optim.AdamW)),
    "regression": ("Custom modules with Adam and squared error", REGRESSION),
    "clicks": ("Clicks, a million rows, Adagrad, M = 2", clicks(10**6)),
    "clicks-large": ("Clicks, ten million rows, Adagrad, M = 2", clicks(10**7)),
    "clicks-sgd": ("Clicks, a million rows, SGD, M = 2", clicks(10**6, optim.SGD)),
    "clicks-adam": (
        "A factorisation machine, a million rows, SparseAdam, M = 2",
        table_alone(10**6),
    ),
    "minilm": ("Fine-tuning MiniLM, M = 2", FINE_TUNING),
}
"""The workloads that another checkout can run too."""


class Case(NamedTuple):
    title: str
    measure: Callable[[], Comparison]
    lacks: str | None = None
    """What it needs that is not here."""


def cases(blocks: int | None, fashion: Path) -> dict[str, Case]:
    turns = blocks or _BLOCKS
    no_pictures = None if fashion.is_dir() else f"the folder {fashion}; give --fashion"
    against_plain = partial(library.against_plain_loop, blocks=turns)
    savings = {
        name: Case(each.title, partial(shortcuts.with_against_without, each, turns))
        for name, each in shortcuts.SHORTCUTS.items()
    }
    return _ordinary_cases(against_plain) | {
        "command": Case(
            "MLPs with Adam, from `mlcb`", partial(command.against_plain_loop, turns, None)
        ),
        "fused": Case(
            "The same, against fused Adam", partial(command.against_plain_loop, turns, True)
        ),
        "large-pool": Case(
            "MLPs, K = 1,024 against K = 16", partial(library.large_against_small_pool, turns)
        ),
        "step": Case(
            "Custom modules with Adam, `step=` against `loss=`",
            partial(library.step_against_loss, custom(optim.Adam), turns),
        ),
        "step-cnn": Case(
            "CNNs, `step=` against `loss=`", partial(library.step_against_loss, CNN, turns)
        ),
        "step-cnn-one": Case(
            "The same at M = 1", partial(library.step_against_loss, replace(CNN, budget=1), turns)
        ),
        **savings,
        "stacked": Case(
            "Fashion-MNIST, stacked blend against no blend",
            partial(library.stacked_against_no_blend, fashion, blocks),
            no_pictures,
        ),
        "all": Case(
            "Fashion-MNIST, M = 16 against M = 2",
            partial(library.all_against_two, fashion, blocks),
            no_pictures,
        ),
        "deep-river": Case(
            "One MLP against deep-river",
            partial(peer.against_deep_river, turns),
            _unless_installed("deep_river"),
        ),
    }


def _ordinary_cases(measure: Callable[[Workload], Comparison]) -> dict[str, Case]:
    lacks = {"minilm": _unless_installed("transformers")}
    return {
        name: Case(title, partial(measure, workload), lacks.get(name))
        for name, (title, workload) in ORDINARY.items()
    }


def _unless_installed(module: str) -> str | None:
    return None if importlib.util.find_spec(module) else f"the package {module}"


def main(arguments: list[str] | None = None) -> None:
    every_name = [*cases(None, FASHION_ROOT), "memory"]
    parser = argparse.ArgumentParser(prog="python -m experiments.speed", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"the rows, or all: {', '.join(every_name)}")
    parser.add_argument("--blocks", type=int, help="turns that each loop takes")
    parser.add_argument("--fashion", type=Path, default=FASHION_ROOT, help="its idx files' folder")
    parser.add_argument("--earlier", type=Path, help="compare with this checkout's rounds instead")
    given = parser.parse_args(arguments)
    if given.blocks is not None and given.blocks < 4:
        parser.error("--blocks must be at least 4.")
    if given.earlier is None:
        known = cases(given.blocks, given.fashion)
    else:
        checkout, turns = given.earlier.resolve(), given.blocks or _BLOCKS
        known = _ordinary_cases(partial(earlier.against_checkout, checkout, blocks=turns))
        every_name = list(known)
    if unknown := [name for name in given.names if name not in every_name]:
        parser.error(f"There is no row {unknown[0]!r}. Choose from {', '.join(every_name)}.")
    names = given.names or every_name
    chosen = [known[name] for name in names if name in known]
    torch.set_num_threads(1)
    torch.sparse.check_sparse_tensor_invariants.disable()  # As by default, but without a warning.

    print("| Case | µs a round | Against | Ratio | Quartiles |\n|---|--:|--:|--:|---|")
    for title, measure, _ in (case for case in chosen if case.lacks is None):
        torch.manual_seed(0)
        ours, theirs, ratio, (low, high) = measure()
        times = f"{ours * 1e6:,.0f} | {theirs * 1e6:,.0f}"
        print(f"| {title} | {times} | {ratio:.2f} | {low:.2f} to {high:.2f} |", flush=True)
    if "memory" in names:
        copies, gradients = memory.measure()
        print(
            f"\nExtra memory an expert: {copies:.2f} copies of its weights, {gradients} gradients"
        )
    for case in chosen:
        if case.lacks is not None:
            print(f"Skipped {case.title!r}, which needs {case.lacks}.")


if __name__ == "__main__":
    main()
