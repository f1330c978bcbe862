"""Broken experts are set aside; broken batches change nothing; threads see whole weights."""

import signal
import sys
import threading

import pytest
import torch
from torch import nn

from mlcb_torch import AllExpertsFailedError, Selector, TorchExpert
from mlcb_torch.testing.experts import same

from toys import Saboteur, batch, expert, pool, run

REASONS = {
    "raise": "sabotage",
    "raise in advice": "sabotage",
    "nan": "NaN",
    "nan in training": "nan",
    "nan gradient": "diverged",
    "raise in backward": "ZeroDivisionError",
}


def with_a_leader_to_break(budget, **options):
    saboteur = Saboteur()
    experts = {"leader": expert(saboteur), "b": expert(lr=1e-3), "c": expert(lr=1e-4)}
    selector = Selector(experts, budget, **options)
    run(selector, 60)
    assert selector.leaderboard()[0].name == "leader"
    return selector, saboteur


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("budget", [1, 2])
@pytest.mark.parametrize("mode", REASONS)
def test_a_broken_leader_is_set_aside_and_its_budget_goes_on(mode, budget, fast):
    selector, saboteur = with_a_leader_to_break(budget, fast=fast)
    saboteur.mode = mode
    results = run(selector, 30, 60)
    last = selector.leaderboard()[-1]
    assert (last.name, last.status) == ("leader", "failed")
    assert REASONS[mode] in last.reason
    assert all(len(result.trained) == budget for result in results[10:])
    assert "leader" not in (results[-1].advisor, *results[-1].trained)
    assert selector.best_model()(batch(0)[0]).isfinite().all()


@pytest.mark.parametrize("mode", sorted(REASONS.keys() - {"raise in advice"}))
def test_a_failure_does_not_touch_the_others(mode):
    saboteur, beside, alone = Saboteur(), pool(2), pool(2)
    together = Selector({"bad": expert(saboteur, lr=0.1)} | beside, 3)
    run(together, 20)
    saboteur.mode = mode
    run(together, 10, 20)
    run(Selector(alone, 2), 30)
    assert together.row("bad").status == "failed"
    assert all(same(beside[name].state_dict(), alone[name].state_dict()) for name in alone)


@pytest.mark.parametrize("mode", ["raise", "nan"])
def test_the_next_best_answers_when_the_advisor_fails(mode):
    selector, saboteur = with_a_leader_to_break(2)
    saboteur.mode, (x, _) = mode, batch(0)
    answer = selector.predict(x)
    assert selector.row("leader").status == ("failed" if mode == "nan" else "active")
    selector.remove("leader")
    assert torch.equal(answer, selector.best_model()(x))


@pytest.mark.parametrize("broken", [lambda: expert(nn.Linear(5, 8)), lambda: expert(outputs=2)])
def test_an_expert_that_is_built_wrong_fails_in_the_first_round(broken):
    selector = Selector({"broken": broken(), "sound": expert()}, 1)
    assert selector.update(*batch(0)).trained == ("sound",)
    assert selector.row("broken").status == "failed"


def test_a_bad_regret_bound_is_the_experts_fault():
    selector = Selector({"a": expert(regret_bound=lambda n, delta: -1), "b": expert()}, 2)
    run(selector, 1)
    assert "regret_bound" in selector.row("a").reason


@pytest.mark.parametrize(("mode", "healthy_rounds"), [("nan", 3), ("nan", 0)])
def test_when_all_fail_the_error_says_so(mode, healthy_rounds):
    saboteur = Saboteur()
    selector = Selector({"a": expert(saboteur), "b": expert(saboteur)}, 1)
    run(selector, healthy_rounds)
    saboteur.mode, (x, y) = mode, batch(0)
    for call in (lambda: selector.predict(x), lambda: selector.update(x, y), selector.best_model):
        with pytest.raises(AllExpertsFailedError, match=r"All experts.*('a'.*'b'|'b'.*'a')"):
            call()
    selector.add("fresh", expert())
    assert selector.update(x, y).advisor == "fresh"


def test_when_all_raise_they_are_kept_and_the_error_says_why():
    saboteur = Saboteur()
    selector = Selector({"a": expert(saboteur), "b": expert(saboteur)}, 1)
    run(selector, 3)
    saboteur.mode, (x, y) = "raise", batch(0)
    for call in (lambda: selector.predict(x), lambda: selector.update(x, y)):
        with pytest.raises(AllExpertsFailedError, match="sabotage"):
            call()
    saboteur.mode = None
    assert run(selector, 1)[0].round == 4
    assert {row.status for row in selector.leaderboard()} == {"active"}


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("mode", ["raise", "raise in backward", "short of memory"])
def test_after_a_mishap_an_expert_sits_out_and_comes_back(mode, fast, caplog):
    selector, saboteur = with_a_leader_to_break(3, fast=fast)
    for start in (60, 70, 80, 90):
        saboteur.mode = mode
        assert [result.trained for result in run(selector, 2, start)] == [("b", "c")] * 2
        saboteur.mode = None
        run(selector, 2, start + 2)
    assert selector.leaderboard()[0].name == "leader"
    assert selector.row("leader").updates == 68
    assert caplog.text.count("sits out this batch") == 4


