from collections import Counter

import pytest
import torch
from torch import nn

from mlcb_torch import TorchExpert, averaging, scores

from toys import batch, expert


class Counting(nn.Module):
    """Under SGD at rate 1 on `descend`, its weight is the number of updates so far."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return self.weight.expand(len(x))


def descend(outputs, y):
    return -outputs.mean()


def advice_after(updates, model=None, **options):
    model = model or Counting()
    learner = TorchExpert(model, torch.optim.SGD(model.parameters(), 1.0), loss=descend, **options)
    for _ in range(updates):
        learner.learn(learner.play(torch.ones(2, 1), torch.ones(2)))
    return learner.export()


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("uniform", (0 + 1 + 2) / 3),
        ("last", 3),
        ("polynomial", (1 * 1 + 9 * 2 + 45 * 3) / 55),
        (averaging.Polynomial(0), (1 + 2 + 3) / 3),
        (averaging.Exponential(0.5), (1 * 1 + 2 * 2 + 4 * 3) / 7),
    ],
)
def test_known_averages(rule, expected):
    assert advice_after(3, averaging=rule).weight.item() == pytest.approx(expected)


def test_the_sampled_iterate_is_uniform_over_those_that_were_scored():
    drawn = Counter(advice_after(4, averaging="sampled", seed=s).weight.item() for s in range(400))
    assert sorted(drawn) == [0, 1, 2, 3]
    assert all(70 < count < 130 for count in drawn.values())


def test_a_bf16_average_does_not_stall():
    model = Counting().bfloat16()
    learner = TorchExpert(
        model, torch.optim.SGD(model.parameters(), 0.0), loss=descend, averaging="uniform"
    )
    for update in range(1000):
        model.weight.data.fill_(1.0 if update < 500 else 1.5)
        learner.learn(learner.play(torch.ones(1), torch.ones(1)))
    assert learner.export().weight.item() == 1.25


class Buffered(Counting):
    def __init__(self):
        super().__init__()
        self.register_buffer("mask", torch.tensor([0.0, -torch.inf]))
        self.register_buffer("calls", torch.tensor(0))
        self.register_buffer("odd", torch.tensor(False))
        self.register_buffer("rebound", torch.tensor(0.0))
        self.register_buffer("view", torch.arange(2.0).expand(3, 2))
        self.register_buffer("cache", None, persistent=False)

    def forward(self, x):
        if self.training:
            self.calls += 1
            self.odd.logical_not_()
            self.rebound = self.rebound + 1
            self.cache = torch.ones(int(self.calls))
        return super().forward(x)


def test_statistics_are_averaged_and_other_buffers_copied():
    twin = advice_after(3, Buffered(), averaging=averaging.Polynomial(0))
    assert twin.mask.tolist() == [0, -torch.inf]
    assert (twin.calls.item(), twin.odd.item(), twin.rebound.item()) == (3, True, 2)
    assert twin.view.tolist() == [[0, 1]] * 3
    assert twin.cache.tolist() == [1, 1, 1]


def test_batch_norm_advice_is_good_on_data_far_from_its_initial_statistics():
    learner = expert(nn.BatchNorm1d(8), nn.Dropout(0.2))
    for x, y in map(batch, range(150)):
        learner.learn(learner.play(30 * x + 100, y))
    x, y = batch(999, rows=500)
    assert scores.zero_one(learner.advise(30 * x + 100), y).mean() < 0.15


def test_tied_weights_stay_tied_and_frozen_ones_exact():
    learner = expert(nn.Linear(8, 8), nn.Linear(8, 8))
    model = learner.model
    model[2].weight = model[1].weight
    frozen = model[0].requires_grad_(False).weight.clone()
    for x, y in map(batch, range(10)):
        learner.learn(learner.play(x, y))
    twin = learner.export()
    assert twin[2].weight is twin[1].weight
    assert torch.equal(twin[0].weight, frozen)


def test_dropout_draws_a_new_mask_at_each_update():
    learner = expert(nn.Dropout(0.5), lr=0.0)
    first = learner.play(*batch(0))
    learner.learn(first)
    assert not torch.equal(first, learner.play(*batch(0)))


def test_layers_that_the_user_put_in_eval_mode_stay_there():
    learner = expert(nn.BatchNorm1d(8).eval())
    learner.learn(learner.play(*batch(0)))
    assert learner.model[1].num_batches_tracked == 0


def test_misuse_is_named():
    with pytest.raises(RuntimeError, match="Call play"):
        expert().learn(torch.zeros(1))
    lazy = nn.LazyLinear(2)
    with pytest.raises(RuntimeError, match="lazy modules"):
        TorchExpert(lazy, torch.optim.SGD(lazy.parameters())).export()
    with pytest.raises(ValueError, match="decay"):
        averaging.Exponential(1.0)
    with pytest.raises(ValueError, match="bfloat16"):
        TorchExpert(lazy, torch.optim.LBFGS(lazy.parameters()), autocast=torch.float16)
