import copy
import dataclasses
import io
import math
import pickle
import subprocess
import sys
from collections import UserDict, namedtuple

import numpy as np
import pytest
import torch
from torch import nn

from mlcb_torch import MLCB, Selector, StackedBlend, TorchExpert, losses, scores
from mlcb_torch.testing.experts import same

from toys import Saboteur, batch, expert, pool, run


@pytest.mark.parametrize("budget", [1, 2, 4, 9])
def test_exactly_the_budget_steps_and_the_rest_are_untouched(budget):
    experts = pool()
    selector = Selector(experts, budget)
    for index in range(12):
        before = {name: each.state_dict() for name, each in experts.items()}
        result = selector.update(*batch(index))
        changed = {n for n, each in experts.items() if not same(before[n], each.state_dict())}
        assert changed == set(result.trained)
        assert len(result.trained) == min(budget, 4)
        assert all(w.grad is None for each in experts.values() for w in each.model.parameters())


def test_an_expert_is_scored_before_it_learns():
    model = nn.Linear(4, 3)
    nn.init.zeros_(model.weight)
    model.bias.data = torch.tensor([1.0, 0, 0])
    selector = Selector({"a": TorchExpert(model, torch.optim.SGD(model.parameters(), 100))}, 1)
    x, y = torch.zeros(5, 4), torch.full((5,), 2)
    assert selector.update(x, y).loss == 1
    assert selector.leaderboard()[0].mean_loss == 1
    assert selector.update(x, y).loss == 0


def test_it_finds_and_exports_the_best_expert():
    selector = Selector(pool(), 1)
    results = run(selector, 250)
    board = selector.leaderboard()
    assert board[0].name == results[-1].advisor == "e3"
    assert board[0].updates > 125
    assert all(row.lcb <= row.mean_loss <= row.ucb for row in board)
    model, (x, y) = selector.best_model(), batch(999, rows=500)
    assert not model.training
    assert torch.equal(model(x), selector.predict(x))
    assert scores.zero_one(model(x), y).mean() < 0.1


def test_untried_experts_have_infinite_bounds_and_keep_their_order():
    board = Selector(pool(), 2).leaderboard()
    assert [row.name for row in board] == ["e0", "e1", "e2", "e3"]
    assert {(row.updates, row.lcb, row.ucb) for row in board} == {(0, -math.inf, math.inf)}


def test_predicting_changes_nothing():
    asked, unasked = Selector(pool(), 2), Selector(pool(), 2)
    for index in range(10):
        x, y = batch(index)
        with torch.inference_mode():
            asked.predict(batch(100 + index)[0])
        with torch.no_grad():
            assert asked.update(x, y, served=asked.predict(x)) == unasked.update(x, y)
    assert same(asked.state_dict(), unasked.state_dict())


def test_late_labels_in_any_order_score_what_was_served():
    selector = Selector(pool(), 2)
    waiting = [(x, y, selector.predict(x)) for x, y in map(batch, range(20))]
    for x, y, served in reversed(waiting):
        assert selector.update(x, y, served).loss == scores.zero_one(served, y).mean()
    assert not torch.equal(selector.predict(x), served)


def test_score_on_keeps_a_memoriser_from_winning():
    def winner(honest):
        torch.manual_seed(0)
        wide = nn.Sequential(nn.Linear(40, 128), nn.ReLU(), nn.Linear(128, 2))
        narrow = nn.Sequential(nn.ConstantPad1d((0, -39), 0), nn.Linear(1, 2))
        models = {"memoriser": wide, "sound": narrow}
        experts = {
            n: TorchExpert(m, torch.optim.Adam(m.parameters(), 0.03)) for n, m in models.items()
        }
        x = torch.randn(432, 40)
        y = ((x[:, 0] > 0) ^ (torch.rand(432) < 0.15)).long()
        selector = Selector(experts, 2)
        for _ in range(80):
            selector.update(x[:32], y[:32], score_on=(x[32:], y[32:]) if honest else None)
        return selector.leaderboard()[0].name

    assert (winner(honest=False), winner(honest=True)) == ("memoriser", "sound")


@pytest.mark.parametrize("stop", [0, 1, 15])
def test_a_saved_state_resumes_to_the_bit(stop):
    original, file = Selector(pool(), 2), io.BytesIO()
    run(original, stop)
    torch.save(original.state_dict(), file)
    expected = run(original, 15, stop)
    restored = Selector(dict(reversed(pool().items())), 2)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert run(restored, 15, stop) == expected
    assert same(restored.state_dict(), original.state_dict())