def test_a_shortage_that_lasts_retires_an_expert():
    selector, saboteur = with_a_leader_to_break(3)
    saboteur.mode = "short of memory"
    run(selector, 9)
    restored, twin = with_a_leader_to_break(3)
    restored.load_state_dict(selector.state_dict())
    assert restored.row("leader").status == "active"
    twin.mode = "short of memory"
    run(restored, 1)
    assert "out of memory" in restored.row("leader").reason


def test_a_batch_too_large_for_all_retires_nobody():
    saboteur = Saboteur()
    selector = Selector({"a": expert(saboteur), "b": expert(saboteur)}, 2)
    run(selector, 3)
    saboteur.mode = "short of memory"
    assert {result.trained for result in run(selector, 9)} == {()}
    with pytest.raises(ValueError, match="smaller"):
        run(selector, 1)
    saboteur.mode = None
    assert run(selector, 1)[0].trained == ("a", "b")


@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize("stage", ["forward", "backward"])
def test_a_signal_is_no_experts_fault(stage, once):
    def out_of_time(number, frame):
        if once:
            signal.signal(number, signal.SIG_IGN)
        raise RuntimeError("out of time")

    def send(*_):
        if armed and torch.is_grad_enabled() == (stage == "forward"):
            armed.pop()
            signal.raise_signal(signal.SIGUSR2)

    armed, experts = [], pool(2)
    selector, untroubled = Selector(experts, 2), Selector(pool(2), 2)
    layer = experts["e1"].model[-1]
    layer.register_forward_hook(send) if stage == "forward" else layer.weight.register_hook(send)
    assert run(selector, 3) == run(untroubled, 3)
    armed.append(True)
    before = signal.signal(signal.SIGUSR2, out_of_time)
    try:
        with pytest.raises(RuntimeError, match="out of time"):
            run(selector, 1, 3)
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert run(selector, 3, 3) == run(untroubled, 3, 3)


class Pooled(nn.Module):
    def __init__(self, longest):
        super().__init__()
        self.positions, self.head = nn.Embedding(longest, 4), nn.Linear(4, 2)

    def forward(self, x):
        return self.head((x + self.positions(torch.arange(x.shape[1]))).mean(1))


def capped_and_roomy():
    models = {"capped": Pooled(12), "roomy": Pooled(64)}
    return Selector(
        {n: TorchExpert(m, torch.optim.SGD(m.parameters())) for n, m in models.items()}, 2
    )


@pytest.mark.parametrize("lengths", [(6, 6, 20, 6), (20, 6, 20, 20, 20, 20, 6)])
def test_an_expert_sits_out_only_the_batches_that_are_too_long_for_it(lengths):
    selector = capped_and_roomy()
    for length in lengths:
        trained = selector.update(torch.ones(3, length, 4), torch.zeros(3).long()).trained
        assert set(trained) == ({"roomy"} if length > 12 else {"roomy", "capped"})


def test_a_new_length_is_not_the_wrong_shape():
    selector, y = capped_and_roomy(), torch.zeros(3).long()
    selector.update(torch.ones(3, 6, 4), y)
    with pytest.raises(ValueError, match="label 2 is out of range") as caught:
        selector.update(torch.ones(3, 7, 4), y + 2)
    assert "wrong shape" not in str(caught.value)
    selector.update(torch.ones(3, 9, 4), y)
    assert selector.update(torch.ones(3, 20, 4), y).trained == ("roomy",)
    assert selector.update(torch.ones(3, 8, 4), y).trained == ("capped", "roomy")
    with pytest.raises(ValueError, match=r"float32\[99, 4\].*IndexError") as caught:
        selector.update(torch.ones(3, 99, 4), y)
    assert "wrong shape" not in str(caught.value)


X, Y = batch(0)
BAD_BATCHES = {
    "NaN input": (X.index_fill(0, torch.tensor(1), torch.nan), Y, "NaN"),
    "infinite input": (X.index_fill(0, torch.tensor(1), torch.inf), Y, "infinity"),
    "NaN target": (X, Y * torch.nan, "NaN"),
    "too wide": (X.repeat(1, 2), Y, "shape"),
    "wrong dtype": (X.double(), Y, "dtype"),
    "label too high": (X, Y + 1, "label 3 is out of range"),
    "label negative": (X, Y - 7, "label -7 is out of range"),
    "no label": (X, Y * 0 - 100, "every label is -100"),
    "fractional label": (X, Y + 0.5, "regression"),
    "rows differ": (X, Y[:5], "one target per example"),
    "no rows": (X[:0], Y[:0], "no rows"),
    "not a tensor": (X.tolist(), Y, "as_tensor"),
}


