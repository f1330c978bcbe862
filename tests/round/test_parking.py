"""Experts that are built late, parked, saved and loaded are the same experts."""

import copy
import errno
import gc
import pickle
import weakref
from functools import partial

import pytest
import torch
from torch import nn

from mlcb_torch import Selector, TorchExpert
from mlcb_torch._pool import parking
from mlcb_torch._storage import archive
from mlcb_torch.experts import UCB, action_loss
from mlcb_torch.schedulers import RoundRobin
from mlcb_torch.testing.experts import same

from toys import batch, expert, run


def wide(seed, frozen=False):
    torch.manual_seed(seed)
    layers = nn.Linear(4, 64), nn.Linear(64, 64), nn.BatchNorm1d(64), nn.Dropout(), nn.Linear(64, 3)
    model = nn.Sequential(*layers)
    model[1].requires_grad_(not frozen)
    return TorchExpert(model, torch.optim.Adam(model.parameters(), 0.01))


class InTurn(RoundRobin):
    """Takes no notice of parking, so that its choices are those of a pool in memory."""

    def expect_swaps(self, kept):
        pass


POOLS = {
    "instances": lambda: {str(i): wide(i) for i in range(6)},
    "functions": lambda: {str(i): partial(wide, i) for i in range(6)},
    "functions with frozen weights": lambda: {str(i): partial(wide, i, True) for i in range(6)},
}


def selector_of(kind, park=None):
    torch.manual_seed(0)
    return Selector(POOLS[kind](), 1, scheduler=InTurn(), park=park)


def parked_files(folder):
    return [path for path in folder.glob("*/*") if path.stat().st_size]


@pytest.mark.parametrize("kind", POOLS)
def test_parking_changes_no_result(kind, tmp_path):
    parked, kept = selector_of(kind, tmp_path), selector_of(kind)
    assert run(parked, 20) == run(kept, 20)
    assert len(parked_files(tmp_path)) == 3
    assert same(parked.state_dict(), kept.state_dict())
    resumed, copied = selector_of(kind, tmp_path), pickle.loads(pickle.dumps(parked))
    resumed.load_state_dict(parked.state_dict())
    expected = run(kept, 10, 20)
    for each in (parked, resumed, copied, copy.deepcopy(parked)):
        assert run(each, 10, 20) == expected
        assert same(each.best_model().state_dict(), kept.best_model().state_dict())


def test_idle_experts_leave_the_memory(tmp_path):
    weights = []

    def build(seed, frozen):
        built = wide(seed, frozen)
        weights.append(weakref.ref(built.model[1].weight))
        return built

    pool = {str(i): partial(build, i, frozen=i % 2 == 0) for i in range(10)}
    selector = Selector(pool, 1, scheduler=InTurn(), park=tmp_path)
    run(selector, 25)
    assert sum(weight().numel() > 0 for weight in weights if weight() is not None) == 3


def test_an_expert_of_any_kind_is_parked_if_it_can_be_built_again(tmp_path):
    def results(park):
        pool = {str(i): partial(UCB, 3) for i in range(5)}
        selector = Selector(pool, 1, scheduler=InTurn(), score=action_loss, park=park)
        played = [selector.update(x, x[:, :3].sigmoid()) for x, _ in map(batch, range(30))]
        return played, len(parked_files(tmp_path))

    (parked, files), (kept, _) = results(tmp_path), results(None)
    assert parked == kept
    assert files == 2


def test_the_users_own_models_stay_whole_while_parked_and_after(tmp_path):
    experts, reference = POOLS["instances"](), POOLS["instances"]()
    selector = Selector(experts, 1, scheduler=InTurn(), park=tmp_path)
    run(selector, 9)
    run(Selector(reference, 1, scheduler=InTurn()), 9)
    selector.remove("3")
    del selector
    gc.collect()
    assert not list(tmp_path.iterdir())
    assert all(same(experts[name].state_dict(), reference[name].state_dict()) for name in experts)


