"""Two ranks against one process, on loopback: `python -m experiments.speed.ranks`. Linux only."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from torch import multiprocessing

from experiments.speed.timing import WARM_UP_BLOCKS, Comparison
from mlcb_torch import MLCB, Scheduler, Selector, TorchExpert, models
from mlcb_torch.distributed import DistributedSelector
from mlcb_torch.schedulers import RoundRobin

_POOL_SIZE, _BUDGET, _ROWS, _INPUTS, _CLASSES = 16, 4, 256, 784, 10
_BLOCKS, _BLOCK = 12, _POOL_SIZE // _BUDGET
_WIDE, _NARROW = (1024, 1024), (8,)

# Round robin trains the experts 0 to 3, then 4 to 7, so a placement decides how they split.
_CASES: dict[str, tuple[Callable[[], Scheduler], dict[str, int]]] = {
    "Two on each rank": (RoundRobin, {str(i): i % 2 for i in range(_POOL_SIZE)}),
    "All four on one rank": (RoundRobin, {str(i): i // _BUDGET % 2 for i in range(_POOL_SIZE)}),
    "As the defaults have it": (MLCB, {}),
}


def _expert(index: int, hidden: tuple[int, ...]) -> TorchExpert:
    torch.manual_seed(index)
    model = models.mlp((_INPUTS,), _CLASSES, hidden)
    return TorchExpert(model, torch.optim.Adam(model.parameters(), 1e-3, fused=True))


def _builders(hidden: tuple[int, ...]) -> dict[str, Callable[[], TorchExpert]]:
    return {str(index): partial(_expert, index, hidden) for index in range(_POOL_SIZE)}


def _in_one_process(hidden: tuple[int, ...], scheduler: Scheduler) -> Selector:
    experts = {name: build() for name, build in _builders(hidden).items()}
    return Selector(experts, _BUDGET, scheduler=scheduler)


def _seconds_a_round(selector: Selector, block: int) -> float:
    """By the wall clock, as waiting for the other rank is the cost in question."""
    x = torch.randn(_BLOCK, _ROWS, _INPUTS, generator=torch.Generator().manual_seed(block))
    y = x[..., :_CLASSES].argmax(-1)
    start = time.perf_counter()
    for batch in zip(x, y, strict=True):
        selector.update(*batch)
    return (time.perf_counter() - start) / _BLOCK


def _resident_mib() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def _loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def _report_memory(label: str, build: Callable[[], Selector]) -> None:
    _seconds_a_round(_in_one_process(_NARROW, RoundRobin()), 0)  # Loads what torch loads late.
    before, selector = _resident_mib(), build()
    _seconds_a_round(selector, 0)
    after = _resident_mib()
    # One write, so that the ranks' lines do not run into each other.
    print(f"{label}: {after:,.0f} MiB, {after - before:,.0f} for the pool\n", end="", flush=True)


def _alone(_: int) -> None:
    torch.set_num_threads(1)
    _report_memory("One process", lambda: _in_one_process(_WIDE, RoundRobin()))


def _rank(rank: int, store: str) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store, rank=rank, world_size=2)
    spread_pool = partial(DistributedSelector, _builders(_WIDE), _BUDGET)
    _report_memory(f"Rank {rank}", lambda: spread_pool(scheduler=RoundRobin()))
    for name, (scheduler, placement) in _CASES.items():
        spread = spread_pool(scheduler=scheduler(), placement=placement)
        alone = None if rank else _in_one_process(_WIDE, scheduler())
        pairs = []
        for block in range(_BLOCKS):
            one = 0.0 if alone is None else _seconds_a_round(alone, block)
            dist.barrier()
            pairs.append((one, _seconds_a_round(spread, block)))
        if not rank:
            one, two, ratio, _ = Comparison.of(pairs)
            print(f"{name}: {one * 1e3:.0f} ms against {two * 1e3:.0f}, speed-up {ratio:.2f}")
    _report_traffic(rank)
    dist.destroy_process_group()


def _report_traffic(rank: int) -> None:
    spread = DistributedSelector(_builders(_NARROW), _BUDGET)
    alone = _in_one_process(_NARROW, MLCB())
    blocks, before, waits = range(10 * _BLOCKS), _loopback_bytes(), []
    for block in blocks:
        waits.append(_seconds_a_round(spread, block) - _seconds_a_round(alone, block))
    sent = (_loopback_bytes() - before) / len(blocks) / _BLOCK
    if not rank:
        wait = statistics.median(waits[WARM_UP_BLOCKS:])
        print(f"Traffic: {sent:,.0f} bytes a round, which adds {wait * 1e3:.1f} ms to tiny models")


def main() -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    multiprocessing.spawn(_alone)
    with tempfile.TemporaryDirectory() as folder:
        multiprocessing.spawn(_rank, (Path(folder, "store").as_uri(),), nprocs=2)


if __name__ == "__main__":
    main()
