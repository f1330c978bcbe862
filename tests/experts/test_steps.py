"""Rate schedules on a stream, accumulated gradients, and a step that fails."""

import copy
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.optim import lr_scheduler as schedules

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.testing.experts import same

from toys import batch, expert, network, run


def rates(make_schedule, updates, lr=0.1, **options):
    """The rate after each update."""
    model = nn.Linear(4, 3)
    optimizer = optim.SGD(model.parameters(), lr)
    learner = TorchExpert(model, optimizer, lr_scheduler=make_schedule(optimizer), **options)
    x, y = batch(0)
    return [
        learner.learn(learner.play(x, y)) or optimizer.param_groups[0]["lr"] for _ in range(updates)
    ]


def warm_then_cosine(optimizer):
    parts = [
        schedules.LinearLR(optimizer, total_iters=2),
        schedules.CosineAnnealingLR(optimizer, 4),
    ]
    return schedules.SequentialLR(optimizer, parts, [2])


def waves(step, num_training_steps):
    return abs(1 - step / num_training_steps)


@pytest.mark.parametrize(
    ("make_schedule", "last"),
    [
        (lambda o: schedules.OneCycleLR(o, 1.0, 8, anneal_strategy="linear"), 1 / 25 / 1e4),
        (lambda o: schedules.CosineAnnealingLR(o, 6, eta_min=0.01), 0.01),
        (warm_then_cosine, 0),
        (lambda o: schedules.ChainedScheduler([schedules.CosineAnnealingLR(o, 6)]), 0),
        (lambda o: schedules.LambdaLR(o, lambda step: 1 - step / 4.5), 0.1 / 9),
        (lambda o: schedules.LambdaLR(o, lambda step: (1 - step / 4.5) ** 0.5), 0.1 / 3),
        (lambda o: schedules.LambdaLR(o, lambda step: 0.5 if step < 4 else torch.nan), 0.05),
        (lambda o: schedules.LambdaLR(o, partial(waves, num_training_steps=5)), 0),
    ],
)
@pytest.mark.filterwarnings("ignore:An expert has stopped learning")
def test_a_schedule_that_runs_out_holds_its_last_rate(make_schedule, last):
    assert rates(make_schedule, 16)[8:] == pytest.approx([last] * 8)


def test_a_schedule_that_fails_at_its_end_is_held_and_named():
    with pytest.warns(UserWarning, match="LambdaLR cannot go on"):
        assert rates(lambda o: schedules.LambdaLR(o, [1, 0.5].__getitem__), 4) == [0.05] * 4


@pytest.mark.parametrize("mode", ["min", "max"])
def test_a_plateau_is_told_by_the_mean_of_many_updates_in_either_mode(mode):
    plateau = partial(schedules.ReduceLROnPlateau, mode=mode, patience=0)
    assert set(rates(plateau, 30, lr_scheduler_every=5)) == {0.1}
    flat = rates(plateau, 100, lr=1e-7)
    assert (flat[98], flat[99]) == (1e-7, pytest.approx(1e-8))


def test_a_schedule_for_epochs_takes_a_period():
    by_epoch = partial(schedules.StepLR, step_size=1)
    assert rates(by_epoch, 4, lr_scheduler_every=2) == pytest.approx([0.1, 0.01, 0.01, 0.001])


@pytest.mark.parametrize(
    "by_epoch",
    [
        lambda o: schedules.StepLR(o, 1),
        lambda o: schedules.CosineAnnealingLR(o, 10),
        lambda o: schedules.PolynomialLR(o, 10),
        warm_then_cosine,
    ],
)
def test_a_schedule_that_has_stopped_the_learning_is_named_once(by_epoch):
    with pytest.warns(UserWarning, match="lr_scheduler_every") as caught:
        rates(by_epoch, 40)
    assert sum("lr_scheduler_every" in str(each.message) for each in caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fitting",
    [
        lambda o: schedules.OneCycleLR(o, 0.1, 600),
        lambda o: schedules.CosineAnnealingWarmRestarts(o, 100),
    ],
)
def test_a_schedule_that_fits_the_run_is_not_named(fitting):
    assert min(rates(fitting, 600)) < 1e-4


def test_a_scheduler_that_wants_an_epoch_is_refused():
    class ByEpoch(schedules.StepLR):
        def step(self, epoch):
            pass

    def made(optimizer):
        schedule = schedules.StepLR(optimizer, 1)
        schedule.__class__ = ByEpoch
        return schedule

    with pytest.raises(ValueError, match="ByEpoch wants arguments"):
        rates(made, 0)


def test_accumulated_gradients_give_a_plain_loops_weights_across_a_bad_batch_and_a_load():
    model = network()
    optimizer = optim.Adam(model.parameters(), 0.03)
    for index in range(9):
        x, y = batch(index)
        (nn.functional.cross_entropy(model(x), y) / 3).backward()
        if index % 3 == 2:
            optimizer.step()
            optimizer.zero_grad()
    first, second = expert(accumulate=3), expert(accumulate=3, seed=1)
    run(Selector({"a": first, "b": expert()}, 2), 4)
    first.play(*batch(50))
    first.rewind()
    second.load_state_dict(first.state_dict())
    run(Selector({"a": second}, 1), 5, start=4)
    assert same(dict(second.model.state_dict()), dict(model.state_dict()))


@pytest.mark.parametrize("autocast", [None, torch.float16])
def test_after_a_step_that_fails_the_next_batch_is_learned_from(autocast):
    def short_of_memory(*_):
        raise torch.OutOfMemoryError

    learner = expert(autocast=autocast)
    for index in range(4):
        learner.learn(learner.play(*batch(index)))
    before = copy.deepcopy(learner.model.state_dict())
    with learner.optimizer.register_step_pre_hook(short_of_memory):
        outputs = learner.play(*batch(0))
        with pytest.raises(torch.OutOfMemoryError):
            learner.learn(outputs)
    learner.rewind()
    assert same(learner.model.state_dict(), before)
    assert all(weight.grad is None for weight in learner.model.parameters())
    learner.learn(learner.play(*batch(1)))
    assert not same(learner.model.state_dict(), before)
