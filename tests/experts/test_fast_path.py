"""The fast path gives, to the bit, what the simple one and a plain PyTorch loop give."""

import copy
import itertools
import random
from functools import partial

import pytest
import torch
from torch import nn, optim

from mlcb_torch import Selector, TorchExpert, scores
from mlcb_torch._common.tensors import leaves
from mlcb_torch.experts._torch.shortcuts import flat, steps
from mlcb_torch.experts._torch.shortcuts.dense import DenseStack
from mlcb_torch.experts._torch.update import Updater
from mlcb_torch.testing.experts import same

from toys import batch, expert, network, pool, run

JOINED = [
    partial(optim.Adam, lr=0.1, betas=(0.8, 0.9), eps=1e-3, weight_decay=0.1),
    partial(optim.AdamW, lr=0.03, weight_decay=0.3, amsgrad=True),
    partial(optim.SGD, lr=0.1, momentum=0.9, maximize=True),
    partial(optim.RMSprop, centered=True, momentum=0.5),
    *(optim.Adagrad, optim.Adadelta, optim.Adamax, optim.NAdam, optim.RAdam, optim.ASGD),
    optim.Rprop,
    lambda w: optim.Adam([{"params": (w := list(w))[:2]}, {"params": w[2:], "lr": 0.1}]),
]
DIRECT = [
    optim.SGD,
    partial(optim.SGD, lr=0.1, momentum=0.9, nesterov=True, weight_decay=0.01),
    partial(optim.SGD, lr=0.1, momentum=0.7, dampening=0.2),
    partial(optim.AdamW, lr=0.01, fused=True),
    partial(optim.Adam, lr=0.01, weight_decay=0.1, fused=True),
]
OTHERS = [partial(optim.SGD, momentum=0.5, fused=True), optim.Adafactor]


@pytest.mark.parametrize("rows", [1, 32])
def test_experts_end_where_a_plain_loop_would(rows):
    makers = JOINED + DIRECT + OTHERS
    models = [network(seed=seed) for seed in range(len(makers))]
    plain = copy.deepcopy(models)
    experts = {
        str(i): TorchExpert(model, make(model.parameters()), clip_grad_norm=0.5 if i % 2 else None)
        for i, (model, make) in enumerate(zip(models, makers, strict=True))
    }
    selector = Selector(experts, len(experts))
    for index in range(12):
        selector.update(*batch(index, rows))
    for i, (model, make) in enumerate(zip(plain, makers, strict=True)):
        optimizer = make(model.parameters())
        for index in range(12):
            x, y = batch(index, rows)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            if i % 2:
                nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
        assert same(dict(model.state_dict()), dict(models[i].state_dict()))
        assert same(optimizer.state_dict(), experts[str(i)].optimizer.state_dict())


@pytest.mark.parametrize("make", JOINED + DIRECT + OTHERS)
def test_a_stock_optimizer_takes_the_quick_step_and_keeps_its_own_tensors(make, monkeypatch):
    monkeypatch.setattr(flat, "_rounds_alike", lambda *_: True)  # It depends on the processor.
    optimizer = make((model := network()).parameters())
    selector, calls = Selector({"a": TorchExpert(model, optimizer)}, 1), []
    run(selector, 1)
    held = [part.data_ptr() for part in leaves(optimizer.state)]
    monkeypatch.setattr(Updater, "_step_optimizers", lambda *_: calls.append(1))
    before = model[0].weight.clone()
    run(selector, 2)
    assert len(calls) == (2 if make in OTHERS else 0)
    assert torch.equal(before, model[0].weight) == (make in OTHERS)
    assert [part.data_ptr() for part in leaves(optimizer.state)] == held


def split_the_group(optimizer):
    optimizer.add_param_group({"params": [optimizer.param_groups[0]["params"].pop()], "lr": 0.5})


def states_of(optimizer):
    return [(state, key) for state in optimizer.state.values() for key in state if "sq" not in key]


@pytest.mark.parametrize(
    "make", [optim.Adam, partial(optim.Adam, fused=True), partial(optim.SGD, momentum=0.5)]
)
@pytest.mark.parametrize(
    "meddle",
    [
        lambda o: o.param_groups[0].update(lr=0.5),
        lambda o: o.param_groups[0].update(weight_decay=0.5),
        lambda o: o.state.clear(),
        lambda o: o.load_state_dict(copy.deepcopy(o.state_dict())),
        lambda o: [state[key].mul_(2) for state, key in states_of(o)],
        lambda o: [state.update({key: 2 * state[key]}) for state, key in states_of(o)],
        lambda o: o.state.update({w: copy.deepcopy(state) for w, state in o.state.items()}),
        lambda o: o.param_groups[0].update(maximize=True),
        split_the_group,
        lambda o: o.param_groups[0]["params"][0].requires_grad_(False),
    ],
)
def test_the_user_may_meddle_with_the_optimizer_between_rounds(meddle, make):
    states = []
    for fast in (True, False):
        learner = TorchExpert(model := network(), make(model.parameters(), 0.03))
        selector = Selector({"a": learner}, 1, fast=fast)
        run(selector, 4)
        meddle(learner.optimizer)
        run(selector, 4)
        states.append(learner.state_dict())
    assert same(*states)