def test_a_function_is_called_when_its_expert_is_first_needed_and_draws_apart():
    built = []

    def build(name):
        built.append(name)
        model = nn.Linear(4, 3)
        return TorchExpert(model, torch.optim.Adam(model.parameters()))

    def fresh():
        return Selector({name: partial(build, name) for name in "abc"}, 1, scheduler=RoundRobin())

    selector, before = fresh(), torch.get_rng_state()
    assert built == []
    run(selector, 1)
    assert built == ["a"]
    assert torch.equal(before, torch.get_rng_state())
    torch.rand(1)
    resumed = fresh()
    resumed.load_state_dict(selector.state_dict())
    assert run(resumed, 5, 1) == run(selector, 5, 1)
    assert same(resumed.state_dict(), selector.state_dict())


def test_a_function_that_builds_no_expert_is_named():
    with pytest.raises(TypeError, match="'a' is a Linear, not an expert"):
        run(Selector({"a": lambda: nn.Linear(4, 3)}, 1), 1)


def test_training_outlasts_a_full_disk(tmp_path, monkeypatch, caplog):
    parked, kept = selector_of("functions", tmp_path), selector_of("functions")
    assert run(parked, 3) == run(kept, 3)

    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(parking.ParkedTensors, "_append", full)
        assert run(parked, 10, 3) == run(kept, 10, 3)
        assert not parked_files(tmp_path)
    assert caplog.text.count("Cannot park") == caplog.text.count("No space left") == 1
    assert run(parked, 10, 13) == run(kept, 10, 13)
    assert len(parked_files(tmp_path)) == 3


def test_what_a_killed_process_left_is_cleared_but_not_what_is_in_use(tmp_path):
    busy = selector_of("functions", tmp_path)
    run(busy, 6)
    (abandoned := tmp_path / "mlcb-parked-old").mkdir()
    (abandoned / "in-use").touch()
    selector_of("functions", tmp_path)
    assert not abandoned.exists()
    assert run(busy, 6)[-1].round == 12


def test_a_save_rewrites_only_the_experts_that_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "ONE_FILE_BYTES", 0)
    selector, path = selector_of("functions", tmp_path / "parked"), tmp_path / "state.pt"
    run(selector, 6)
    selector.save(path)
    before = set(tmp_path.glob("*.parts/*"))
    resumed = selector_of("functions")
    resumed.load(path)
    assert run(resumed, 2, 6) == run(selector, 2, 6)
    resumed.save(path)
    after = set(tmp_path.glob("*.parts/*"))
    assert (len(before), len(after), len(after - before)) == (6, 6, 2)


@pytest.mark.parametrize("parks", [False, True])
def test_a_save_has_what_the_user_did_to_idle_experts(parks, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "ONE_FILE_BYTES", 0)
    experts, path = POOLS["instances"](), tmp_path / "state.pt"
    selector = Selector(experts, 1, scheduler=InTurn(), park=tmp_path / "p" if parks else None)
    run(selector, 6)
    selector.save(path)
    before = set(tmp_path.glob("*.parts/*"))
    experts["0"].optimizer.param_groups[0]["lr"] = 0.5
    nn.init.zeros_(experts["1"].model[1].weight)
    selector.save(path)
    assert len(set(tmp_path.glob("*.parts/*")) - before) == 2
    restored = POOLS["instances"]()
    Selector(restored, 1, scheduler=InTurn()).load(path)
    assert restored["0"].optimizer.param_groups[0]["lr"] == 0.5
    assert not restored["1"].model[1].weight.any()


def test_a_state_that_fits_all_but_the_last_expert_changes_none(tmp_path):
    saved = selector_of("functions")
    run(saved, 12)
    selector = Selector(POOLS["functions"]() | {"5": expert}, 1, scheduler=InTurn(), park=tmp_path)
    run(selector, 4)
    before = selector.state_dict()
    with pytest.raises(ValueError, match="does not fit the expert '5'"):
        selector.load_state_dict(saved.state_dict())
    assert same(selector.state_dict(), before)
