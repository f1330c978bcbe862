"""A pool spread over two gloo ranks on loopback behaves as it does in one process."""

import os
import pickle
import random
import subprocess
import sys
from dataclasses import astuple
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from rank_toys import FirstAndFourth, told_of_advice
from torch import nn

from mlcb_torch import MLCB, Selector, Space, StackedBlend, TorchExpert, scores
from mlcb_torch._pool.placement import Balancer, first_rank
from mlcb_torch.distributed import DistributedSelector
from mlcb_torch.experts import FixedExpert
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

    unbounded = make_selector(
        builders, 1, scheduler=MLCB.paper(), score=lambda *args: scores.zero_one(*args) - 2
    )
    with pytest.raises(ValueError, match="outside"):
        unbounded.update(x, y)
    seen = {
        "results": [astuple(result) for result in results],
        "rows": [astuple(row) for row in selector.leaderboard()],
        "prediction": selector.predict(x),
        "best": dict(selector.best_model().state_dict()),
    }
    return {"seen": seen, "held": held, "experts": selector.state_dict()["experts"]}


def crowded_run(make_selector, **options):
    def build():
        wide = partial(expert, nn.Dropout(0.2), outputs=1000)
        builders = {f"e{i}": partial(wide, seed=i) for i in range(4)}
        return make_selector(builders, 2, scheduler=FirstAndFourth(), **options)

    selector, resumed = build(), build()
    results = run(selector, 20)
    resumed.load_state_dict(selector.state_dict())
    results += run(resumed, 10, 20)
    ranks = (
        [resumed.rank_of(name) for name in ("e0", "e3")] if hasattr(resumed, "rank_of") else None
    )
    return {
        "seen": ([astuple(result) for result in results], dict(resumed.best_model().state_dict())),
        "ranks": ranks,
    }


def unseeded_run(make_selector):
    """Builders that choose no seed, batches from the global generator, and a long prediction."""

    def build(width):
        model = nn.Sequential(nn.Linear(4, width), nn.Linear(width, 3))
        return TorchExpert(model, torch.optim.SGD(model.parameters(), 0.1))

    torch.manual_seed(0)
    selector = make_selector({str(width): partial(build, width) for width in (2, 5, 9)}, 2)
    for _ in range(10):
        selector.update(x := torch.randn(8, 4), x[:, :3].argmax(1))
    selector.remove("2")
    selector.add("2", partial(build, 2))
    run(selector, 10)
    return selector.predict(torch.randn(1000, 4))


@pytest.mark.slow
def test_two_ranks_make_the_run_of_one_process(tmp_path):
    here = Path(__file__)
    env = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK, "PYTHONPATH": os.pathsep.join(sys.path)}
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
    crowded = crowded_run(in_one_process)["seen"]
    for rank in (first, second):
        assert (rank["moved"]["ranks"], rank["placed"]["ranks"]) == ([1, 0], [0, 0])
        assert same(rank["moved"]["seen"], crowded)
        assert same(rank["placed"]["seen"], crowded)
        assert rank["stuck"] == [0, 0]
        assert same(rank["told"], told_of_advice(Selector))
        assert same(rank["own steps"], run_with_own_steps(in_one_process))
        assert rank["most bytes"] < 5000
        assert same(rank["unseeded"], unseeded_run(Selector))


def simulate(plans, costs=None, weight_bytes=7e6, move=0.06, fixed=()):
    """The moves made, and the seconds taken. A step takes 40 ms unless it is in `costs`."""
    owners = dict(zip("abcdefgh", [0] * 4 + [1] * 4, strict=True))
    balancer, noise, made, total = Balancer(2), random.Random(0), [], 0.0
    balancer.weight_bytes = dict.fromkeys(owners, weight_bytes)
    for plan in plans:
        seconds = [0.0, 0.0]
        for name in plan:
            seconds[owners[name]] += (costs or {}).get(name, 0.04) * noise.uniform(0.85, 1.15)
        total += max(seconds)
        if next_move := balancer.next_move(plan, owners, seconds, fixed):
            owners[next_move[0]] = next_move[1]
            balancer.note_move(next_move[0], move)
            made.append(next_move)
    return made, total + move * len(made)


def test_experts_move_only_when_it_pays():
    assert simulate(["abef"] * 200)[0] == []
    assert simulate(["abcd"] * 3 + ["abef"] * 200)[0] == []
    assert simulate(["abcd"] * 200)[0] == [("a", 1), ("b", 1)]
    assert simulate(["abcd"] * 200, fixed="abc")[0] == [("d", 1)]
    # One large model on a rank of its own is better than two and two.
    assert simulate(["ae", "bf"] * 3 + ["abef"] * 200, {"a": 0.36})[0] == [("b", 1)]


