"""A step of the user's own, several optimizers, and closures."""

import copy
import pickle

import pytest
import torch
from torch import nn, optim
from torch.nn import functional
from torch.testing import assert_close

from mlcb_torch import TorchExpert
from mlcb_torch._common.refusal import Refusal
from mlcb_torch.experts.protocol import OwnScores
from mlcb_torch.testing.experts import ExpertSuite, same

from toys import batch, expert, network


def penalised(model, x, y):
    size = sum(weight.abs().sum() for weight in model.parameters())
    return functional.cross_entropy(model(x), y) + 1e-3 * size


class Counted:
    def __init__(self, fails_at=None):
        self.calls, self.fails_at = 0, fails_at

    def __call__(self, model, x, y):
        self.calls += 1
        if self.calls == self.fails_at:
            raise RuntimeError("sabotage")
        return penalised(model, x, y)


class Sharp(optim.Optimizer):
    """Like SAM: it climbs the gradient that it finds, and steps by the gradient up there."""

    def __init__(self, weights):
        super().__init__(weights, {})
        self.inner = optim.SGD(self.param_groups, 0.1, momentum=0.9)
        self.param_groups = self.inner.param_groups

    @torch.no_grad()
    def step(self, closure=None):
        weights = self.param_groups[0]["params"]
        climbs = [0.05 * weight.grad for weight in weights]
        for weight, climb in zip(weights, climbs, strict=True):
            weight.data.add_(climb)
        with torch.enable_grad():
            closure()
        for weight, climb in zip(weights, climbs, strict=True):
            weight.data.sub_(climb)
        self.inner.step()


def two(model):
    return [optim.Adam(model[0].parameters(), 0.03), optim.SGD(model[-1].parameters(), 0.1, 0.5)]


def train(learner, rounds, jointly=False):
    for x, y in map(batch, rounds):
        if jointly:
            learner.joint_steps().play([learner], x, y)
            assert learner.joint_steps().learn([learner]) == [None]
        else:
            learner.learn(learner.play(x, y))
    return learner


def weights_of(model):
    return dict(model.state_dict())


