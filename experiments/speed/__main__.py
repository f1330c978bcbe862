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
from experiments.speed import command, earlier, library, memory, peer
from experiments.speed.timing import Comparison
from experiments.speed.workloads import (
    CNN,
    FINE_TUNING,
    FUSED_MLP,
    MLP,
    REGRESSION,
    Unrecognised,
    Workload,
    clicks,
    custom,
    table_alone,
    without_direct_step,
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
}
"""The workloads that every released version can run."""


class Case(NamedTuple):
    title: str
    measure: Callable[[], Comparison]
    lacks: str | None = None
    """What it needs that is not here."""


def cases(blocks: int | None, fashion: Path) -> dict[str, Case]:
    def plain(title: str, workload: Workload, usual: int = _BLOCKS) -> Case:
        return Case(title, partial(library.against_plain_loop, workload, blocks or usual))

    def shortcut(title: str, general: Workload, special: Workload) -> Case:
        return Case(title, partial(library.general_against_special, general, special, turns))

    def unless_installed(module: str) -> str | None:
        return None if importlib.util.find_spec(module) else f"the package {module}"

    turns, sgd = blocks or _BLOCKS, custom(optim.SGD)
    no_pictures = None if fashion.is_dir() else f"the folder {fashion}; give --fashion"
    return {name: plain(*row) for name, row in ORDINARY.items()} | {
        "command": Case(
            "MLPs with Adam, from `mlcb`", partial(command.against_plain_loop, turns, None)
        ),
        "fused": Case(
            "The same, against fused Adam", partial(command.against_plain_loop, turns, True)
        ),
        "clicks": plain("Clicks, a million rows, Adagrad, M = 2", clicks(10**6)),
        "clicks-large": plain("Clicks, ten million rows, Adagrad, M = 2", clicks(10**7)),
        "clicks-sgd": plain("Clicks, a million rows, SGD, M = 2", clicks(10**6, optim.SGD)),
        "clicks-adam": plain(
            "A factorisation machine, a million rows, SparseAdam, M = 2", table_alone(10**6)
        ),
        "minilm": plain("Fine-tuning MiniLM, M = 2", FINE_TUNING, 24)._replace(
            lacks=unless_installed("transformers")
        ),
        "large-pool": Case(
            "MLPs, K = 1,024 against K = 16", partial(library.large_against_small_pool, turns)
        ),
        "dense": shortcut(
            "MLPs without the dense pass, against with it", replace(MLP, model=Unrecognised), MLP
        ),
        "direct-sgd": shortcut(
            "SGD without direct kernels, against with them", without_direct_step(sgd), sgd
        ),
        "direct-adam": shortcut(
            "Fused Adam without direct kernels, against with them",
            without_direct_step(FUSED_MLP),
            FUSED_MLP,
        ),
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
            unless_installed("deep_river"),
        ),
    }


def against_checkout(checkout: Path, blocks: int | None) -> dict[str, Case]:
    return {
        name: Case(title, partial(earlier.against_checkout, checkout, workload, blocks or _BLOCKS))
        for name, (title, workload) in ORDINARY.items()
    }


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
        known = against_checkout(given.earlier.resolve(), given.blocks)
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
