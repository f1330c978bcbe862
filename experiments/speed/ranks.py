"""Two ranks against one process, on loopback: `python -m experiments.speed.ranks`. Linux only."""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import multiprocessing

from experiments.speed.timing import WARM_UP_BLOCKS
from mlcb_torch import MLCB, Scheduler, Selector, TorchExpert, models
from mlcb_torch.distributed import DistributedSelector
from mlcb_torch.schedulers import RoundRobin

_POOL_SIZE, _BUDGET, _ROWS, _INPUTS, _CLASSES = 16, 4, 256, 784, 10
_BLOCK = _POOL_SIZE // _BUDGET
_WIDE, _NARROW = (1024, 1024), (8,)
_EQUAL_RATES = [1e-3] * _POOL_SIZE
_GRID_OF_RATES = [1e-5 * 10 ** (index / 4) for index in range(_POOL_SIZE)]


class _Case(NamedTuple):
    title: str
    scheduler: Callable[[], Scheduler]
    rates: Sequence[float]
    blocks: int
    placement: dict[str, int] | None = None


_CASES = {
    # Round robin trains the experts 0 to 3, then 4 to 7, so this is the best that can happen.
    "even": _Case(
        "Always two on each rank",
        RoundRobin,
        _EQUAL_RATES,
        12,
        {str(index): index % 2 for index in range(_POOL_SIZE)},
    ),
    "grid": _Case("Default rule, a grid of learning rates", MLCB, _GRID_OF_RATES, 50),
    "equal": _Case("Default rule, equally good experts", MLCB, _EQUAL_RATES, 50),
}


def _expert(index: int, hidden: tuple[int, ...], rate: float) -> TorchExpert:
    torch.manual_seed(index)
    model = models.mlp((_INPUTS,), _CLASSES, hidden)
    return TorchExpert(model, torch.optim.Adam(model.parameters(), rate, fused=True))


def _builders(
    hidden: tuple[int, ...], rates: Sequence[float] = _EQUAL_RATES
) -> dict[str, Callable[[], TorchExpert]]:
    return {str(index): partial(_expert, index, hidden, rate) for index, rate in enumerate(rates)}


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


def _report_memory(label: str, kind: type[Selector]) -> None:
    _seconds_a_round(Selector(_builders(_NARROW), _BUDGET), 0)  # Loads what torch loads late.
    before = _resident_mib()
    _seconds_a_round(selector := kind(_builders(_WIDE), _BUDGET, scheduler=RoundRobin()), 0)
    after = _resident_mib()
    del selector
    # One write, so that the ranks' lines do not run into each other.
    print(f"{label}: {after:,.0f} MiB, {after - before:,.0f} for the pool\n", end="", flush=True)


def _report_speed(rank: int, case: _Case) -> None:
    """One process, two ranks, and two whose experts may not move take turns on the same batches.

    Total times are compared, so that the moves are paid for.
    """
    builders = _builders(_WIDE, case.rates)
    spread = partial(DistributedSelector, builders, _BUDGET)
    selectors = [moving := spread(scheduler=case.scheduler(), placement=case.placement)]
    homes = {name: moving.rank_of(name) for name in builders}
    if case.placement is None:
        selectors.append(spread(scheduler=case.scheduler(), placement=homes))
    alone = None if rank else Selector(builders, _BUDGET, scheduler=case.scheduler())
    times, moves = [], 0
    for block in range(case.blocks):
        one = 0.0 if alone is None else _seconds_a_round(alone, block)
        dist.barrier()
        times.append((one, *(_seconds_a_round(selector, block) for selector in selectors)))
        before, homes = homes, {name: moving.rank_of(name) for name in builders}
        moves += len(homes.items() - before.items())
    if alone is None:
        return
    if any(selector.leaderboard() != alone.leaderboard() for selector in selectors):
        print("The ranks' results differ from those of one process.")
    one, two, *still = map(statistics.mean, zip(*times[WARM_UP_BLOCKS:], strict=True))
    unmoved = f"{one / still[0]:.2f}" if still else ""
    cells = case.title, f"{one * 1e3:.0f}", f"{two * 1e3:.0f}", f"{one / two:.2f}", moves, unmoved
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _report_traffic(rank: int) -> None:
    spread, alone = (kind(_builders(_NARROW), _BUDGET) for kind in (DistributedSelector, Selector))
    blocks, before, waits = range(120), _loopback_bytes(), []
    for block in blocks:
        waits.append(_seconds_a_round(spread, block) - _seconds_a_round(alone, block))
    sent = (_loopback_bytes() - before) / len(blocks) / _BLOCK
    if not rank:
        wait = statistics.median(waits[WARM_UP_BLOCKS:])
        print(f"Traffic: {sent:,.0f} bytes a round, which adds {wait * 1e3:.1f} ms to tiny models")


def _alone(_: int) -> None:
    torch.set_num_threads(1)
    _report_memory("One process", Selector)


def _rank(rank: int, store: str, names: list[str]) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store, rank=rank, world_size=2)
    if "memory" in names:
        _report_memory(f"Rank {rank}", DistributedSelector)
        dist.barrier()
    cases = [_CASES[name] for name in names if name in _CASES]
    if cases and not rank:
        print("| Case | ms, one process | Two ranks | Speed-up | Moves | Speed-up without moves |")
        print("|---|--:|--:|--:|--:|--:|")
    for case in cases:
        _report_speed(rank, case)
    if "traffic" in names:
        _report_traffic(rank)
    dist.destroy_process_group()


def main() -> None:
    known = [*_CASES, "memory", "traffic"]
    parser = argparse.ArgumentParser("python -m experiments.speed.ranks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"the rows, or all: {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"There is no row {unknown[0]!r}. Choose from {', '.join(known)}.")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    if "memory" in names:
        multiprocessing.spawn(_alone)
    with tempfile.TemporaryDirectory() as folder:
        multiprocessing.spawn(_rank, (Path(folder, "store").as_uri(), names), nprocs=2)


if __name__ == "__main__":
    main()
