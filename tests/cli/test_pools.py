"""From a pool's YAML to experts, and the built-in networks."""

import dataclasses
import math

import pytest
import torch
from omegaconf import OmegaConf

from mlcb_torch import Selector, models
from mlcb_torch.cli._config.experts import build_pool
from mlcb_torch.cli._config.networks import build_model
from mlcb_torch.cli._config.pools import recipes
from mlcb_torch.cli._config.settings import TopLevelKeys
from mlcb_torch.cli._shipped import SHIPPED
from mlcb_torch.streams.protocol import StreamInfo

SETTINGS = TopLevelKeys.read(OmegaConf.load(SHIPPED / "config.yaml"))
INFO = StreamInfo("classification", (1, 28, 28), 10)
LINEAR, MLP = ({"_target_": f"mlcb_torch.models.{name}"} for name in ("linear", "mlp"))


def shipped(name):
    return OmegaConf.to_container(OmegaConf.load(SHIPPED / "pool" / f"{name}.yaml"))


def build(pool, **settings):
    builders = build_pool(pool, dataclasses.replace(SETTINGS, **settings), INFO).builders
    return {name: builder() for name, builder in builders.items()}


def one(**recipe):
    return build({"experts": {"one": {"model": LINEAR, **recipe}}})["one"]


def size(model):
    return sum(weight.numel() for weight in model.parameters())


@pytest.mark.parametrize("name", ["CrossEntropyLoss", "functional.cross_entropy"])
def test_a_list_weighs_the_classes_of_a_torch_loss(name):
    loss = one(loss={"_target_": f"torch.nn.{name}", "weight": [1, 3], "reduction": "sum"}).loss
    assert loss(torch.zeros(2, 2), torch.arange(2)).item() == pytest.approx(4 * math.log(2))


class Tempered(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, outputs, y):
        return torch.nn.functional.cross_entropy(self.scale * outputs, y)


def test_a_losss_own_weights_are_trained():
    expert = one(loss="cli.test_pools.Tempered", optimizer={"lr": 0.5})
    expert.learn(expert.play(torch.ones(1, 1, 28, 28), torch.tensor([0])))
    assert abs(expert.loss.scale.item() - 1) == pytest.approx(0.5, abs=1e-3)


def test_the_vision_pool():
    experts = build(shipped("vision")).values()
    cnn = (16 * 9 + 16 + 32) + (32 * 16 * 9 + 32 + 64) + (32 * 7 * 7 * 10 + 10)
    sizes = (7850, 785 * 32 + 330, 785 * 256 + 2570, cnn)
    assert [(size(e.model), e.optimizer.defaults["lr"]) for e in experts] == [
        (count, rate) for count in sizes for rate in (3e-5, 3e-4, 3e-3, 1e-1)
    ]


def test_the_torchvision_pool_trains_on_small_grey_images():
    pool = shipped("torchvision") | {"grid": {}}
    selector = Selector(build(pool), budget=2)
    selector.update(x := torch.randn(2, 1, 28, 28), torch.tensor([0, 9]))
    assert {row.name: row.updates for row in selector.leaderboard()} == {
        "resnet18": 1,
        "mobilenet_v3": 1,
    }
    assert selector.predict(x).shape == (2, 10)


def test_torchvision_scales_up_only_where_it_must():
    assert isinstance(models.from_torchvision((3, 8, 8), 2, "squeezenet1_1")[0], torch.nn.Upsample)
    assert type(models.from_torchvision((3, 32, 32), 2, "squeezenet1_1")).__name__ == "SqueezeNet"


def test_a_grid_is_models_times_optimizers_times_settings():
    sgd = {"_target_": "torch.optim.SGD", "momentum": 0.9}
    pool = {
        "models": {"mlp": MLP, "dropped": None},
        "optimizers": {"adam": {"eps": 0.5}, "sgd": sgd},
        "grid": {"lr": 0.1, "model.hidden": [[8], [8, 4]]},
        "averaging": "last",
    }
    found = recipes(pool)
    assert list(found) == [
        f"mlp_{o}_lr0.1_hidden{h}" for o in ("adam", "sgd") for h in ("8", "8-4")
    ]
    assert found["mlp_sgd_lr0.1_hidden8-4"] == {
        "model": MLP | {"hidden": [8, 4]},
        "optimizer": sgd | {"lr": 0.1},
        "averaging": "last",
    }
    assert found["mlp_adam_lr0.1_hidden8"]["optimizer"]["_target_"] == "torch.optim.Adam"


