"""Rounds through `Selector`, with the user's own optimizers and the TensorBoard logger."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from experiments.benchmark.tasks import TASKS
from experiments.speed.timing import Comparison, Round, interleave, seconds_a_round
from experiments.speed.workloads import BUDGET, LEARNING_RATE, MLP, POOL_SIZE, Workload, plain_loop
from mlcb_torch import Selector, TorchExpert
from mlcb_torch.tracking import TensorBoardLogger

_LARGE_POOL = 1024


def expert(model: torch.nn.Module) -> TorchExpert:
    return TorchExpert(model, torch.optim.Adam(model.parameters(), LEARNING_RATE))


def pool(workload: Workload, size: int = POOL_SIZE) -> dict[str, TorchExpert]:
    return {f"expert{index}": expert(workload.model()) for index in range(size)}


@contextmanager
def whole_rounds(experts: dict[str, TorchExpert], budget: int = BUDGET) -> Iterator[Round]:
    selector = Selector(experts, budget)
    with tempfile.TemporaryDirectory() as folder, TensorBoardLogger(selector, folder):
        yield lambda x, y: selector.update(x, y, served=selector.predict(x))


def against_plain_loop(workload: Workload, blocks: int) -> Comparison:
    with whole_rounds(pool(workload)) as play:
        return interleave(play, plain_loop(workload), workload.blocks(blocks))


def large_against_small_pool(blocks: int) -> Comparison:
    """After every expert's first update, which allocates its optimizer state and its average."""
    first_updates = -(-_LARGE_POOL // BUDGET // MLP.block)
    data = MLP.blocks(first_updates + blocks)
    with whole_rounds(pool(MLP, _LARGE_POOL)) as large, whole_rounds(pool(MLP)) as small:
        for block in data[:first_updates]:
            seconds_a_round(large, block)
            seconds_a_round(small, block)
        return interleave(large, small, data[first_updates:])


def all_against_two_on_fashion(root: Path) -> Comparison:
    """One whole pass. The ratio is of total times, as the two come to train other models."""
    task = TASKS["fashion"]
    rows = task.load(root)
    batches = list(task.batches(rows, seed=0))
    pools = [{name: task.expert(name, rows, seed=0) for name in task.pool} for _ in range(2)]
    blocks = [batches[start : start + 25] for start in range(0, len(batches), 25)]
    with whole_rounds(pools[0], len(task.pool)) as everyone, whole_rounds(pools[1], 2) as two:
        pairs = [(seconds_a_round(everyone, b), seconds_a_round(two, b)) for b in blocks]
    slow, fast = (sum(seconds) / len(pairs) for seconds in zip(*pairs, strict=True))
    return Comparison(slow, fast, slow / fast, Comparison.of(pairs).quartiles)
