"""A network's state is whole, opens safely, and holds frozen weights once."""

import collections
import copy
import dataclasses
import enum
import functools
import gc
import io
import pickle
import random
import warnings
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from torch import nn, optim
from torch.testing import assert_close

from mlcb_torch import TorchExpert
from mlcb_torch._storage.plain_values import from_plain, to_plain
from mlcb_torch.testing.experts import same

from toys import batch, expert, network


def train(learner, rounds):
    for x, y in map(batch, rounds):
        learner.learn(learner.play(x, y))
    return learner


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def assert_resumes(build):
    first, second = train(build(0), range(5)), build(1)
    second.load_state_dict(through_a_file(first.state_dict()))
    assert same(train(first, range(5, 9)).state_dict(), train(second, range(5, 9)).state_dict())
    assert same(first.advise(batch(0)[0]), second.advise(batch(0)[0]))


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros(()))
        self.register_buffer("calls", torch.tensor(1.0))

    def forward(self, outputs, y):
        self.calls += 1
        return nn.functional.cross_entropy(outputs * self.log_scale.exp() / self.calls.item(), y)


@pytest.mark.parametrize("form", ["module", "method", "partial", "wrapper", "closure"])
def test_a_losss_parameters_and_buffers_resume(form):
    def build(seed):
        model, own = network(seed=seed), Tempered()
        loss = {
            "module": own,
            "method": own.forward,
            "partial": functools.partial(own),
            "wrapper": lambda outputs, y: own(outputs, y.long()),
            "closure": lambda outputs, y: (
                nn.functional.cross_entropy(outputs + own.log_scale**2, y)
                + (own.log_scale - 1) ** 2
            ),
        }[form]
        optimizer = optim.Adam([*model.parameters(), *own.parameters()], 0.05)
        return TorchExpert(model, optimizer, loss=loss)

    assert_resumes(build)


def test_config_types_in_an_optimizer_and_a_schedule_open_safely():
    config = OmegaConf.create({"betas": [0.8, 0.9], "milestones": [2, 7], "more": {"a": 1}})

    def build(seed):
        model = network(seed=seed)
        group = {"params": model.parameters(), "config": config.more, "folder": Path("a")}
        optimizer = optim.Adam([group], np.float32(0.1), betas=config.betas)
        schedule = optim.lr_scheduler.MultiStepLR(optimizer, np.array(config.milestones))
        return TorchExpert(model, optimizer, lr_scheduler=schedule)

    assert_resumes(build)


@dataclasses.dataclass(slots=True, frozen=True)
class Record:
    count: int


class Phase(enum.StrEnum):
    EARLY, LATE = "early", "late"


Pair = collections.namedtuple("Pair", "first second")


@pytest.mark.parametrize(
    ("value", "built"),
    [
        (Record(3), Record(0)),
        (Phase.LATE, Phase.EARLY),
        (Path("b/c"), Path("a")),
        (Pair(1, 2), Pair(0, 0)),
        ({1, 2}, set()),
        (collections.deque([1, 2], 2), collections.deque(maxlen=2)),
        (collections.defaultdict(int, a=1), collections.defaultdict(int)),
        (OmegaConf.create({"a": [1, {"b": 2}]}), OmegaConf.create({"a": []})),
        (len, len),
    ],
)
def test_any_value_comes_back_in_its_own_type(value, built):
    restored = from_plain(through_a_file(to_plain([value])), [built])[0]
    assert (type(restored), restored) == (type(value), value)


def test_arrays_and_generators_come_back():
    array, generator = np.arange(6, dtype=np.int16).reshape(2, 3), random.Random(1)
    saved = through_a_file(to_plain([array, generator]))
    restored = from_plain(saved, [None, random.Random(2)])
    np.testing.assert_array_equal(restored[0], array, strict=True)
    assert restored[1].random() == generator.random()
    with pytest.raises(ValueError, match="holds a Random"):
        from_plain(saved, [None, None])


def test_a_changed_learning_rate_is_named_and_one_that_moved_in_the_run_is_not():
    saved = train(expert(lr=0.02), range(2))
    saved.optimizer.param_groups[0]["lr"] = 0.01
    with warnings.catch_warnings(action="error"):
        expert(lr=0.02).load_state_dict(saved.state_dict())
    changed = expert(lr=0.001)
    with pytest.warns(UserWarning, match=r"lr was \[0.02\] and is now \[0.001\]"):
        changed.load_state_dict(saved.state_dict())
    assert changed.optimizer.param_groups[0]["lr"] == 0.01


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
@pytest.mark.parametrize("updates", [0, 4])
def test_a_copy_carries_on_alike_and_apart(clone, updates):
    frozen = nn.Linear(8, 8).requires_grad_(False)
    first = train(expert(frozen, nn.BatchNorm1d(8), nn.Dropout()), range(updates))
    second = clone(first)
    assert second.model is not first.model
    assert same(train(first, range(4)).state_dict(), train(second, range(4)).state_dict())


