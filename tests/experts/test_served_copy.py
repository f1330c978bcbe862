"""What is served and exported mirrors the model, whatever the model is and however it changes."""

import copy
import functools
import threading
import types
import weakref

import pytest
import torch
from torch import nn, optim
from torch.nn.utils import parametrizations, parametrize, prune
from torch.testing import assert_close

from mlcb_torch import Selector, TorchExpert, averaging
from mlcb_torch.testing.experts import same

from toys import batch, expert, network, run

X = batch(99)[0]


def wrapped(model, lr=0.03, **options):
    return TorchExpert(model, optim.Adam(model.parameters(), lr), **options)


def train(learner, updates, rows=16):
    for index in range(updates):
        learner.learn(learner.play(*batch(index, rows)))
    return learner


def closure_forward(model):
    original = model.forward
    model.forward = lambda x: 2 * original(x)


def partial_forward(model):
    model.forward = functools.partial(lambda x, inner=model.forward: 2 * inner(x))


def method_forward(model):
    layers = list(model)
    model.forward = types.MethodType(lambda self, x: 2 * layers[2](self[1](layers[0](x))), model)


def global_forward(model):
    scope = {"model": model, "original": model.forward}
    exec("def forward(x): return factor * original(x) + model[2].bias", scope)
    model.forward = scope["forward"]
    scope["factor"] = 2


def closure_hook(model):
    bias = model[2].bias
    model.register_forward_hook(lambda layer, inputs, outputs: outputs + bias)


def weak_parent(model):
    model[1].parent = weakref.ref(model)
    model[1].register_forward_hook(lambda layer, _, outputs: outputs + layer.parent()[0].bias)


def compiled_forward(model):
    model.forward = torch.compile(model.forward, backend="eager")


def with_a_lock(model):
    model.held = {"lock": threading.Lock(), "steps": (step for step in range(3))}


def with_activations(model):
    model.held = [model(X)]


@pytest.mark.parametrize(
    "change",
    [
        *(closure_forward, partial_forward, method_forward, global_forward, closure_hook),
        *(weak_parent, with_a_lock, with_activations),
        pytest.param(compiled_forward, marks=pytest.mark.slow),
        pytest.param(lambda model: model.compile(backend="eager"), marks=pytest.mark.slow),
    ],
)
def test_a_patched_model_is_served_and_exported_with_the_averaged_weights(change):
    model, reference = network(), network()
    change(model), change(reference)
    learner = train(wrapped(model), 10)
    exported, twin = learner.export(), copy.deepcopy(learner)
    reference.load_state_dict(exported.state_dict())
    expected = reference(X)
    assert not torch.allclose(expected, model(X))
    assert_close(learner.advise(X), expected)
    train(learner, 5)
    assert_close(exported(X), expected)
    assert_close(train(twin, 5).advise(X), learner.advise(X))


def test_a_hook_that_reaches_the_model_in_a_way_that_cannot_be_copied_is_refused():
    model = network()
    holder = types.SimpleNamespace(model=model, calls=[])
    with model.register_forward_hook(lambda *_: holder.calls.append(1)):
        assert wrapped(model).advise(X).shape == (16, 3)
    model.register_forward_hook(lambda _, inputs, outputs: outputs + holder.model[2].bias)
    with pytest.raises(ValueError, match=r"hook.*attribute of the model"):
        wrapped(model).advise(X)


def test_a_model_that_cannot_be_copied_is_refused_when_it_is_wrapped():
    class Unique(nn.Linear):
        def __getstate__(self):
            raise RuntimeError("there is only one")

    with pytest.raises(TypeError, match=r"cannot be copied.*only one.*deepcopy"):
        wrapped(Unique(4, 3))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_scripted_model_is_served():
    model = torch.jit.script(network(nn.BatchNorm1d(8)))
    learner, plain = train(wrapped(model), 8), train(expert(nn.BatchNorm1d(8)), 8)
    assert_close(learner.advise(X), plain.advise(X), atol=1e-3, rtol=0)
    assert_close(learner.export()(X), learner.advise(X))


