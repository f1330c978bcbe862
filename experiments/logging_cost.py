"""What the TensorBoard logger costs: time in a real round, and memory and disk in a long run.

Run it with `python -m experiments.logging_cost`.
"""

import math
import pickle
import random
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import cast

import torch
from torch import nn

from mlcb_torch import RoundResult, Row, Selector, TorchExpert
from mlcb_torch.tracking import TensorBoardLogger

BUDGET = 4
POOL_SIZES = (16, 1024)


class TakingTurns:
    """Stands in for a selector. Its experts take turns, which gives the logger most to write."""

    budget = BUDGET

    def __init__(self, experts: int) -> None:
        self.rounds = 0
        self._index = {f"expert_{index}": index for index in range(experts)}
        self._observers: list[Callable[[RoundResult], object]] = []
        names = tuple(self._index)
        self._turns = [names[start : start + BUDGET] for start in range(0, experts, BUDGET)]

    def subscribe(self, observer: Callable[[RoundResult], object]) -> Callable[[], None]:
        self._observers.append(observer)
        return self._observers.clear

    def row(self, name: str) -> Row:
        index, experts = self._index[name], len(self._index)
        if not (updates := math.ceil((BUDGET * self.rounds - index) / experts)):
            return Row(name, 0, math.nan, -math.inf, math.inf, "active")
        mean, radius = 0.1 + index / experts / 2, updates**-0.5
        return Row(name, updates, mean, mean - radius, mean + radius, "active")

    def leaderboard(self) -> list[Row]:
        return sorted(map(self.row, self._index), key=lambda row: row.ucb)

    def play(self, until: int) -> None:
        while self.rounds < until:
            trained = self._turns[self.rounds % len(self._turns)]
            self.rounds += 1
            for observer in self._observers:
                observer(RoundResult(self.rounds, trained, "expert_0", random.random() / 4, 32))


def long_run(experts: int, rounds: int = 1_000_000) -> str:
    selector, peaks = TakingTurns(experts), []
    with tempfile.TemporaryDirectory() as folder:
        with TensorBoardLogger(cast(Selector, selector), folder) as logger:
            for until in (rounds // 10, rounds):
                selector.play(until)
                peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
            state = len(pickle.dumps(logger.state_dict()))
        disk = sum(file.stat().st_size for file in Path(folder).rglob("events.*"))
    growth = (peaks[1] - peaks[0]) * (1 if sys.platform == "darwin" else 1024)
    return (
        f"K = {experts}, {rounds:,} rounds: {disk / 1e6:.1f} MB of events, {state / 1e6:.2f} MB of "
        f"state; peak memory grew by {growth / 1e6:.1f} MB after the first tenth"
    )


def real_rounds(experts: int, rounds: int = 3000) -> str:
    """Times the logger where it runs, between training steps that have left the caches cold."""
    torch.manual_seed(0)
    selector = Selector({f"expert_{index}": _mlp(index) for index in range(experts)}, BUDGET)
    marks: list[float] = []

    def mark(result: RoundResult) -> None:
        marks.append(time.thread_time())

    # The gap between the first two marks is the cost of reading the clock.
    selector.subscribe(mark)
    selector.subscribe(mark)
    with tempfile.TemporaryDirectory() as folder, TensorBoardLogger(selector, folder):
        selector.subscribe(mark)
        for x in torch.randn(rounds, 32, 20):
            selector.update(x, x[:, :5].argmax(1), served=selector.predict(x))
    first, second, third = (statistics.mean(marks[start::3]) for start in range(3))
    logging, whole = (third - second) - (second - first), (marks[-1] - marks[0]) / (rounds - 1)
    return f"K = {experts}: logging takes {logging * 1e6:.1f} µs of a {whole * 1e6:.0f} µs round"


def _mlp(index: int) -> TorchExpert:
    model = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 5))
    return TorchExpert(model, torch.optim.Adam(model.parameters(), 10 ** (-2 - index % 4 / 2)))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for measure in (long_run, real_rounds):
        for size in POOL_SIZES:
            print(measure(size), flush=True)
