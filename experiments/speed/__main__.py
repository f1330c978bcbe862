"""Prints the table of docs/results/speed.md. Run it on an otherwise idle machine."""

import argparse
import importlib.util
from collections.abc import Callable
from pathlib import Path

import torch

from experiments.benchmark.data import FASHION_ROOT
from experiments.speed import command, library, memory, peer
from experiments.speed.timing import Comparison
from experiments.speed.workloads import CNN, MLP


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.speed", description=__doc__)
    parser.add_argument("--blocks", type=int, default=40, help="turns that each loop takes")
    parser.add_argument("--fashion", type=Path, default=FASHION_ROOT, help="its idx files' folder")
    arguments = parser.parse_args()
    if (blocks := arguments.blocks) < 4:
        parser.error("--blocks must be at least 4.")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    cases: dict[str, Callable[[], Comparison]] = {
        "MLPs, library": lambda: library.against_plain_loop(MLP, blocks),
        "MLPs, mlcb": lambda: command.against_plain_loop(blocks, fused=None),
        "MLPs, mlcb, against fused Adam": lambda: command.against_plain_loop(blocks, fused=True),
        "CNNs, library": lambda: library.against_plain_loop(CNN, blocks),
        "K = 1,024 against K = 16": lambda: library.large_against_small_pool(blocks),
    }
    skipped = []
    if arguments.fashion.is_dir():
        name = "Fashion-MNIST, M = 16 against M = 2"
        cases[name] = lambda: library.all_against_two_on_fashion(arguments.fashion)
    else:
        skipped.append(f"Fashion-MNIST: there is no folder {arguments.fashion}; give --fashion.")
    if importlib.util.find_spec("deep_river"):
        cases["One MLP against deep-river"] = lambda: peer.against_deep_river(blocks)
    else:
        skipped.append("deep-river: docs/results/speed.md says how to install it.")

    results = {name: measure() for name, measure in cases.items()}
    print("| Case | µs a round | Against | Ratio | Quartiles |\n|---|---|---|---|---|")
    for name, (ours, theirs, ratio, (low, high)) in results.items():
        times = f"{ours * 1e6:,.0f} | {theirs * 1e6:,.0f}"
        print(f"| {name} | {times} | {ratio:.2f} | {low:.2f} to {high:.2f} |")
    copies, gradients = memory.measure()
    print(f"\nExtra memory per expert: {copies:.2f} copies of its weights, {gradients} gradients.")
    for reason in skipped:
        print(f"Skipped {reason}")


if __name__ == "__main__":
    main()
