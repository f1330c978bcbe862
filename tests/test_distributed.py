"""A pool spread over two gloo ranks on loopback behaves as it does in one process."""

import os
import subprocess
import sys
from dataclasses import astuple
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

from mlcb_torch import Selector, StackedBlend, scores
from mlcb_torch.distributed import DistributedSelector, _deal
from mlcb_torch.testing.experts import same

from toys import Saboteur, batch, expert, run

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def in_one_process(builders, budget, **options):
    return Selector({name: build() for name, build in builders.items()}, budget, **options)


def eventful_run(make_selector, admit):
    """Dropout, a blend, a bad batch, a failure, a bad score and a changing pool."""
    saboteur, built = Saboteur(), []

    def build(index):
        built.append(index)
        return expert(saboteur if index == 1 else nn.Dropout(0.2), lr=0.01 * index, seed=index)

    builders = {f"e{i}": partial(build, i) for i in range(1, 5)}
    selector = make_selector(builders, 3, blend=StackedBlend(2))
    held = list(built)
    results = run(selector, 15)
    x, y = batch(0)
    with pytest.raises(ValueError, match="wrong shape"):
        selector.update(x[:, :2], y)
    saboteur.mode = "nan"
    selector.remove("e2")
    results += run(selector, 10, start=15)
    selector.add("late", admit(partial(build, 5)))
    results += run(selector, 10, start=25)

    unbounded = make_selector(builders, 1, score=lambda *args: 2 + scores.zero_one(*args))
    with pytest.raises(ValueError, match="outside"):
        unbounded.update(x, y)
    seen = {
        "results": [astuple(result) for result in results],
        "rows": [astuple(row) for row in selector.leaderboard()],
        "prediction": selector.predict(x),
        "best": dict(selector.best_model().state_dict()),
    }
    return {"seen": seen, "held": held, "experts": selector.state_dict()["experts"]}


def test_two_ranks_make_the_run_of_one_process(tmp_path):
    here = Path(__file__)
    env = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK, "PYTHONPATH": str(here.parent)}
    ranks = [subprocess.Popen([sys.executable, here, str(r), tmp_path], env=env) for r in (0, 1)]
    try:
        alone = eventful_run(in_one_process, lambda build: build())
        assert [rank.wait(timeout=200) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{r}.pt", weights_only=True) for r in (0, 1))
    assert [row[5] for row in alone["seen"]["rows"]].count("failed") == 1
    assert same(first["seen"], alone["seen"])
    assert same(second["seen"], alone["seen"])
    assert (first["held"], second["held"]) == ([1, 4], [2, 3])
    assert first["experts"].keys().isdisjoint(second["experts"])
    assert same(first["experts"] | second["experts"], alone["experts"])


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_experts_are_dealt_evenly(ranks):
    for size in range(1, 40):
        dealt = [_deal(position, ranks) for position in range(size)]
        counts = [dealt.count(rank) for rank in range(ranks)]
        assert max(counts) - min(counts) <= 1


def test_a_process_group_is_needed():
    with pytest.raises(RuntimeError, match="init_process_group"):
        DistributedSelector({"a": expert}, 1)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    torch.save(eventful_run(DistributedSelector, lambda build: build), folder / f"{rank}.pt")
    dist.destroy_process_group()
