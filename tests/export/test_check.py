"""The export, read back, is compared with what was ranked. Some winners are no plain network."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml
from torch import nn

from mlcb_torch import Selector, TorchExpert, models
from mlcb_torch.cli._rebuild import rebuild_model
from mlcb_torch.experts import FixedExpert
from mlcb_torch.export import check_export, load_best_model, save_best_model
from mlcb_torch.streams.protocol import StreamInfo

STREAM = SimpleNamespace(
    info=StreamInfo("classification", (3,), 2), preprocessing=lambda: {"kind": "none"}
)
X, Y = torch.linspace(-2, 2, 24).view(8, 3), torch.arange(8) % 2


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def ranked_and_exported(model, **options):
    selector = Selector(
        {"net": TorchExpert(model, torch.optim.SGD(model.parameters(), 0.1), **options)}, 1
    )
    for _ in range(3):
        selector.update(X, Y)
    assert save_best_model("run", selector.best_model(), name="net", stream=STREAM)
    return selector.predict(X)


def own_step(model, x, y):
    return nn.functional.cross_entropy(model(x), y) + model[0].weight.abs().sum()


@pytest.mark.parametrize(
    "options", [{}, {"autocast": torch.bfloat16}, {"step": own_step}], ids=",".join
)
def test_a_faithful_export_passes(options, caplog):
    assert check_export("run", X, ranked_and_exported(models.mlp((3,), 2, 16), **options)) is True
    assert not caplog.text


def test_a_difference_of_a_hundredth_is_told(caplog):
    ranked = ranked_and_exported(models.linear((3,), 2))
    assert check_export("run", X, ranked * 1.01) is False
    assert "does NOT answer as the model that was ranked" in caplog.text
    assert check_export("run", X, ranked[:, :1]) is False


class Forgetful(nn.Linear):
    """What it learns of its inputs is in no state_dict."""

    def __init__(self):
        super().__init__(3, 2)
        self.register_buffer("centre", torch.zeros(3), persistent=False)

    def forward(self, x):
        if self.training:
            self.centre.copy_(x.amax(0))
        return super().forward(x - self.centre)


def test_what_the_files_lack_shows_in_a_new_network(caplog):
    ranked = ranked_and_exported(Forgetful())
    assert check_export("run", X, ranked) is None
    assert check_export("run", X, ranked, Forgetful()) is False
    assert check_export("run", X, ranked, nn.Linear(1, 1)) is False
    assert "do not fit" in caplog.text


def test_a_model_that_answers_at_random_is_not_accused(caplog):
    class Noisy(nn.Linear):
        def forward(self, x):
            return super().forward(x + torch.randn_like(x))

    assert check_export("run", X, ranked_and_exported(Noisy(3, 2)), Noisy(3, 2)) is None
    assert "NOT" not in caplog.text


def test_a_fixed_function_leaves_no_export_and_says_so(caplog):
    ranked_and_exported(models.linear((3,), 2))
    assert not save_best_model("run", FixedExpert(abs).export(), name="today", stream=STREAM)
    assert "'today', is a fixed function" in caplog.text
    assert not list(Path("run").iterdir())
    assert save_best_model(
        "run", FixedExpert(models.linear((3,), 2)).export(), name="today", stream=STREAM
    )


def test_a_searchs_winner_is_built_again_from_its_params():
    model = nn.Linear(3, 2, bias=False)
    params = {"model.bias": False, "clip": float("inf"), "kind": nn.Linear}
    save_best_model("run", model, name="trial 7", stream=STREAM, params=params)
    pool = {"model": {"_target_": "torch.nn.Linear"}, "space": {"model.bias": [True, False]}}
    Path("run/.hydra").mkdir()
    Path("run/.hydra/config.yaml").write_text(yaml.safe_dump({"pool": pool}))
    rebuilt = rebuild_model("run", json.loads(Path("run/best_model.json").read_text()))
    assert torch.equal(load_best_model("run", rebuilt).model(X), model(X))