@pytest.mark.parametrize("normed", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_spectral_norm_holds_in_the_average(normed):
    torch.manual_seed(0)
    model = nn.Sequential(normed(nn.Linear(4, 16)), nn.ReLU(), nn.Linear(16, 3))
    exported = train(wrapped(model, averaging="uniform"), 80).export()
    exported(X)
    assert torch.linalg.matrix_norm(exported[0].weight, 2).item() == pytest.approx(1, abs=0.05)


def test_an_export_may_lose_its_parametrization_without_harm_to_the_model():
    learner = train(expert(parametrizations.weight_norm(nn.Linear(8, 8))), 2)
    parametrize.remove_parametrizations(learner.export()[1], "weight")
    assert train(learner, 2).advise(X).isfinite().all()


class Moody(nn.Module):
    """It changes in every way that a forward pass can, in eval mode too."""

    def __init__(self):
        super().__init__()
        self.register_buffer("latest", torch.zeros(16, 8))
        self.register_buffer("seen", torch.tensor(0.0))
        self.unregistered, self.calls, self.extra, self.cache = torch.zeros(()), 0, {"n": 0}, {}

    def get_extra_state(self):
        return self.extra

    def set_extra_state(self, state):
        self.extra = state

    def forward(self, x):
        shift = self.latest.mean() + self.seen + self.unregistered + self.calls + self.extra["n"]
        if not self.training:
            shift = shift + self.cache.setdefault("first", x.mean())
        self.latest = x.detach()
        self.seen += 1
        self.unregistered += 1
        self.calls += 1
        self.extra["n"] += 1
        return x + shift / 100


def test_every_kind_of_state_is_followed_and_advice_changes_none():
    learner = expert(Moody(), averaging="last")
    for rows in (16, 7, 16):
        train(learner, 2, rows).advise(1000 * X)
        assert_close(learner.advise(X), copy.deepcopy(learner.model).eval()(X))
    before = learner.state_dict()
    learner.play(*batch(0, 5))
    learner.rewind()
    assert same(learner.state_dict(), before)


def test_a_buffer_of_another_shape_is_loaded():
    saved, loaded = train(expert(Moody()), 2, rows=7), expert(Moody())
    loaded.load_state_dict(saved.state_dict())
    assert same(loaded.state_dict(), saved.state_dict())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_advice_moves_no_quantisation_observer():
    learner = train(expert(torch.ao.quantization.FakeQuantize()), 10)
    before = learner.advise(X)
    learner.advise(1000 * X)
    assert torch.equal(learner.advise(X), before)


def replace_head(learner):
    learner.model[-1] = nn.Linear(8, 3)
    learner.optimizer.add_param_group({"params": learner.model[-1].parameters()})


def widen(learner):
    head = learner.model[-1]
    head.weight.data, head.bias.data = torch.randn(5, 8), torch.zeros(5)


@pytest.mark.parametrize(
    "change",
    [
        lambda learner: prune.random_unstructured(learner.model[0], "weight", 0.5),
        lambda learner: parametrizations.orthogonal(learner.model[0], use_trivialization=False),
        lambda learner: learner.model.insert(1, nn.Tanh()),
        lambda learner: learner.model.register_forward_hook(lambda *call: -call[2]),
        lambda learner: setattr(learner.model[2], "negative_slope", 0.9),
        lambda learner: learner.model[0].requires_grad_(False),
        lambda learner: setattr(learner.model[2], "__class__", nn.Softsign),
        replace_head,
        widen,
    ],
)
def test_a_change_during_the_run_is_followed(change):
    learner = expert(nn.BatchNorm1d(8), nn.LeakyReLU(), averaging="last")
    selector = Selector({"only": learner}, 1)
    run(selector, 4)
    change(learner)
    for rounds in (0, 4):
        run(selector, rounds)
        expected = learner.model.eval()(X)
        assert_close(selector.predict(X), expected)
        assert_close(selector.best_model()(X), expected)
    assert selector.row("only").updates == 8


def test_a_model_may_be_cast_during_the_run_and_keeps_its_average():
    cast, kept = (train(expert(nn.Tanh(), nn.BatchNorm1d(8)), 5) for _ in range(2))
    cast.model.double()
    for x, y in map(batch, range(3)):
        cast.learn(cast.play(x.double(), y))
    assert_close(cast.advise(X.double()).float(), train(kept, 3).advise(X), atol=1e-3, rtol=0)


def test_a_pruned_average_has_the_zeros_and_a_passing_hook_costs_no_history():
    hooked, plain = train(expert(), 5), train(expert(), 5)
    with hooked.model[0].register_forward_hook(lambda *_: None):
        train(hooked, 2)
    assert same(train(hooked, 2).state_dict(), train(train(plain, 2), 2).state_dict())
    for _ in range(2):
        prune.l1_unstructured(plain.model[0], "weight", 8)
        exported = train(plain, 2).export()
    exported(X)
    assert (exported[0].weight == 0).sum() == 16


def test_a_new_layer_starts_the_average_again_and_is_named_if_it_is_not_trained():
    learner = train(expert(averaging="uniform"), 20)
    learner.model[-1] = nn.Linear(8, 3)
    expected = learner.model(X)
    with pytest.warns(UserWarning, match="add_param_group"):
        assert_close(train(learner, 1).advise(X), expected)


@pytest.mark.parametrize("added", [False, True])
def test_an_unfrozen_weight_joins_the_average_and_earlier_states_keep_its_old_value(added):
    model = network()
    first = model[0].requires_grad_(added).weight
    stepped = model[2].parameters() if added else model.parameters()
    learner = TorchExpert(model, optim.SGD(stepped, 0.1), averaging=averaging.Polynomial(0))
    state, start = train(learner, 2).state_dict(), first.detach().clone()
    model[0].requires_grad_(True)
    if added:
        learner.optimizer.add_param_group({"params": model[0].parameters()})
    train(learner, 1)
    assert not torch.equal(first, start)
    assert_close(learner.export()[0].weight, (2 * start + first) / 3)
    assert torch.equal(state["frozen"]["0.weight"], start)
    assert not learner.state_dict()["frozen"]


def test_unfreezing_what_another_expert_has_is_named():
    shared = nn.Linear(8, 8).requires_grad_(False)
    learners = [train(expert(shared, seed=seed), 1) for seed in range(2)]
    shared.requires_grad_(True)
    with pytest.warns(UserWarning, match="another expert"):
        train(learners[0], 1)


def test_a_frozen_weight_that_the_model_changes_itself_is_saved_as_its_own():
    class Codebook(nn.Module):
        def __init__(self):
            super().__init__()
            self.code = nn.Parameter(torch.zeros(8), requires_grad=False)

        def forward(self, x):
            if self.training:
                self.code.data.lerp_(x.detach().mean(0), 0.1)
            return x - self.code

    assert "1.code" in train(expert(Codebook()), 1).state_dict()["model"]


def test_a_model_in_eval_mode_trains_in_training_mode_but_for_its_frozen_parts():
    frozen = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Dropout()).requires_grad_(False)
    learner = expert(frozen, nn.BatchNorm1d(8), nn.Dropout())
    model = learner.model.eval()
    train(learner, 3)
    assert not any(layer.training for layer in frozen.modules())
    assert (frozen[1].num_batches_tracked, model[2].num_batches_tracked) == (0, 3)
    assert model[3].training


