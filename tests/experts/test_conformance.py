"""`TorchExpert` passes the conformance suite with every awkward kind of model."""

import warnings

import pytest
import torch
from torch import nn

from mlcb_torch import TorchExpert
from mlcb_torch.testing import ExpertSuite


def layers(*middle):
    return nn.Sequential(nn.Linear(4, 6), *middle, nn.Linear(6, 3))


def tied():
    model = layers(nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 6))
    model[3].weight = model[1].weight
    return model


def frozen():
    model = layers(nn.ReLU())
    model[0].requires_grad_(False)
    return model


def legacy_weight_norm():
    with warnings.catch_warnings(action="ignore"):
        return layers(nn.utils.weight_norm(nn.Linear(6, 6)))


def one_cycle(optimizer):
    return torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=200)


CASES = {
    "batch_norm": {"model": lambda: layers(nn.BatchNorm1d(6), nn.ReLU())},
    "dropout": {"model": lambda: layers(nn.Dropout(0.5))},
    "in_place": {"model": lambda: nn.Sequential(nn.ReLU(inplace=True), nn.Linear(4, 3))},
    "tied": {"model": tied},
    "frozen": {"model": frozen},
    "lazy": {
        "model": lambda: nn.Sequential(nn.LazyLinear(6), nn.LazyBatchNorm1d(), nn.LazyLinear(3))
    },
    "legacy_weight_norm": {"model": legacy_weight_norm},
    "weight_norm": {
        "model": lambda: layers(nn.utils.parametrizations.weight_norm(nn.Linear(6, 6)))
    },
    "spectral_norm": {
        "model": lambda: layers(nn.utils.parametrizations.spectral_norm(nn.Linear(6, 6)))
    },
    "bf16": {"model": lambda: layers(nn.BatchNorm1d(6)).bfloat16(), "dtype": torch.bfloat16},
    "autocast_bf16": {"options": {"autocast": torch.bfloat16, "clip_grad_norm": 0.5}},
    "autocast_fp16": {"options": {"autocast": torch.float16}},
    "lbfgs": {"optimizer": lambda weights: torch.optim.LBFGS(weights, 0.1, 2, history_size=2)},
    "one_cycle": {"schedule": one_cycle},
    "plateau": {"schedule": lambda o: torch.optim.lr_scheduler.ReduceLROnPlateau(o, patience=1)},
    **{
        name: {"options": {"averaging": name}}
        for name in ("uniform", "exponential", "sampled", "last")
    },
}


class TestTorchExpert(ExpertSuite):
    @pytest.fixture(autouse=True, params=CASES)
    def _case(self, request):
        self.case = CASES[request.param]

    def make_expert(self):
        torch.manual_seed(0)
        model = self.case.get("model", layers)()
        optimizer = self.case.get("optimizer", torch.optim.Adam)(model.parameters())
        schedule = self.case.get("schedule", lambda _: None)(optimizer)
        options = {"regret_bound": lambda n, delta: 2 * n**0.5} | self.case.get("options", {})
        return TorchExpert(model, optimizer, lr_scheduler=schedule, **options)

    def make_batch(self, index):
        x = torch.randn(8, 4, generator=torch.Generator().manual_seed(index))
        return x.to(self.case.get("dtype", torch.float32)), x[:, :3].argmax(1)

    def test_export_stands_alone(self):
        # An exported model runs in full precision unless its user asks otherwise.
        dtype = self.case.get("options", {}).get("autocast")
        expert, (x, _) = self._trained(), self.make_batch(50)
        with torch.autocast("cpu", dtype, enabled=dtype is not None):
            exported = expert.export()(x)
        assert torch.equal(exported.float(), expert.advise(x).float())
        if dtype is None:
            super().test_export_stands_alone()


class Peeking(TorchExpert):
    def play(self, x, y):
        return super().play(x, y) + nn.functional.one_hot(y, 3)


class Forgetful(TorchExpert):
    def rewind(self):
        pass


@pytest.mark.parametrize(
    ("kind", "check"),
    [
        (Peeking, "test_outputs_do_not_depend_on_the_targets"),
        (Forgetful, "test_rewind_undoes_play"),
    ],
)
def test_the_suite_catches_a_broken_expert(kind, check):
    def make_expert():
        torch.manual_seed(0)
        model = layers(nn.BatchNorm1d(6))
        return kind(model, torch.optim.Adam(model.parameters()))

    suite = TestTorchExpert()
    suite.case, suite.make_expert = {}, make_expert
    with pytest.raises(AssertionError):
        getattr(suite, check)()


@pytest.mark.parametrize(
    ("bound", "check"),
    [
        (lambda n, delta: 1 / n, "test_regret_bound_is_not_negative_and_never_falls"),
        (lambda n, delta: n % 2 or None, "test_regret_bound_is_not_negative_and_never_falls"),
        (lambda n, delta: 0.1 * n**0.5, "test_regret_keeps_to_its_bound"),
    ],
)
def test_the_suite_catches_a_false_regret_bound(bound, check):
    suite = TestTorchExpert()
    suite.case = {"optimizer": lambda weights: torch.optim.Adam(weights, 0.1)}
    getattr(suite, check)()
    suite.case["options"] = {"regret_bound": bound}
    with pytest.raises(AssertionError, match="bound"):
        getattr(suite, check)()
