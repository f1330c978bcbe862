"""The fast path gives, to the bit, what the simple one and a plain PyTorch loop give."""

import copy
import itertools
import random
from functools import partial

import pytest
import torch
from torch import nn, optim

from mlcb_torch import Selector, TorchExpert, scores
from mlcb_torch.experts._torch import stepper
from mlcb_torch.experts._torch.dense import DensePass
from mlcb_torch.testing.experts import same

from toys import batch, expert, network, pool, run

LEAN = [
    partial(optim.Adam, lr=0.01),
    partial(optim.Adam, lr=0.1, betas=(0.8, 0.9), eps=1e-3, weight_decay=0.1),
    partial(optim.AdamW, lr=0.03, weight_decay=0.3),
    partial(optim.Adam, lr=0.01, weight_decay=0.1, fused=True),
    partial(optim.AdamW, lr=0.01, fused=True),
]
ORDINARY = [
    partial(optim.Adam, lr=0.01, amsgrad=True),
    partial(optim.SGD, lr=0.1, momentum=0.9),
    partial(optim.RMSprop, lr=0.01),
]


@pytest.mark.parametrize("rows", [1, 7, 32])
def test_experts_end_where_a_plain_loop_would(rows, monkeypatch):
    lean, real = set(), stepper.try_lean_step
    monkeypatch.setattr(stepper, "try_lean_step", lambda o: real(o) and not lean.add(o))
    makers = LEAN + ORDINARY
    models = [network(seed=seed) for seed in range(len(makers))]
    plain = copy.deepcopy(models)
    experts = {
        str(i): TorchExpert(model, make(model.parameters()), clip_grad_norm=0.5 if i % 2 else None)
        for i, (model, make) in enumerate(zip(models, makers, strict=True))
    }
    selector = Selector(experts, len(experts))
    for index in range(25):
        selector.update(*batch(index, rows))
    for i, (model, make) in enumerate(zip(plain, makers, strict=True)):
        optimizer = make(model.parameters())
        for index in range(25):
            x, y = batch(index, rows)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            if i % 2:
                nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
        assert same(dict(model.state_dict()), dict(models[i].state_dict()))
        assert same(optimizer.state_dict(), experts[str(i)].optimizer.state_dict())
    assert len(lean) == len(LEAN)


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
        dense = DensePass.attempt(model, x)
        dense.outputs.grad = slope
        dense.backward()
    outputs = model(x)
    assert same(dense.outputs, outputs)
    expected = torch.autograd.grad(outputs, list(model.parameters()), slope)
    assert same([weight.grad for weight in model.parameters()], expected)


def test_only_stock_mlps_take_the_dense_pass():
    layer, x = nn.Linear(4, 4), torch.ones(2, 4)
    assert DensePass.attempt(nn.Sequential(layer), x) is not None
    others = [layer, nn.Dropout(), nn.Flatten(), nn.Linear(4, 4).requires_grad_(False)]
    assert not any(DensePass.attempt(nn.Sequential(layer, other), x) for other in others)
    assert DensePass.attempt(nn.Sequential(layer), x[None]) is None
    with torch.autocast("cpu"):
        assert DensePass.attempt(nn.Sequential(layer), x) is None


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


def test_sparse_gradients_and_wholly_frozen_models_work():
    sparse, fixed = nn.EmbeddingBag(5, 3, sparse=True), nn.EmbeddingBag(5, 3).requires_grad_(False)
    experts = {
        "sparse": TorchExpert(sparse, optim.SparseAdam(sparse.parameters(), 0.5)),
        "fixed": TorchExpert(fixed, optim.Adam(fixed.parameters())),
    }
    selector, x = Selector(experts, 2), torch.arange(5)[:, None]
    for _ in range(20):
        result = selector.update(x, x[:, 0] % 3)
    assert result.loss == 0
    assert {row.status for row in selector.leaderboard()} == {"active"}
