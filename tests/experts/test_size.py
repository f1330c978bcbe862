"""How a model's size is counted, and how it reaches the scheduler."""

import copy

import pytest
import torch
from torch import nn

from mlcb_torch import MLCB, Selector, TorchExpert

from toys import batch, expert, pool, run


def size_of(model, x):
    return TorchExpert(model, torch.optim.SGD(model.parameters(), 0.1)).weight_uses(x)


def sizes_told(selector, scheduler, rounds):
    run(selector, rounds)
    return scheduler.state_dict()["sizes"]


def convolution():
    return nn.Sequential(nn.Conv2d(1, 2, 3), nn.Flatten(), nn.Linear(72, 3))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.time_first = nn.LSTM(2, 3, bias=False)

    def forward(self, x):
        return self.time_first(x.transpose(0, 1))[0][-1]


def attention():
    return nn.TransformerEncoderLayer(4, 2, dim_feedforward=8, batch_first=True)


@pytest.mark.parametrize("rows", [1, 5])
@pytest.mark.parametrize(
    ("make", "shape", "size"),
    [
        (lambda: nn.Linear(4, 3), (4,), 15),
        (convolution, (1, 8, 8), 20 * 36 + 219),
        (lambda: nn.Conv1d(2, 1, 3, stride=2, bias=False), (2, 11), 6 * 5),
        (lambda: nn.LazyConv1d(1, 3, bias=False), (2, 11), 6 * 9),
        (Recurrent, (7, 2), 4 * 3 * (2 + 3) * 7),
        # Attention has 80 weights, the feed-forward part 76 and the norms 16.
        (attention, (6, 4), (80 + 76) * 6 + 16),
        (lambda: torch.compile(convolution(), backend="eager"), (1, 8, 8), 20 * 36 + 219),
    ],
)
def test_sizes_by_hand(make, shape, size, rows):
    assert size_of(make(), torch.ones(rows, *shape)) == size


def test_measuring_changes_nothing():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 3, 4), nn.Flatten())
    model.extend([nn.BatchNorm1d(3), nn.Dropout(0.5)])
    measured = TorchExpert(model, torch.optim.SGD(model.parameters(), 0.1))
    run(Selector({"only": measured}, 1), 3)
    before, random = copy.deepcopy(measured.export().state_dict()), torch.get_rng_state()
    measured.weight_uses(batch(9)[0])
    torch.testing.assert_close(measured.export().state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random)
    assert not any(layer._forward_hooks for layer in measured.export().modules())


def test_the_scheduler_learns_each_size_when_the_expert_first_plays():
    scheduler = MLCB()
    selector = Selector({"a": expert(), "b": expert(nn.Linear(8, 8))}, 1, scheduler=scheduler)
    assert sizes_told(selector, scheduler, 1) == {0: 67}
    selector.add("c", expert(nn.BatchNorm1d(8)))
    assert sizes_told(selector, scheduler, 2) == {0: 67, 1: 67 + 72, 2: 67 + 16}


def test_a_size_that_cannot_be_measured_is_unknown_and_no_fault(monkeypatch):
    monkeypatch.setattr(TorchExpert, "weight_uses", lambda self, x: 1 / 0)
    scheduler = MLCB()
    selector = Selector(pool(2), 2, scheduler=scheduler)
    assert sizes_told(selector, scheduler, 3) == {0: 0, 1: 0}
    assert [row.updates for row in selector.leaderboard()] == [3, 3]


def test_the_guaranteed_form_asks_for_no_size():
    scheduler = MLCB.guaranteed()
    assert sizes_told(Selector(pool(2), 2, scheduler=scheduler), scheduler, 2) == {}