@pytest.mark.parametrize("jointly", [False, True])
@pytest.mark.parametrize(("clip", "accumulate"), [(None, 1), (0.3, 2)])
def test_several_optimizers_and_schedules_train_as_in_a_plain_loop(clip, accumulate, jointly):
    def parts():
        optimizers = two(model := network(nn.BatchNorm1d(8, affine=False)))
        return model, optimizers, [optim.lr_scheduler.ExponentialLR(o, 0.5) for o in optimizers]

    model, optimizers, schedules = parts()
    options = {"lr_scheduler": schedules, "lr_scheduler_every": [1, 2], "accumulate": accumulate}
    learner = TorchExpert(model, optimizers, step=penalised, clip_grad_norm=clip, **options)
    train(learner, range(8), jointly)
    plain, optimizers, schedules = parts()
    for count, (x, y) in enumerate(map(batch, range(8)), start=1):
        (penalised(plain, x, y) / accumulate).backward()
        if count % accumulate == 0:
            nn.utils.clip_grad_norm_(plain.parameters(), clip or 1e9)
            for optimizer in optimizers:
                optimizer.step()
            plain.zero_grad()
            for schedule in schedules[: 1 + (count // accumulate % 2 == 0)]:
                schedule.step()
    assert same(weights_of(model), weights_of(plain))


@pytest.mark.parametrize("make", [Sharp, lambda w: optim.LBFGS(w, 0.5, 3), optim.Adam])
def test_a_closure_runs_the_step_as_often_as_a_plain_loop_does(make):
    model, plain = network(nn.BatchNorm1d(8)), network(nn.BatchNorm1d(8))
    ours, theirs, optimizer = Counted(), Counted(), make(plain.parameters())
    train(TorchExpert(model, make(model.parameters()), step=ours, closure=True), range(3), True)
    for x, y in map(batch, range(3)):

        def closure(x=x, y=y):
            optimizer.zero_grad()
            (loss := theirs(plain, x, y)).backward()
            return loss

        if make is Sharp:
            closure()
        optimizer.step(closure)
    assert ours.calls == theirs.calls
    assert same(weights_of(model), weights_of(plain))


@pytest.mark.parametrize("make", [Sharp, lambda w: optim.LBFGS(w, 0.5, 2), optim.SGD])
def test_accumulated_batches_of_unequal_size_make_the_large_batchs_step(make):
    def stepped(sizes):
        model = network()
        options = {"step": penalised, "closure": make is Sharp, "accumulate": len(sizes)}
        learner = TorchExpert(model, make(model.parameters()), **options)
        for x, y in map(batch, range(2)):
            y = y.masked_fill(torch.arange(16) % 5 == 0, -100)
            for part in zip(x.split(sizes), y.split(sizes), strict=True):
                learner.learn(learner.play(*part))
        return weights_of(model)

    assert_close(stepped([3, 11, 2]), stepped([16]))


def test_a_failure_in_the_closure_leaves_the_weights_where_they_were():
    model = network()
    learner = TorchExpert(model, Sharp(model.parameters()), step=Counted(2), closure=True)
    with pytest.raises(RuntimeError, match="sabotage"):
        train(learner, [0])
    learner.rewind()
    assert same(weights_of(model), weights_of(network()))
    assert train(learner, [1]).updates == 1


def noisy(model, x, y):
    return penalised(model, x + torch.randn_like(x), y)


def with_two(model):
    schedules = [optim.lr_scheduler.StepLR(each, 2, 0.9) for each in two(model)]
    optimizers = [each.optimizer for each in schedules]
    return TorchExpert(model, optimizers, step=noisy, lr_scheduler=schedules, accumulate=2)


def with_sharp(model):
    optimizer = Sharp(model.parameters())
    schedule = optim.lr_scheduler.StepLR(optimizer.inner, 3)
    options = {"closure": True, "accumulate": 2, "lr_scheduler": schedule}
    return TorchExpert(model, optimizer, step=noisy, **options)


def with_scaling(model):
    return TorchExpert(model, two(model), step=noisy, autocast=torch.float16, clip_grad_norm=1.0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("build", [with_two, with_sharp, with_scaling])
@pytest.mark.parametrize("way", ["state", "deepcopy", "pickle"])
def test_it_resumes_to_the_bit(build, way, tmp_path):
    first = train(build(network()), range(5))
    if way == "state":
        torch.save(first.state_dict(), tmp_path / "state.pt")
        (second := build(network(seed=1))).load_state_dict(torch.load(tmp_path / "state.pt"))
    else:
        second = copy.deepcopy(first) if way == "deepcopy" else pickle.loads(pickle.dumps(first))
    before = copy.deepcopy(weights_of(first.model))
    assert same(train(first, range(5, 10)).state_dict(), train(second, range(5, 10)).state_dict())
    assert not same(before, weights_of(first.model))


def test_what_it_is_ranked_by_follows_from_what_the_step_returns():
    x, y = batch(0)
    assert expert(step=penalised).play(x, y) == OwnScores()
    unlabelled = expert(step=lambda model, x, y: model(x).square().mean()).play(x, None)
    assert unlabelled.is_loss
    assert_close(unlabelled.values, network()(x).square().mean()[None].detach())
    played = expert(step=lambda model, *_: (model(x).sum(), [1, 2])).play(None, None)
    assert (played.values.tolist(), played.is_loss) == ([1.0, 2.0], False)


@pytest.mark.parametrize("mode", ["eval", "sets training", "needs training"])
def test_the_step_can_be_run_on_the_served_weights_and_changes_nothing(mode):
    def step(model, x, y):
        assert model.training or mode != "needs training"
        return (model.train() if mode == "sets training" else model)(x).square().mean()

    learner, (x, _) = train(expert(nn.BatchNorm1d(8), step=step), range(12)), batch(50)
    before, served = learner.state_dict(), learner.export().train(mode != "eval")
    assert_close(learner.play_served(x, None).values[0], served(x).square().mean())
    assert same(learner.state_dict(), before)
    assert_close(learner.advise(x), learner.export().eval()(x))


def test_a_step_may_write_into_its_batch():
    x, y = batch(0)
    expert(step=lambda model, x, y: penalised(model, x.zero_(), y.zero_())).play(x, y)
    assert same((x, y), batch(0))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda loss: None, "returned None"),
        (lambda loss: loss.item(), "type float"),
        (lambda loss: {"loss": loss}, r"keys \['loss'\]"),
        (lambda loss: loss.expand(3), r"shape \[3\]"),
        (lambda loss: loss.detach(), "no gradient"),
        (lambda loss: (loss, {"a": 1}), "as its scores"),
        (lambda loss: (loss, torch.ones(2, 2)), "as its scores"),
    ],
)
def test_a_wrong_return_is_refused(returned, message):
    with pytest.raises(Refusal, match=message):
        expert(step=lambda *given: returned(penalised(*given))).play(*batch(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": penalised, "loss": functional.cross_entropy}, "not both"),
        ({"step": "penalised"}, "step must be a function"),
        ({"closure": True, "autocast": torch.float16}, "bfloat16"),
        ({"lr_scheduler_every": [1]}, "without an lr_scheduler"),
    ],
)
def test_options_that_conflict_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        expert(**options)


@pytest.mark.parametrize("trouble", ["forward", "backward", "nan"])
def test_one_steps_trouble_runs_no_other_step_twice(trouble):
    def broken(model, x, y):
        loss = penalised(model, x, None if trouble == "forward" else y)
        if trouble == "backward":
            loss.register_hook(lambda gradient: 1 / 0)
        return loss * (torch.nan if trouble == "nan" else 1)

    step = Counted()
    experts = [expert(step=step), expert(step=broken), expert(), expert(nn.Tanh())]
    steps = experts[0].joint_steps()
    played = steps.play(experts, *batch(0))
    assert [isinstance(each, Exception) for each in played] == [False, True, False, False]
    experts.pop(1).rewind()
    assert steps.learn(experts) == [None] * 3
    assert step.calls == 1
    for together, alone in zip(
        experts, [expert(step=penalised), expert(), expert(nn.Tanh())], strict=True
    ):
        assert same(weights_of(together.model), weights_of(train(alone, [0]).model))


class TestAStepWithSeveralOptimizers(ExpertSuite):
    make_batch = staticmethod(batch)

    def make_expert(self):
        return with_two(network())


def test_an_expert_without_a_step_needs_labels():
    with pytest.raises(Refusal, match="give it a step"):
        expert().play(batch(0)[0], None)


class Detector(nn.Linear):
    def forward(self, pictures, targets=None):
        assert targets is None
        return super().forward(torch.stack([each.mean((1, 2)) for each in pictures]))


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("kind", [list, tuple])
def test_a_list_of_pictures_is_one_argument(count, kind):
    model = Detector(3, 4)
    pictures = kind(torch.ones(3, 5 + index, 5) for index in range(count))
    assert TorchExpert(model, optim.SGD(model.parameters())).advise(pictures).shape == (count, 4)
