"""The network for tables, and the layer that encodes their inputs."""

from types import SimpleNamespace

import pytest
import torch
from torch.nn import functional

from mlcb_torch import models
from mlcb_torch.export import load_best_model, save_best_model
from mlcb_torch.streams.protocol import StreamInfo


def rows(count, numbers, categories):
    """The category's first value is the commonest."""
    torch.manual_seed(0)
    values = (torch.rand(count) ** 3 * categories).long()
    return torch.cat([functional.one_hot(values, categories), torch.randn(count, numbers)], dim=1)


def test_only_numbers_are_encoded_and_ramps_run_between_their_values():
    sample = torch.tensor([[1, 0, -1], [0, 0, 0], [1, 0, 4], [0, 0.5, 0], [0, 0.7, 4], [0, 0, 4]])
    layer = models.table_mlp([3], 1, waves=0, ramps=4, sample=sample)[0]
    layer.mixing.data = torch.eye(4)[None]
    encoded = layer(torch.tensor([[0, 0, -9], [0, 0, -0.5], [0, 0, 1], [0, 0, 9]]))[:, 3:5]
    assert layer.encoded.tolist() == [2]
    assert (encoded + 0.5).tolist() == [[0, 0], [0.5, 0], [1, 0.25], [1, 1]]


@pytest.mark.parametrize("options", [{"frequency": 2.0}, {"waves": 0, "ramps": 32}])
def test_a_sharp_peak_and_a_rare_category_are_learned(options):
    x = rows(2000, 1, 400)
    y = 3.0 * ((x[:, -1] - 0.5).abs() < 0.1) + x[:, 200:400].sum(dim=1)
    model = models.table_mlp([401], 1, hidden=32, sample=x, **options)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for batch in torch.randint(2000, (200, 128)):
        optimizer.zero_grad()
        functional.mse_loss(model(x[batch])[:, 0], y[batch]).backward()
        optimizer.step()
    assert functional.mse_loss(model(x)[:, 0], y) < 0.15 * y.var()
    assert model[0].out_features < 128


@pytest.mark.parametrize(
    ("numbers", "categories"), [(0, 5), (3, 5), (3, 500), (100, 5), (300, 500)]
)
def test_it_comes_back_from_its_export_alone(numbers, categories, tmp_path, caplog):
    x = rows(300, numbers, categories)
    model = models.table_mlp(x.shape[1:], 2, ramps=8, sample=x).eval()
    for weight in model.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    info = StreamInfo("classification", tuple(x.shape[1:]), 2, ("a", "b"))
    stream = SimpleNamespace(info=info, preprocessing=lambda: {"kind": "none"})
    save_best_model(tmp_path, model, name="best", stream=stream)
    assert torch.equal(load_best_model(tmp_path).model(x), model(x))
    assert not caplog.text


def test_without_a_sample_it_takes_any_shape():
    assert models.table_mlp([1, 3, 4], 5, ramps=4)(torch.randn(7, 1, 3, 4)).shape == (7, 5)
