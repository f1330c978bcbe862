"""Torch's private members are named in one file, and each still does what that file says."""

import ast
from pathlib import Path

import pytest
import torch
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook

import mlcb_torch
from mlcb_torch._common import torch_private as private


def names_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self":
            yield node.attr
        elif isinstance(node, ast.Constant):
            yield node.value
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torch"):
            yield from (*node.module.split("."), *(each.name for each in node.names))


def test_no_other_file_names_one():
    layer = nn.Linear(1, 1)
    owners = (torch, torch.Tensor, layer, optim.SGD(layer.parameters()), nn.modules.batchnorm)
    members = {name for owner in owners for name in dir(owner)} | {"_orig_mod", "_metadata"}
    members = {name for name in members if name.startswith("_") and not name.endswith("__")}
    found = {
        path.name: named
        for path in Path(mlcb_torch.__file__).parent.rglob("*.py")
        if (named := members.intersection(names_in(path.read_text(encoding="utf-8"))))
    }
    assert "_version" in found.pop("torch_private.py")
    assert not found


LAYER_HOOKS = ["forward_hook", "forward_pre_hook", "full_backward_hook", "full_backward_pre_hook"]


@pytest.mark.parametrize("kind", LAYER_HOOKS)
def test_hooks_on_layers_are_seen(kind):
    layer = nn.Linear(1, 1)
    assert not private.has_call_hooks(layer)
    getattr(layer, f"register_{kind}")(print)
    assert private.has_call_hooks(layer)
    assert private.forward_hooks(layer) == [print] * kind.startswith("forward")
    assert len(private.forward_hook_kinds(layer)) == kind.startswith("forward")
    assert not private.has_global_call_hooks()
    with pytest.MonkeyPatch.context() as patch:  # A backward hook would leave this flag set.
        patch.setattr(nn.modules.module, "_global_is_full_backward_hook", None)
        with getattr(nn.modules.module, f"register_module_{kind}")(print):
            assert private.has_global_call_hooks()


def test_hooks_on_weights_and_optimizers_are_seen():
    weight = nn.Parameter(torch.ones(1))
    optimizer = optim.SGD([weight])
    for register in (weight.register_hook, weight.register_post_accumulate_grad_hook):
        assert not private.has_gradient_hooks([weight])
        with register(print):
            assert private.has_gradient_hooks([weight])
    own = (optimizer.register_step_pre_hook, optimizer.register_step_post_hook)
    for register in (*own, register_optimizer_step_post_hook):
        assert not private.has_step_hooks(optimizer)
        with register(print):
            assert private.has_step_hooks(optimizer)


def test_what_is_read_from_tensors_and_layers():
    tensor = torch.zeros(2)
    before = private.writes_to(tensor)
    assert private.writes_to(tensor.add_(1)) == before + 1
    table = nn.Embedding(5, 1, sparse=True)
    table(torch.tensor([3, 1, 3])).sum().backward()
    assert private.touched_rows(table.weight.grad).tolist() == [3, 1, 3]
    table.register_buffer("later", None)
    assert private.buffer_names(table) == ["later"]
    assert isinstance(nn.LazyBatchNorm2d(), private.BatchNorm)
    assert private.layer_versions(nn.BatchNorm1d(1).state_dict())[""]["version"] >= 2
    part = lr_scheduler.ConstantLR(optim.SGD(table.parameters()))
    assert list(private.inner_schedules(lr_scheduler.ChainedScheduler([part]))) == [part]


def test_compiled_layers_are_known():
    layer = nn.Linear(1, 1)
    assert not private.is_compiled(layer)
    assert private.uncompiled(torch.compile(layer, backend="eager")) is layer
    layer.compile(backend="eager")
    assert private.is_compiled(layer)


def test_the_backward_pass_keeps_its_graph():
    weight = torch.tensor(3.0, requires_grad=True)
    root = weight.square()
    for _ in range(2):
        private.run_backward([root], [torch.tensor(0.5)])
    assert weight.grad == 6