def test_a_start_depends_on_the_seed_and_name_alone():
    def start(names, name, seed=0):
        expert = build({"models": dict.fromkeys(names, LINEAR)}, seed=seed)[name]
        return expert.model[1].weight.tolist(), expert.state_dict()["seed"]

    assert start("ab", "b") == start("bca", "b")
    for other in (start("ab", "a"), start("ab", "b", seed=1)):
        assert all(mine != theirs for mine, theirs in zip(start("ab", "b"), other, strict=True))


def test_adam_is_fused_unless_told_otherwise():
    assert one().optimizer.defaults["fused"]
    assert not one(optimizer={"fused": False}).optimizer.defaults["fused"]
    assert not one(optimizer={"foreach": True}).optimizer.defaults["fused"]


@pytest.mark.parametrize("autocast", [None, "float16"])
def test_nested_and_lazy_layers_train(autocast):
    layers = [{"_target_": "torch.nn.Flatten"}, {"_target_": "torch.nn.LazyLinear", "_args_": [10]}]
    expert = one(model={"_target_": "torch.nn.Sequential", "_args_": layers}, autocast=autocast)
    selector, x, y = Selector({"lazy": expert}, 1), torch.randn(4, 1, 28, 28), torch.arange(4)
    assert [selector.update(x, y).loss for _ in range(12)][-1] == 0


def test_sizes_are_offered_but_never_forced():
    assert build_model({"_target_": "torch.nn.Linear"}, (7,), 3).weight.shape == (3, 7)
    spec = {"_target_": "torch.nn.Linear", "out_features": 1}
    assert build_model(spec, (7,), 3).weight.shape == (1, 7)


@pytest.mark.parametrize(
    ("spec", "at_16"), [(None, None), (0.5, 2), (0, 0), ({"scale": 3, "exponent": 0.25}, 6)]
)
def test_regret_bounds(spec, at_16):
    pool = {"models": {"one": LINEAR}, "regret_bound": spec}
    assert build(pool)["one"].regret_bound(16, 0.05) == at_16


@pytest.mark.parametrize(
    "loss",
    [
        {"_target_": "torch.nn.CrossEntropyLoss", "ignore_index": 1},
        {"_target_": "torch.nn.functional.cross_entropy", "ignore_index": 1},
    ],
)
def test_a_loss_is_a_class_or_a_function(loss):
    expert = one(loss=loss, optimizer={"_target_": "torch.optim.SGD", "lr": 1.0})
    before = expert.model[1].bias.detach().clone()
    Selector({"one": expert}, 1).update(torch.zeros(2, 1, 28, 28), torch.tensor([0, 1]))
    assert (expert.model[1].bias > before).nonzero().tolist() == [[0]]


def test_a_whole_expert_gets_its_size_and_seed():
    pool = {"experts": {name: {"_target_": "mlcb_torch.experts.ThompsonSampling"} for name in "ab"}}
    a, b = build(pool).values()
    assert a.advise(torch.zeros(3, 0)).shape == (3, 10)
    assert a.state_dict()["rng"] != b.state_dict()["rng"]


@pytest.mark.parametrize(
    ("pool", "message"),
    [
        ({}, "pool is empty"),
        ({"modles": {}}, "Did you mean models"),
        ({"models": [LINEAR]}, "name: settings"),
        ({"grid": {"lr": [1]}}, "pool.models, which is empty"),
        ({"models": {"a": LINEAR}, "grid": {"lr": []}}, "lists no values"),
        ({"models": {"a": LINEAR}, "grid": {"lr": [1, 1]}}, "two experts named a_lr1"),
        ({"models": {"a": LINEAR}, "grid": {"rate": [1]}}, "Adam has no argument rate"),
        ({"models": {"a": MLP | {"hiden": 3}}}, "Did you mean hidden"),
        ({"models": {"a": {"_target_": "builtins.list"}}}, "must give an nn.Module"),
        ({"models": {"a": {"_target_": "torchvision.models.resnet19"}}}, "resnet18"),
        ({"models": {"a": LINEAR}, "optimizer": "adam"}, "optimizer must be like"),
        ({"models": {"a": LINEAR}, "autocast": "half"}, "autocast must be"),
        ({"models": {"a": LINEAR}, "regret_bound": "optimizer"}, "states no regret_bound"),
        ({"experts": {"a": {"optimizer": {"lr": 1}}}}, "needs a model"),
        ({"experts": {"a": LINEAR}}, "under the key model"),
    ],
)
def test_a_bad_pool_is_explained(pool, message):
    with pytest.raises(ValueError, match=message):
        build(pool)
