"""Models that do work in eval(), keep target networks, or come from transformers and peft."""

import copy
import functools

import numpy as np
import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from mlcb_torch import Selector, TorchExpert, losses
from mlcb_torch.experts import FixedExpert, share_frozen
from mlcb_torch.testing.experts import same

from toys import batch, expert, network, run

X = batch(99)[0]


def train(learner, rounds, make_batch=batch):
    for x, y in map(make_batch, rounds):
        learner.learn(learner.play(x, y))
    return learner


class Precomputing(nn.Linear):
    def __init__(self, form):
        super().__init__(8, 8)
        self.form = form
        if form == "buffer":
            self.register_buffer("ready", None, persistent=False)

    def train(self, mode=True):
        if self.form == "in place":
            if mode != self.training:
                self.weight.data *= 0.5 if mode else 2
        else:
            self.ready = None if mode else 2 * self.weight.detach()
        return super().train(mode)

    def forward(self, x):
        if self.training:
            return x @ (2 * self.weight)
        return x @ (self.weight if self.form == "in place" else self.ready)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["attribute", "buffer", "in place"])
def test_what_eval_precomputes_follows_the_training(form):
    learner, loaded, child = (expert(Precomputing(form), averaging="last") for _ in range(3))
    loaded.load_state_dict(train(learner, range(6)).state_dict())
    assert child.inherit(learner)
    expected = learner.model(X)
    for outputs in (learner.advise(X), learner.export()(X), loaded.advise(X), child.advise(X)):
        assert_close(outputs, expected)
    assert_close(train(child, [6]).advise(X), train(learner, [6]).advise(X))


def test_a_served_copy_that_answers_otherwise_than_the_model_is_named():
    class Caching(nn.Linear):
        @functools.cache  # noqa: B019
        def doubled(self):
            return 2 * self.weight.detach()

        def forward(self, x):
            return x @ (2 * self.weight if self.training else self.doubled())

    with pytest.warns(UserWarning, match="does NOT answer as"):
        run(Selector({"a": expert(Caching(8, 8))}, 1), 5)