def test_a_large_table_with_quick_steps_moves_late():
    table = {"costs": dict.fromkeys("ab", 0.003), "weight_bytes": 3e8}
    assert simulate(["ab"] * 500, **table)[0] == []
    assert simulate(["ab"] * 2000, **table)[0] == [("a", 1)]


@pytest.mark.parametrize(
    ("stay", "move", "most"), [(1, 0.06, 1.04), (40, 0.06, 0.92), (40, 3.0, 1.05)]
)
def test_moves_cost_little_where_they_cannot_help(stay, move, most):
    """Four experts drawn at random train for `stay` rounds, on a quick network or a slow one."""
    draw = random.Random(0)
    plans = [plan for _ in range(2000 // stay) for plan in [draw.sample("abcdefgh", 4)] * stay]
    assert simulate(plans, move=move)[1] < most * simulate(plans, fixed="abcdefgh")[1]


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_experts_are_dealt_evenly(ranks):
    for size in range(1, 40):
        dealt = [first_rank(position, ranks) for position in range(size)]
        counts = [dealt.count(rank) for rank in range(ranks)]
        assert max(counts) - min(counts) <= 1


def test_a_process_group_is_needed():
    with pytest.raises(RuntimeError, match="init_process_group"):
        DistributedSelector({"a": expert}, 1)


def test_a_space_or_a_group_without_a_cpu_backend_is_refused_at_once(monkeypatch):
    with pytest.raises(ValueError, match="Space cannot be spread"):
        DistributedSelector(Space(lambda trial: expert()), 1)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    dist.init_process_group("cuda:gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        with pytest.raises(RuntimeError, match="cpu:gloo,cuda:nccl"):
            DistributedSelector({"a": expert}, 1)
    finally:
        dist.destroy_process_group()


def run_with_own_steps(make_selector):
    """Steps of which one fails once, beside an ordinary expert and a fixed champion."""

    def step(model, x, y):
        if torch.equal(x, batch(4)[0]) and len(model) > 3:
            raise RuntimeError("once")
        return nn.functional.cross_entropy(model(x), y)

    builders = {
        "fixed": lambda: FixedExpert(lambda x: -x[:, :3], params={"kind": "rule"}),
        "plain": partial(expert, params={"lr": 0.03}),
        "step": partial(expert, seed=1, step=step),
        "frail": partial(expert, nn.Dropout(0.1), seed=2, step=step),
    }
    selector, resumed = (make_selector(builders, 3, champion="fixed") for _ in range(2))
    results = run(selector, 20)
    resumed.load_state_dict(selector.state_dict())
    results += run(resumed, 70, 20)
    assert (results[4].trained, results[4].advisor) == (("plain", "step"), "fixed")
    assert resumed.champion != "fixed"
    rows = [astuple(row) for row in resumed.leaderboard()]
    return [*map(astuple, results), *rows, resumed.evaluate("step", *batch(0)).loss]


def ranks_when_a_move_fails():
    def build(name):
        if name in ("e0", "e3") and dist.get_rank() == 1:
            raise MemoryError
        return expert()

    builders = {f"e{i}": partial(build, f"e{i}") for i in range(4)}
    selector = DistributedSelector(builders, 2, scheduler=FirstAndFourth())
    run(selector, 30)
    return [selector.rank_of(name) for name in ("e0", "e3")]


def most_bytes_sent_for_wide_outputs():
    selector = DistributedSelector({name: partial(expert, outputs=20_000) for name in "ab"}, 2)
    with (
        mock.patch.object(dist, "all_gather_object", wraps=dist.all_gather_object) as gather,
        mock.patch.object(dist, "broadcast_object_list", side_effect=AssertionError),
    ):
        run(selector, 3)
    return max(len(pickle.dumps(call.args[1])) for call in gather.call_args_list)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    seen = eventful_run(DistributedSelector, lambda build: build) | {
        "moved": crowded_run(DistributedSelector),
        "placed": crowded_run(DistributedSelector, placement={"e0": 0, "e3": 0}),
        "stuck": ranks_when_a_move_fails(),
        "unseeded": unseeded_run(DistributedSelector),
        "own steps": run_with_own_steps(DistributedSelector),
        "told": told_of_advice(DistributedSelector),
        "most bytes": most_bytes_sent_for_wide_outputs(),
    }
    torch.save(seen, folder / f"{rank}.pt")
    dist.destroy_process_group()