@pytest.mark.parametrize(("rows", "classes"), [(1, 3), (7, 3), (33, 10), (100, 47)])
def test_dense_passes_and_graphs_share_a_loss_to_the_bit(rows, classes):
    def race(fast):
        middles = [(), (nn.Tanh(),), (), ()]
        experts = {str(i): expert(*m, seed=i, outputs=classes) for i, m in enumerate(middles)}
        selector = Selector(experts, 4, fast=fast)
        for index in range(4):
            selector.update(*batch(index, rows))
        return selector.state_dict()

    assert same(race(True), race(False))


def test_ignored_labels_count_alike_in_the_shared_loss():
    x, y = batch(0)
    together, alone = [expert(seed=0), expert(seed=1)], expert(seed=1)
    steps, y = alone.joint_steps(), y.masked_fill(torch.arange(16) < 5, -100)
    for index in range(3):
        steps.play(together, x + index, y)
        assert steps.learn(together) == [None, None]
        alone.learn(alone.play(x + index, y))
    assert same(together[1].state_dict(), alone.state_dict())


def test_the_simple_route_takes_no_shortcut(monkeypatch):
    monkeypatch.setattr(DenseStack, "forward", None)
    monkeypatch.setattr(steps.QuickStep, "__call__", None)
    selector = Selector({"a": expert()}, 1, fast=False)
    run(selector, 4)
    assert selector.row("a").updates == 4


@pytest.mark.parametrize("score", [None, scores.brier])
def test_fast_and_simple_make_the_same_run(score):
    def mixed():
        noisy = expert(loss=lambda outputs, y: (outputs - torch.randn(3)).square())
        return pool() | {"noisy": noisy, "mixed": expert(autocast=torch.bfloat16)}

    fast, simple = (Selector(mixed(), 3, score=score, fast=flag) for flag in (True, False))
    assert run(fast, 50) == run(simple, 50)
    assert same(fast.state_dict(), simple.state_dict())


def test_optimizer_hooks_and_schedules_see_every_step():
    model, steps = network(), []
    optimizer = optim.Adam(model.parameters(), 1.0)
    schedule = optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    hooked = expert()
    hooked.optimizer.register_step_post_hook(lambda *_: steps.append(1))
    run(Selector({"a": TorchExpert(model, optimizer, lr_scheduler=schedule), "b": hooked}, 2), 4)
    assert len(steps) == 4
    assert optimizer.param_groups[0]["lr"] == 1 / 16


@pytest.mark.parametrize("seed", range(25))
def test_a_dense_pass_is_autograd_to_the_bit(seed):
    draw = random.Random(seed)
    rows, *widths = (draw.choice([1, 2, 7, 64, 300]) for _ in range(draw.randint(3, 6)))
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Flatten())
    for shape in itertools.pairwise(widths):
        model.append(nn.Linear(*shape, bias=draw.random() < 0.7))
        if draw.random() < 0.7:
            model.append(nn.ReLU(inplace=draw.random() < 0.5))
    x, slope = torch.randn(rows, 1, widths[0]), torch.randn(rows, widths[-1])
    with torch.no_grad():
        dense = DenseStack.of(model).forward(x)
        dense.backward(slope)
    outputs = model(x)
    assert same(dense.outputs, outputs)
    expected = torch.autograd.grad(outputs, list(model.parameters()), slope)
    assert same([weight.grad for weight in model.parameters()], expected)


def test_only_stock_mlps_take_the_dense_pass():
    layer, x = nn.Linear(4, 4), torch.ones(2, 4)
    stack = DenseStack.of(nn.Sequential(layer))
    assert stack.forward(x) is not None
    assert not any(DenseStack.of(nn.Sequential(layer, m)) for m in (layer, nn.Tanh(), nn.Flatten()))
    assert stack.forward(x[None]) is None
    with torch.autocast("cpu"):
        assert stack.forward(x) is None
    layer.bias.requires_grad_(False)
    assert stack.forward_to_train(x) is None


@pytest.mark.parametrize(
    "register",
    [
        lambda model, hook: model.register_forward_pre_hook(hook),
        lambda model, hook: model[0].register_forward_hook(hook),
        lambda model, hook: model[1].register_full_backward_hook(hook),
        lambda model, hook: model[0].weight.register_hook(hook),
        lambda model, hook: model[0].bias.register_post_accumulate_grad_hook(hook),
        lambda model, hook: nn.modules.module.register_module_forward_hook(hook),
    ],
)
def test_a_hook_added_mid_run_is_called(register):
    model, calls = nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 3)), []
    selector = Selector({"a": TorchExpert(model, optim.Adam(model.parameters()))}, 1)
    x, y = torch.ones(2, 4), torch.tensor([0, 1])
    selector.update(x, y)
    with register(model, lambda *_: calls.append(1)):
        selector.update(x, y)
    assert calls


def test_a_wholly_frozen_model_is_a_fixed_baseline_and_is_said_to_be():
    fixed = network().requires_grad_(False)
    experts = {"fixed": TorchExpert(fixed, optim.Adam(fixed.parameters())), "other": expert()}
    selector = Selector(experts, 2)
    with pytest.warns(UserWarning, match="learns nothing") as caught:
        run(selector, 5)
    assert sum("learns nothing" in str(each.message) for each in caught) == 1
    assert {(row.status, row.updates) for row in selector.leaderboard()} == {("active", 5)}