def test_a_layer_that_a_fused_path_skips_is_named():
    class Encoder(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.TransformerEncoderLayer(8, 2, 8, dropout=0.0, batch_first=True)
            stock = self.layer.linear1.forward
            self.layer.linear1.forward = lambda x: 3 * stock(x)

        def forward(self, x):
            return self.layer(x[:, None])[:, 0]

    with pytest.warns(UserWarning, match="fused path"):
        train(expert(Encoder()), range(4))


@pytest.mark.filterwarnings("error")
def test_a_model_that_is_random_in_eval_mode_is_not_named():
    class Noise(nn.Module):
        def forward(self, x):
            return x + torch.randn_like(x)

    assert train(expert(Noise(), nn.BatchNorm1d(8)), range(5)).updates == 5


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("reentrant", [False, True])
def test_one_row_passes_a_checkpointed_batch_norm(fast, reentrant):
    class Checkpointed(nn.BatchNorm1d):
        def forward(self, x):
            return checkpoint(super().forward, x, use_reentrant=reentrant)

    selector = Selector({"a": expert(Checkpointed(8)), "b": expert()}, 2, fast=fast)
    for rows in (16, 1, 16):
        selector.update(*batch(0, rows))
    assert selector.row("a").updates == 3


def test_a_frozen_rnn_runs_as_cudnn_needs_and_without_its_dropout():
    class Reader(nn.Module):
        def __init__(self):
            super().__init__()
            self.rnn = nn.GRU(8, 8, 2, dropout=0.9).requires_grad_(False).eval()

        def forward(self, x):
            modes.append(self.rnn.training)
            return self.rnn(x)[0]

    modes, learner = [], expert(Reader())
    outputs = learner.play(*batch(0))
    assert modes == [True]
    assert (learner.model[1].rnn.training, learner.model[1].rnn.dropout) == (False, 0.9)
    assert_close(outputs, learner.model(batch(0)[0]))


class WithTarget(nn.Module):
    def __init__(self, through_data=False):
        super().__init__()
        self.online, self.through_data = nn.Linear(8, 8), through_data
        self.target = copy.deepcopy(self.online).requires_grad_(False)
        self.register_buffer("steps", torch.tensor(0))

    def forward(self, x):
        if self.training and self.steps.add_(1) % 7 == 0:
            weight = self.target.weight
            (weight.data if self.through_data else weight).copy_(self.online.weight.detach())
        return self.online(x) + self.target(x)


@pytest.mark.parametrize("through_data", [False, True])
def test_a_state_keeps_frozen_weights_that_change_late(through_data):
    backbone = nn.Sequential(nn.Linear(8, 9000), nn.Linear(9000, 8)).requires_grad_(False)
    learner = train(expert(WithTarget(through_data), backbone), range(5))
    state, then = learner.state_dict(), learner.model[1].target.weight.clone()
    assert state["frozen"]["2.1.weight"].data_ptr() == backbone[1].weight.data_ptr()
    later = train(learner, range(5, 10)).state_dict()
    assert not torch.equal(learner.model[1].target.weight, then)
    learner.load_state_dict(state)
    assert torch.equal(learner.model[1].target.weight, then)
    assert same(train(learner, range(5, 10)).state_dict(), later)


def test_weights_too_coarse_for_their_steps_are_named():
    model = network().bfloat16()
    learner = TorchExpert(model, optim.AdamW(model.parameters(), 2e-5))
    with pytest.warns(UserWarning, match="too coarse"):
        learner.play(X.bfloat16(), batch(0)[1])


@pytest.mark.parametrize("loss", [losses.next_token, nn.CrossEntropyLoss(ignore_index=0)])
def test_accumulated_sequences_count_by_their_labelled_tokens(loss):
    ids = torch.randint(1, 6, (2, 6), generator=torch.Generator().manual_seed(0))
    labels = ids.clone()
    labels[0, 2:] = getattr(loss, "ignore_index", -100)

    def stepped(parts):
        torch.manual_seed(0)
        model = nn.Embedding(6, 6)
        learner = TorchExpert(model, optim.SGD(model.parameters(), 1), loss=loss, accumulate=parts)
        for x, y in zip(ids.chunk(parts), labels.chunk(parts), strict=True):
            learner.learn(learner.play(x, y))
        return model.weight

    assert_close(stepped(2), stepped(1))


def test_the_real_gradient_of_a_users_loss_can_be_read_on_early_batches():
    learner, (x, y) = expert(loss=lambda outputs, y: outputs.square().sum()), batch(0)
    outputs = learner.play(x, y)
    assert_close(learner.loss_gradient(), 2 * outputs)
    learner.learn(outputs)
    train(learner, range(8)).play(x, y)
    assert learner.loss_gradient() is None


def test_a_fixed_experts_probabilities_are_served_as_logits():
    def predict_proba(x):
        return np.array([[0.99, 0.01], [0.0, 1.0]])

    for advise in (FixedExpert(predict_proba).advise, FixedExpert(predict_proba).export()):
        assert_close(advise(X).softmax(1), torch.tensor([[0.99, 0.01], [0, 1]]))
    assert_close(FixedExpert(lambda x: [0.2], probabilities=True).advise(X).sigmoid().item(), 0.2)
    with pytest.raises(ValueError, match="must give probabilities"):
        FixedExpert(lambda x: x, probabilities=True).advise(X)


def adapted(base, start):
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(r=2, target_modules=["0"], init_lora_weights=start)
    return peft.get_peft_model(share_frozen(base), config)


def wrapped(model):
    return TorchExpert(model, optim.SGD([w for w in model.parameters() if w.requires_grad], 0.1))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["pissa", "olora"])
def test_an_adapter_that_rewrites_its_base_leaves_its_rivals_intact(start):
    base = network().requires_grad_(False)
    expected = base(X)
    models = [adapted(base, each) for each in (True, start, True)]
    experts = [*map(wrapped, models), wrapped(adapted(base, start))]
    for outputs in (base(X), *(each.advise(X) for each in experts)):
        assert_close(outputs, expected)
    first, _ = adapted(base, start), adapted(base, start)
    with pytest.raises(ValueError, match="other adapters share"):
        wrapped(first)
