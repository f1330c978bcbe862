"""A child starts from what its parent has learned, and keeps its own settings."""

import copy

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

from mlcb_torch import TorchExpert
from mlcb_torch.testing.experts import same

from toys import batch, expert, network

X = batch(99)[0]


def train(learner, rounds):
    for x, y in map(batch, rounds):
        learner.learn(learner.play(x, y))
    return learner


def test_a_child_with_the_same_settings_goes_on_as_its_parent_and_apart_from_it():
    parent, child = train(expert(nn.BatchNorm1d(8)), range(9)), expert(nn.BatchNorm1d(8), seed=1)
    before = parent.state_dict()
    assert child.inherit(parent)
    assert same(child.advise(X), parent.advise(X))
    train(child, range(9, 14))
    assert same(parent.state_dict(), before)
    assert same(child.advise(X), train(parent, range(9, 14)).advise(X))


def test_it_keeps_its_rate_and_its_schedule_is_at_the_parents_age():
    parent, model = train(expert(), range(6)), network(nn.Dropout(0.1), seed=1)
    optimizer = optim.Adam(model.parameters(), 0.5)
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda step: (step + 1) / 100)
    child = TorchExpert(model, optimizer, lr_scheduler=schedule, lr_scheduler_every=2)
    assert child.inherit(parent)
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.5 * 4 / 100)
    assert same(optimizer.state_dict()["state"], parent.optimizer.state_dict()["state"])


def test_what_it_inherited_is_saved_before_its_first_update():
    parent, child, loaded = train(expert(), range(9)), expert(seed=1), expert(seed=2)
    child.inherit(parent)
    loaded.load_state_dict(child.state_dict())
    assert same(loaded.advise(X), parent.advise(X))
    assert same(train(loaded, range(3)).state_dict(), train(child, range(3)).state_dict())


@pytest.mark.parametrize(
    "make", [lambda w: optim.SGD(w, 0.1, 0.9), lambda w: optim.Adam(w, amsgrad=True)]
)
def test_another_optimizer_starts_without_moments(make):
    parent = train(expert(), range(3))
    child = TorchExpert(model := network(seed=1), make(model.parameters()))
    assert child.inherit(parent)
    assert not child.optimizer.state
    assert train(child, range(2)).updates == 2


def test_other_shapes_or_other_frozen_weights_change_nothing():
    def frozen(seed):
        torch.manual_seed(seed)
        return nn.Linear(8, 8).requires_grad_(False)

    parent = train(expert(shared := frozen(0)), range(3))
    for child in (expert(frozen(0), outputs=4), expert(frozen(1)), expert()):
        before = copy.deepcopy(child.state_dict())
        assert not child.inherit(parent)
        assert same(child.state_dict(), before)
    assert expert(shared, seed=1).inherit(parent)


def test_a_table_with_sparse_gradients_hands_on_its_true_average():
    def made():
        return TorchExpert(
            model := nn.EmbeddingBag(9, 3, sparse=True), optim.Adagrad(model.parameters())
        )

    parent, child, ids = made(), made(), torch.arange(9)[:, None]
    for row in range(9):
        parent.learn(parent.play(ids[row : row + 1], torch.tensor([1])))
    assert child.inherit(parent)
    assert_close(child.advise(ids), parent.advise(ids))


def test_after_a_long_history_the_average_can_be_shortened():
    def lag(learner):
        weight = learner.model[0].bias
        return (learner.export()[0].bias - weight).abs().max()

    usual, short = (train(expert(lr=0.0), range(100)) for _ in range(2))
    short.expect_drift(2)
    for learner in (usual, short):
        learner.model[0].bias.data += 1
        train(learner, range(3))
    assert lag(short).item() == pytest.approx(1 / 8, abs=1e-5)
    assert lag(usual) > 0.7
