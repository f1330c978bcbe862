"""Rounds through `Selector`, with the user's own optimizers and the TensorBoard logger."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import mlcb_torch
import mlcb_torch.tracking
from experiments.benchmark.tasks import TASKS
from experiments.speed.timing import Comparison, Round, interleave, seconds_a_round
from experiments.speed.workloads import BUDGET, MLP, Workload
from mlcb_torch import StackedBlend

_LARGE_POOL = 1024
_FASHION_BLOCK = 25


def pool(workload: Workload, package: Any = mlcb_torch) -> dict[str, Any]:
    loss = getattr(package.losses, workload.loss)
    return {
        f"expert{index}": package.TorchExpert(*workload.build(), loss=loss)
        for index in range(workload.pool_size)
    }


@contextmanager
def logged_rounds(selector: Any, package: Any = mlcb_torch) -> Iterator[Round]:
    with (
        tempfile.TemporaryDirectory() as folder,
        package.tracking.TensorBoardLogger(selector, folder),
    ):
        yield lambda x, y: selector.update(x, y, served=selector.predict(x))


def whole_rounds(workload: Workload, package: Any = mlcb_torch) -> Any:
    """A context that gives the `Round`. `package` may be another version of `mlcb_torch`."""
    score = workload.score(package.scores)
    selector = package.Selector(pool(workload, package), workload.budget, score=score)
    return logged_rounds(selector, package)


def against_plain_loop(workload: Workload, blocks: int) -> Comparison:
    with whole_rounds(workload) as play:
        return interleave(play, workload.plain_loop(), workload.blocks(blocks))


def step_against_loss(workload: Workload, blocks: int) -> Comparison:
    """Both train by the same function of the user's, so neither shares its loss call."""

    def rounds(**options: Any) -> Any:
        experts = {
            f"expert{index}": mlcb_torch.TorchExpert(*workload.build(), **options)
            for index in range(workload.pool_size)
        }
        return logged_rounds(mlcb_torch.Selector(experts, workload.budget))

    loss = workload.plain_loss
    with rounds(step=lambda model, x, y: loss(model(x), y)) as step, rounds(loss=loss) as usual:
        return interleave(step, usual, workload.blocks(blocks))


def large_against_small_pool(blocks: int) -> Comparison:
    """After every expert's first update, which allocates its optimizer state and its average."""
    first_updates = -(-_LARGE_POOL // BUDGET // MLP.block)
    data = MLP.blocks(first_updates + blocks)
    with whole_rounds(replace(MLP, pool_size=_LARGE_POOL)) as large, whole_rounds(MLP) as small:
        for block in data[:first_updates]:
            seconds_a_round(large, block)
            seconds_a_round(small, block)
        return interleave(large, small, data[first_updates:])


def stacked_against_no_blend(root: Path, blocks: int | None) -> Comparison:
    return _on_fashion(root, blocks, {"budget": 4, "blend": StackedBlend()}, {"budget": 4})


def all_against_two(root: Path, blocks: int | None) -> Comparison:
    return _on_fashion(root, blocks, {"budget": len(TASKS["fashion"].pool)}, {"budget": 2})


def _on_fashion(root: Path, blocks: int | None, *options: dict[str, Any]) -> Comparison:
    """The ratio is of total times, as the models that train differ in cost and change with time."""
    task = TASKS["fashion"]
    rows = task.load(root)
    batches = list(task.batches(rows, seed=0))
    starts = range(0, len(batches), _FASHION_BLOCK)[:blocks]
    first, second = (
        mlcb_torch.Selector({name: task.expert(name, rows, 0) for name in task.pool}, **each)
        for each in options
    )
    with logged_rounds(first) as ours, logged_rounds(second) as theirs:
        pairs = [
            (seconds_a_round(ours, block), seconds_a_round(theirs, block))
            for block in (batches[start : start + _FASHION_BLOCK] for start in starts)
        ]
    slow, fast = (sum(seconds) / len(pairs) for seconds in zip(*pairs, strict=True))
    return Comparison(slow, fast, slow / fast, Comparison.of(pairs).quartiles)
