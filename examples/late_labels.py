"""Serve at once, learn when the labels arrive, and change the pool without stopping.

Run it with `python examples/late_labels.py`.
"""

import random
from collections import defaultdict
from statistics import mean

import torch
from torch import Tensor, nn

from mlcb_torch import Selector, TorchExpert

TICKS, RELEASE, LONGEST_DELAY = 600, 200, 20


def make_expert(model: nn.Module, lr: float) -> TorchExpert:
    return TorchExpert(model, torch.optim.Adam(model.parameters(), lr))


def true_labels(x: Tensor) -> Tensor:
    """A linear model can learn only the first term."""
    return (x[:, 0] + 3 * x[:, 1] * x[:, 2] > 0).long()


def main() -> None:
    torch.manual_seed(0)
    delays = random.Random(0)
    pool = {f"linear, lr {lr}": make_expert(nn.Linear(6, 2), lr) for lr in (1e-4, 1e-2, 1e-1)}
    selector = Selector(pool, budget=2)

    # By the tick at which their labels arrive: the requests, and what we answered.
    waiting: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    errors = []
    for tick in range(1, TICKS + 1):
        x = torch.randn(32, 6)
        waiting[tick + delays.randint(1, LONGEST_DELAY)].append((x, selector.predict(x)))

        # Labels come late and out of order. `served` has the old answer scored, not a new one.
        for old_x, answer in waiting.pop(tick, []):
            errors.append(selector.update(old_x, true_labels(old_x), served=answer).loss)

        if tick == RELEASE:  # A new model takes the place of the worst. It serves once it leads.
            worst = selector.leaderboard()[-1].name
            selector.remove(worst)
            network = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 2))
            selector.add("network", make_expert(network, 1e-2))
            print(f"Replaced {worst!r} by 'network'.")

        if tick % 100 == 0:
            leader = selector.leaderboard()[0].name
            print(f"Tick {tick}: {leader!r} leads, served error {mean(errors):.3f}")
            errors.clear()


if __name__ == "__main__":
    main()