def test_frozen_weights_stand_once_but_an_export_has_its_own():
    frozen = nn.Sequential(nn.Linear(8, 4000), nn.Linear(4000, 8)).requires_grad_(False)
    learners = [train(expert(frozen, seed=seed), range(1)) for seed in range(8)]
    size = sum(weight.nbytes for weight in frozen.parameters())
    torch.save([learner.state_dict() for learner in learners], file := io.BytesIO())
    assert file.tell() < 1.3 * size
    assert len(pickle.dumps(learners)) < 1.8 * size
    assert sum(t.nbytes for learner in learners for t in learner.own_tensors()) < 0.1 * size
    assert learners[0].weight_uses(batch(0)[0]) == 67
    learners[0].export()[1][0].weight.zero_()
    assert frozen[0].weight.any()


def test_frozen_weights_are_loaded_too_and_left_alone_by_a_state_that_does_not_fit():
    def build(seed, outputs=3):
        torch.manual_seed(seed)
        return expert(nn.Linear(8, 8).requires_grad_(False), seed=seed, outputs=outputs)

    assert_resumes(build)
    other = build(1, outputs=4)
    before = other.model[1].weight.clone()
    with pytest.raises(RuntimeError, match="size mismatch"):
        other.load_state_dict(build(0).state_dict())
    assert torch.equal(other.model[1].weight, before)


def test_its_own_tensors_may_be_taken_away_between_rounds():
    parked, kept = (expert(nn.BatchNorm1d(8)) for _ in range(2))
    steps = kept.joint_steps()
    for x, y in map(batch, range(8)):
        steps.play([parked, kept], x, y)
        assert steps.learn([parked, kept]) == [None, None]
        for tensor in parked.own_tensors() if y[0] else ():
            contents = tensor.detach().clone()
            is_weight = isinstance(tensor, nn.Parameter)
            torch.utils.swap_tensors(tensor, nn.Parameter(contents) if is_weight else contents)
    assert same(parked.state_dict(), kept.state_dict())


def test_a_dropped_expert_is_freed_at_once():
    gc.disable()
    try:
        learner = train(expert(nn.BatchNorm1d(8)), range(2))
        learner.load_state_dict(learner.state_dict())
        learner.advise(batch(0)[0])
        remains = [weakref.ref(tensor) for tensor in train(learner, range(2)).own_tensors()]
        del learner
        assert not any(remain() is not None for remain in remains)
    finally:
        gc.enable()


def test_a_changed_momentum_is_named():
    def build(betas):
        return TorchExpert(model := network(), optim.Adam(model.parameters(), betas=betas))

    state = train(build((0.9, 0.99)), range(2)).state_dict()
    with pytest.warns(UserWarning, match=r"betas was \[0.9, 0.99\] and is now \[0.5, 0.99\]"):
        build((0.5, 0.99)).load_state_dict(state)


def test_a_lazy_model_may_advise_straight_after_loading():
    def build():
        model = nn.Sequential(nn.LazyLinear(8), nn.LazyBatchNorm1d(), nn.LazyLinear(3))
        return TorchExpert(model, optim.Adam(model.parameters()))

    first, second, (x, _) = train(build(), range(3)), build(), batch(9)
    second.load_state_dict(first.state_dict())
    for index in range(3):
        assert same(first.advise(x), second.advise(x))
        assert same(train(first, [index]).advise(x), train(second, [index]).advise(x))


def with_lbfgs(model):
    return TorchExpert(model, optim.LBFGS(model.parameters(), 0.1, max_iter=2))


def with_a_penalty(model):
    tempered = Tempered()
    optimizer = optim.Adam([*model.parameters(), *tempered.parameters()], 0.05)
    return TorchExpert(model, optimizer, loss=lambda o, y: tempered(o, y) + model[0].weight.norm())


def scripted(model):
    with warnings.catch_warnings(action="ignore"):
        model = torch.jit.script(model)
    return TorchExpert(model, optim.Adam(model.parameters(), 0.05))


@pytest.mark.parametrize(
    ("build", "clone"),
    [
        (with_lbfgs, copy.deepcopy),
        (with_lbfgs, lambda learner: pickle.loads(pickle.dumps(learner))),
        (with_a_penalty, copy.deepcopy),
        (scripted, copy.deepcopy),
    ],
)
def test_a_copy_has_its_own_optimizer_and_loss_in_full(build, clone):
    first, (x, _) = train(build(network()), range(2)), batch(9)
    second = clone(first)
    assert_close(train(second, range(3)).advise(x), train(first, range(3)).advise(x))