def test_numpy_names_and_rates_do_not_spoil_the_state():
    rates = np.logspace(-3, -1, 2)
    experts = {
        name: expert(lr=rate) for name, rate in zip(np.array(["a", "b"]), rates, strict=True)
    }
    selector, file = Selector(experts, np.int64(1)), io.BytesIO()
    run(selector, 3)
    torch.save(selector.state_dict(), file)
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True)["rounds"] == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Selector(pool(3), 2), r"pool has changed.*e3"),
        (lambda: Selector(pool(), 1), "budget 2"),
        (lambda: Selector(pool(), 2, scheduler=MLCB.paper()), "bound"),
        (lambda: Selector(pool() | {"e3": expert()}, 2), "does not fit the expert 'e3'"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(build, message):
    saved, selector = Selector(pool(), 2), build()
    run(saved, 5)
    run(selector, 2)
    before = selector.state_dict()
    with pytest.raises(ValueError, match=message):
        selector.load_state_dict(saved.state_dict())
    assert same(selector.state_dict(), before)


def test_a_foreign_or_newer_state_is_refused():
    selector = Selector(pool(), 2)
    with pytest.raises(ValueError, match="not a selector's state"):
        selector.load_state_dict({"weight": torch.ones(1)})
    with pytest.raises(ValueError, match="Upgrade"):
        selector.load_state_dict(selector.state_dict() | {"format": 6})


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_carries_on_alike_and_apart(clone):
    selector, heard = Selector(pool(), 2, blend=StackedBlend(2)), []
    selector.subscribe(lambda result: heard.append(result))
    run(selector, 10)
    selector.predict(batch(10)[0])
    copied = clone(selector)
    assert run(copied, 10, 10) == run(selector, 10, 10)
    assert same(copied.state_dict(), selector.state_dict())
    assert len(heard) == 20


def test_advice_can_be_scored_in_some_rounds_only():
    def play(every):
        saboteur, advised = Saboteur(), []
        saboteur.register_forward_hook(lambda *_: advised.append(not torch.is_grad_enabled()))
        learner = expert(saboteur, regret_bound=lambda n, delta: n, averaging="uniform")
        selector = Selector({"a": learner}, 1, advise_every=every)
        run(selector, 7)
        advised.clear()
        return run(selector, 6, 7), sum(advised), selector

    (always, often, one), (seldom, rarely, other) = play(1), play(3)
    assert (often, rarely) == (6, 2)
    assert always[2::3] == seldom[2::3]
    # Each score of the advice also refines the estimate of its lead over the training pass.
    assert one.row("a").mean_loss == pytest.approx(other.row("a").mean_loss, abs=0.002)
    assert same(one.best_model().state_dict(), other.best_model().state_dict())


def test_experts_come_and_go():
    selector = Selector({"idle": expert(lr=0.0), "slow": expert(lr=1e-4)}, 1)
    run(selector, 30)
    selector.add("late", expert())
    assert run(selector, 150, 30)[0].trained == ("late",)
    assert selector.leaderboard()[0].name == "late"
    selector.remove("late")
    assert "late" not in {result.advisor for result in run(selector, 5)}
    selector.add("late", expert())
    assert selector.row("late").updates == 0

    restored = Selector({"idle": expert(), "slow": expert(), "late": expert()}, 1)
    restored.load_state_dict(selector.state_dict())
    assert run(restored, 10) == run(selector, 10)


def test_pool_changes_are_checked():
    selector = Selector({"only": expert()}, 1)
    with pytest.raises(ValueError, match="already"):
        selector.add("only", expert())
    with pytest.raises(KeyError, match="no expert 'other'"):
        selector.remove("other")
    with pytest.raises(ValueError, match="last active"):
        selector.remove("only")


def test_observers_hear_each_round_until_they_leave():
    selector, heard = Selector(pool(), 1), []
    leave = selector.subscribe(heard.append)
    results = run(selector, 3)
    leave()
    run(selector, 1)
    assert heard == results
    assert [dataclasses.astuple(result)[0] for result in results] == [1, 2, 3]


def test_regret_bound_buys_patience_and_gets_its_share_of_delta():
    asked = []

    def patient(updates, delta):
        asked.append((updates, delta))
        return float(updates)

    experts = {"a": expert(lr=0.0, regret_bound=patient), "b": expert(regret_bound=lambda n, d: 0)}
    selector = Selector(experts, 1, scheduler=MLCB.paper(delta=0.1, scale=0.1))
    run(selector, 30)
    assert asked[:2] == [(1, 0.025), (2, 0.025)]
    assert selector.row("a").updates > 25


class TwoInputs(nn.Linear):
    def forward(self, left, right):
        return super().forward(torch.cat([left, right], 1))


class OnePair(nn.Linear):
    def forward(self, pair):
        return super().forward(
            torch.cat(list(pair.values() if isinstance(pair, dict) else pair), 1)
        )


@pytest.mark.parametrize("kind", [TwoInputs, OnePair])
@pytest.mark.parametrize(
    "pack",
    [
        lambda a, b: (a, b),
        lambda a, b: [a, b],
        lambda a, b: {"left": a, "right": b},
        namedtuple("Pair", "left right"),
    ],
)
def test_inputs_may_be_tuples_or_dicts(kind, pack):
    torch.manual_seed(0)
    model = kind(4, 3)
    selector = Selector({"a": TorchExpert(model, torch.optim.Adam(model.parameters(), 0.1))}, 1)
    for x, y in map(batch, range(60)):
        selector.update(pack(*x.chunk(2, 1)), y)
    x, y = batch(99, rows=200)
    assert scores.zero_one(selector.predict(pack(*x.chunk(2, 1))), y).mean() < 0.15


@dataclasses.dataclass(frozen=True)
class Record:
    values: object
    note: str = "no tensor"


class Unpacks(nn.Linear):
    def forward(self, x):
        if isinstance(x, list):
            x = torch.tensor([[float(word) for word in text.split()] for text in x])
        return super().forward(x.values if isinstance(x, Record) else x)


@pytest.mark.parametrize(
    "pack",
    [
        lambda x: x.double().numpy(),
        lambda x: x.flip(0).numpy()[::-1],
        Record,
        lambda x: Record(x.numpy()),
        lambda x: UserDict(x=x),
        lambda x: [" ".join(map(str, row)) for row in x.tolist()],
        lambda x: np.array([" ".join(map(str, row)) for row in x.tolist()]),
    ],
)
def test_any_nest_trains_as_its_tensors_would(pack):
    def results(pack, label):
        torch.manual_seed(0)
        model = Unpacks(4, 3)
        selector = Selector({"a": TorchExpert(model, torch.optim.Adam(model.parameters(), 0.1))}, 1)
        batches = [(pack(x), label(y)) for x, y in map(batch, range(8))]
        return [selector.update(x, y, selector.predict(x)) for x, y in batches]

    assert results(pack, torch.Tensor.numpy) == results(torch.clone, torch.clone)


@pytest.mark.parametrize(
    ("target", "loss", "score", "limit"),
    [
        (lambda x: x[:, 0] > 0, None, None, 0.1),
        (lambda x: (x[:, :1] > 0).float(), None, scores.brier, 0.1),
        (lambda x: x[:, 0].double() / 2, losses.squared, scores.SquaredError(), 0.02),
        (lambda x: x[:, :1] / 2, losses.squared, scores.AbsoluteError(), 0.1),
    ],
)
def test_binary_and_regression(target, loss, score, limit):
    experts = {"a": expert(outputs=1, loss=loss), "b": expert(outputs=1, loss=loss, lr=1e-5)}
    selector = Selector(experts, 2, score=score)
    served = [selector.update(x, target(x)).loss for x, _ in map(batch, range(100))]
    assert np.mean(served[-20:]) < limit


def shared_model():
    first = expert()
    return {"a": first, "b": TorchExpert(first.model, torch.optim.SGD(first.model.parameters()))}


def used_scheduler():
    Selector(pool(), 1, scheduler=(scheduler := MLCB()))
    return scheduler


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Selector({}, 1), "empty"),
        (lambda: Selector([expert()], 1), "dict of name"),
        (lambda: Selector({"a": nn.Linear(1, 1)}, 1), "TorchExpert"),
        (lambda: Selector({3: expert()}, 1), "name must be a string"),
        (lambda: Selector(pool(), 0), "budget must be a whole number of at least 1, got 0"),
        (lambda: Selector(pool(), 1.5), "budget"),
        (lambda: Selector(shared_model(), 1), "shares trainable state"),
        (lambda: Selector(pool(), 1, scheduler=MLCB), "instance"),
        (lambda: Selector(pool(), 1, scheduler=used_scheduler()), "already in use"),
        (lambda: Selector(pool(), 1, score="brier"), "function"),
        (lambda: Selector(pool(), 1, blend=True), "Blend"),
        (lambda: Selector(pool(), 1, park="disk"), "pathlib.Path"),
        (lambda: Selector(pool(), 1, backbone=print), "nn.Module"),
        (lambda: Selector(pool(), 1, score=scores.BalancedError), "instance"),
        (lambda: MLCB(delta=1), "delta"),
        (lambda: MLCB(bound="bernstein"), "mlcb_torch.bounds"),
        (lambda: MLCB(advise_from="all"), "advise_from"),
        (lambda: MLCB.paper(scale=-1), "scale"),
        (lambda: TorchExpert(print, None), "nn.Module"),
        (lambda: TorchExpert(nn.Linear(1, 1), torch.optim.Adam), "torch optimizer"),
        (lambda: TorchExpert(nn.Linear(1, 1), expert().optimizer), "none of this model"),
        (lambda: expert(averaging="mean"), "'polynomial'"),
        (lambda: expert(regret_bound=2.0), "function"),
        (lambda: expert(clip_grad_norm=0), "clip_grad_norm"),
        (lambda: expert(autocast=True), "bfloat16"),
        (
            lambda: expert(lr_scheduler=torch.optim.lr_scheduler.StepLR(expert().optimizer, 1)),
            "built on",
        ),
    ],
)
def test_bad_arguments_are_refused_at_construction(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.slow
def test_importing_loads_neither_hydra_nor_tensorboard():
    code = "import sys, mlcb_torch; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mlcb_torch" in loaded
    assert not {"hydra", "omegaconf", "tensorboard", "matplotlib", "pyarrow"} & set(loaded)
    assert not {"transformers", "peft", "timm"} & set(loaded)