@pytest.mark.parametrize("pass_served", [False, True])
@pytest.mark.parametrize("rounds", [0, 10])
@pytest.mark.parametrize("case", BAD_BATCHES)
def test_a_bad_batch_changes_nothing(case, rounds, pass_served):
    selector, untroubled = Selector(pool(), 2), Selector(pool(), 2)
    run(selector, rounds)
    run(untroubled, rounds)
    x, y, message = BAD_BATCHES[case]
    with pytest.raises(ValueError, match=message):
        selector.update(x, y, served=selector.predict(X) if pass_served else None)
    assert same(selector.state_dict(), untroubled.state_dict())
    assert run(selector, 3) == run(untroubled, 3)


def test_a_wrong_shape_is_bad_even_if_some_model_takes_it():
    torch.manual_seed(0)
    models = {
        "fixed": nn.Sequential(nn.BatchNorm1d(1), nn.Flatten(), nn.Linear(4, 3)),
        "any": nn.Sequential(nn.Conv1d(1, 3, 1), nn.AdaptiveAvgPool1d(1), nn.Flatten()),
    }
    selector = Selector(
        {n: TorchExpert(m, torch.optim.SGD(m.parameters())) for n, m in models.items()}, 2
    )
    selector.update(X[:, None], Y)
    before = selector.state_dict()
    with pytest.raises(ValueError, match="wrong shape"):
        selector.update(X.repeat(1, 2)[:, None], Y, served=torch.zeros(16, 3))
    assert same(selector.state_dict(), before)


def test_a_bad_batch_in_predict_fails_nobody():
    selector = Selector(pool(), 2)
    run(selector, 3)
    for x in (X[:, :2], X * torch.nan):
        with pytest.raises(ValueError, match=r"shape|NaN"):
            selector.predict(x)
    assert {row.status for row in selector.leaderboard()} == {"active"}


def test_a_bad_served_or_score_on_is_refused():
    selector = Selector(pool(), 2)
    with pytest.raises(ValueError, match="served"):
        selector.update(X, Y, served=torch.full((16, 3), torch.nan))
    with pytest.raises(ValueError, match="pair"):
        selector.update(X, Y, score_on=X)
    assert selector.rounds == 0


def test_batches_of_one_row_and_of_uneven_size_suit_batch_norm():
    selector = Selector(pool(), 4)
    for index, rows in enumerate([1, 7, 1, 32, 2, 1]):
        assert selector.update(*batch(index, rows)).examples == rows
    assert {(row.status, row.updates) for row in selector.leaderboard()} == {("active", 6)}


def test_masked_logits_are_no_failure():
    model = nn.Linear(4, 4)
    model.register_forward_hook(lambda *call: call[2] + torch.tensor([0, 0, 0, -torch.inf]))
    selector = Selector({"a": TorchExpert(model, torch.optim.SGD(model.parameters()))}, 1)
    run(selector, 3)
    assert selector.row("a").updates == 3


class Balanced(nn.Module):
    """Its two weights are always equal, unless it is read in the middle of an update."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Parameter(torch.zeros(3)), nn.Parameter(torch.zeros(3))

    def forward(self, x):
        first = self.first.clone()
        threading.Event().wait(0.0002)
        return (first + self.last if self.training else first - self.last).expand(len(x), 3)


def test_predict_from_other_threads_never_sees_half_an_update():
    model = Balanced()
    selector = Selector({"a": TorchExpert(model, torch.optim.Adam(model.parameters(), 0.1))}, 1)
    answers, done = [], threading.Event()

    def ask():
        while not done.is_set():
            answers.append(selector.predict(X).abs().max().item())
            done.wait(0.0001)

    interval, threads = sys.getswitchinterval(), [threading.Thread(target=ask) for _ in range(2)]
    sys.setswitchinterval(1e-5)
    try:
        for thread in threads:
            thread.start()
        run(selector, 100)
    finally:
        done.set()
        sys.setswitchinterval(interval)
    for thread in threads:
        thread.join()
    assert len(answers) > 20
    assert set(answers) == {0}


def test_an_update_in_inference_mode_is_refused_rather_than_learning_nothing():
    selector = Selector(pool(), 2)
    with torch.inference_mode(), pytest.raises(RuntimeError, match="inference_mode"):
        selector.update(*batch(0))
    assert selector.update(*batch(0)).round == 1


def test_an_error_in_the_score_is_the_scores():
    selector = Selector(pool(2), 1, score=lambda outputs, y: outputs.argmx(1) != y)
    with pytest.raises(ValueError, match=r"The score failed.*argmx") as caught:
        selector.update(X, Y)
    assert isinstance(caught.value.__cause__, AttributeError)
    assert {row.status for row in selector.leaderboard()} == {"active"}


def test_plain_numbers_are_named_in_x_and_taken_as_what_was_served():
    selector = Selector(pool(2), 1)
    with pytest.raises(ValueError, match="dict of float"):
        selector.predict({"a": 1.0})
    served = selector.predict(X)
    assert selector.update(X, Y, served.tolist()).loss == (served.argmax(1) != Y).float().mean()