def test_an_eval_that_merges_an_adapter_never_reaches_the_shared_weights():
    class Merging(nn.Linear):
        def __init__(self):
            super().__init__(4, 3)
            self.requires_grad_(False)
            self.change, self.merged = nn.Parameter(torch.ones(3, 4)), False

        def train(self, mode=True):
            if self.merged == mode:
                self.weight.data += (-1 if mode else 1) * self.change.data
                self.merged = not mode
            return super().train(mode)

        def forward(self, x):
            return super().forward(x) + (0 if self.merged else x @ self.change.T)

    model = Merging()
    before = model.weight.clone()
    assert_close(train(wrapped(model, averaging="last"), 3).advise(X), model(X))
    assert torch.equal(model.weight, before)


def test_an_optimizer_with_modes_serves_the_weights_of_its_eval_mode():
    class Offset(optim.SGD):
        """In training mode the weights stand 1 away from where they are meant to be."""

        is_training = False

        def train(self, mode=True):
            if mode != self.is_training:
                for weight in self.param_groups[0]["params"]:
                    weight.data += 1 if mode else -1
            self.is_training = mode

        def eval(self):
            self.train(False)

        def step(self, closure=None):
            assert self.is_training
            super().step()

    model = network()
    learner = TorchExpert(model, Offset(model.parameters(), 0.01), averaging="last")
    advice = train(learner, 3).advise(X)
    learner.optimizer.eval()
    assert_close(advice, model(X))


class Tunable(nn.Module):
    def __init__(self):
        super().__init__()
        self.config, self.gains = types.SimpleNamespace(gains={"all": 1.0}), [torch.ones(8)]

    def forward(self, x):
        return x * self.config.gains["all"] * self.gains[0]


class Gain:
    value = 1.0

    def __call__(self, layer, inputs, outputs):
        return self.value * outputs


@pytest.mark.parametrize(
    "change",
    [
        lambda layer, hook: layer.config.gains.update(all=3),
        lambda layer, hook: layer.gains.insert(0, torch.arange(8.0)),
        lambda layer, hook: setattr(hook, "value", 3),
    ],
)
def test_a_setting_inside_an_attribute_or_a_hook_is_followed(change):
    layer, hook = Tunable(), Gain()
    layer.register_forward_hook(hook)
    learner = train(expert(layer, averaging="last"), 2)
    layer.config = copy.deepcopy(layer.config)
    before = learner.advise(X)
    change(layer, hook)
    for _ in range(2):
        assert_close(learner.advise(X), learner.model(X))
    assert not torch.equal(learner.advise(X), before)


def test_weights_that_are_loaded_before_the_first_update_are_served():
    learner = expert()
    learner.advise(X)
    learner.model.load_state_dict(network(seed=1).state_dict())
    assert_close(learner.advise(X), network(seed=1)(X))


def test_a_model_with_only_its_head_in_training_mode_stays_so():
    model = network(nn.BatchNorm1d(8)).eval()
    model[-1].train()
    train(wrapped(model), 2)
    assert [layer.training for layer in model] == [False, False, False, True]
