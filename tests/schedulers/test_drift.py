import numpy as np
import pytest
import torch
from torch import nn

from mlcb_torch import MLCB, Selector, TorchExpert
from mlcb_torch.bounds import EmpiricalBernstein, Feedback
from mlcb_torch.schedulers import Drift
from mlcb_torch.schedulers._alarm import excess_after, new_watch


def play(scheduler, error, rounds, experts=4, budget=1, examples=32):
    """`error(index, round, past rounds in which it trained)` is an expert's true error rate."""
    scheduler.start(experts, budget)
    rng, plans, served = np.random.default_rng(0), [], []
    history = [[] for _ in range(experts)]
    for now in range(rounds):
        plans.append(plan := scheduler.plan())
        served.append(error(plan.advisor, now, history[plan.advisor]))
        feedback = {}
        for index in plan.train:
            mean = rng.binomial(examples, error(index, now, history[index])) / examples
            feedback[index] = Feedback(examples, mean, mean * (1 - mean))
            history[index].append(now)
        scheduler.observe(feedback, rng.binomial(examples, served[-1]) / examples)
    return plans, np.array(served)


def first_alarm(losses):
    watch = new_watch()
    return next((now for now, loss in enumerate(losses) if excess_after(watch, loss) > 24), None)


@pytest.mark.parametrize(("examples", "rate"), [(1, 0.01), (1, 0.3), (32, 0.1), (4096, 0.1)])
def test_no_alarm_while_the_loss_is_steady_or_falls(examples, rate):
    rng = np.random.default_rng(0)
    assert first_alarm(rng.binomial(examples, rate, 5000) / examples) is None
    falling = rate + 0.5 / np.sqrt(np.arange(1, 5000))
    assert first_alarm(rng.binomial(examples, falling) / examples) is None


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_jump_is_noticed_after_ten_rounds_at_any_scale(unit):
    # A round counts for at most 3 − 0.5, and nine of those are short of 24.
    assert first_alarm([0.1 * unit] * 300 + [0.9 * unit] * 50) == 309


def test_a_slow_rise_is_noticed():
    rates = np.r_[np.full(500, 0.1), np.linspace(0.1, 0.3, 2000)]
    assert 500 < first_alarm(np.random.default_rng(0).binomial(32, rates) / 32) < 1300


@pytest.mark.parametrize("budget", [1, 2])
def test_the_lead_passes_to_an_idle_expert_that_must_first_catch_up(budget):
    def error(index, now, trained):
        if now < 800:
            return (0.1, 0.2, 0.3, 0.5)[index]
        # The new best looks the worst until it has had some updates on the new data.
        fresh = sum(when >= 800 for when in trained[-200:])
        return 0.05 + 0.55 * 0.95**fresh if index == 3 else 0.35

    plans, served = play(Drift(), error, 1300, budget=budget)
    assert {plan.advisor for plan in plans[700:800]} == {0}
    assert {plan.advisor for plan in plans[1100:]} == {3}
    assert served[800:].mean() < 0.15
    if budget == 1:  # A second slot finds it as soon without the alarm.
        _, unalarmed = play(Drift(threshold=None), error, 1300)
        assert served[800:].mean() < unalarmed[800:].mean()


@pytest.mark.parametrize("bound", [None, EmpiricalBernstein()])
def test_an_idle_expert_is_found_though_the_served_loss_never_moves(bound):
    def error(index, now, trained):
        return (0.3, 0.5, 0.5, 0.9 if now < 1000 else 0.1)[index]

    plans, _ = play(Drift(memory=200, threshold=None, bound=bound), error, 1600)
    assert {plan.advisor for plan in plans[800:1000]} == {0}
    assert {plan.advisor for plan in plans[1500:]} == {3}


def test_idle_experts_are_looked_at_steadily_across_turnovers():
    plans, _ = play(Drift(threshold=None), lambda i, now, trained: 0.6 if i else 0.25, 4000, 8)
    looks = np.array([plan.train != (0,) for plan in plans[1000:]]).reshape(-1, 250).mean(axis=1)
    assert 0.02 < looks.min() <= looks.max() < 0.75


def test_no_evidence_outlives_twice_the_memory():
    scheduler = Drift(memory=50, threshold=None, bound=EmpiricalBernstein())
    play(scheduler, lambda index, now, trained: float(now < 100), 202, budget=2)
    assert [scheduler.interval(index).mean for index in range(4)] == [0, 0, 0, 0]


def test_without_drift_it_costs_little():
    def error(index, now, trained):
        return 0.1 + 0.03 * index + 0.5 / (1 + len(trained)) ** 0.5

    (ours, served), (default, baseline) = (play(s, error, 4000, 8) for s in (Drift(), MLCB()))
    assert ours != default
    assert served.mean() < 1.05 * baseline.mean()


def test_the_leader_serves_through_an_alarm_though_a_newcomer_is_untried():
    scheduler = Drift()
    play(scheduler, lambda index, now, trained: 0.0 if index == 2 and now < 300 else 1.0, 300)
    for _ in range(10):
        scheduler.observe({2: Feedback(32, 0.0)}, 1.0)
    assert len(scheduler._memory.stale) == 4
    scheduler.add()
    assert scheduler.plan() == ((2,), 2)


def test_a_stated_regret_bound_is_cut_to_the_remembered_updates():
    scheduler = Drift(memory=8, bound=EmpiricalBernstein(scale=0))
    scheduler.start(1, 1)
    for updates in range(1, 42):
        scheduler.observe({0: Feedback(1, 0.5, regret=0.3 * updates**0.5)}, 0.5)
        if updates >= 40:
            assert scheduler.interval(0).lcb == pytest.approx(0.5 - 0.3 / (updates - 32) ** 0.5)


def test_a_large_pool_gets_a_longer_memory():
    def plans(memory):
        return play(Drift(memory=memory), lambda i, now, _: 0.1 if i == 7 else 0.6, 1600, 100)[0]

    assert plans(None) == plans(10**6) != plans(500)


def test_live_models_change_places():
    class Column(nn.Linear):
        def forward(self, x):
            return super().forward(x[:, [self.column]])

    torch.manual_seed(0)
    pool = {}
    for column, name in enumerate("ab"):
        model = Column(1, 2)
        model.column = column
        pool[name] = TorchExpert(model, torch.optim.SGD(model.parameters(), 0.5))
    selector, advisors = Selector(pool, 1, scheduler=Drift()), []
    for now in range(260):
        x = torch.randn(32, 2)
        advisors.append(selector.update(x, (x[:, int(now >= 200)] > 0).long()).advisor)
    assert (set(advisors[150:200]), set(advisors[240:])) == ({"a"}, {"b"})


@pytest.mark.parametrize(("name", "value"), [("memory", 0), ("memory", 1.5), ("threshold", 0)])
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be .*{value}"):
        Drift(**{name: value})
