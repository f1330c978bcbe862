"""A `Space` under a selector, on a stream and under `fit`."""

import logging
import re
import subprocess
import sys

import optuna
import pytest
import torch
from optuna.trial import TrialState
from torch import nn

from mlcb_torch import Selector, Space, TorchExpert, fit, scores
from mlcb_torch.search import _space

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def expert(lr, width=32, activation=nn.ReLU, **options):
    model = nn.Sequential(nn.Linear(10, width), activation(), nn.Linear(width, 2))
    return TorchExpert(model, torch.optim.Adam(model.parameters(), lr), **options)


def rate(trial):
    return trial.suggest_float("lr", 1e-6, 1, log=True)


def build(trial):
    return expert(rate(trial), trial.suggest_categorical("width", [2, 32]))


def conditional(trial):
    if trial.suggest_categorical("kind", ["narrow", "wide"]) == "narrow":
        return expert(rate(trial), trial.suggest_int("width", 2, 8, step=2))
    return expert(rate(trial), 32, trial.suggest_categorical("activation", [nn.ReLU, nn.GELU]))


def batches(count, size=32):
    x = torch.randn(count * size, 10)
    return list(zip(x.split(size), (x[:, 0] * x[:, 1] > 0).long().split(size), strict=True))


def searching(build=build, budget=1, sampler=None, size=None, **options):
    space = Space(build, sampler, seed=0, size=size)
    return Selector(space, budget, score=scores.cross_entropy, **options)


def searched(selector, rounds=600):
    return fit(selector, batches(rounds), batches(4, 64), rounds=rounds, progress=False)


@pytest.fixture(scope="module")
def finished():
    torch.manual_seed(0)
    built = []

    def noting(trial):
        built.append((made := build(trial), trial.params["lr"]))
        return made

    selector = searching(noting, size=4)
    sizes = []
    selector.subscribe(lambda _: sizes.append(len(selector.leaderboard())))
    return selector.search, searched(selector, 1500), built, sizes


def test_it_finds_good_settings(finished):
    _, result, _, _ = finished
    assert result.params["width"] == 32
    assert result.loss < 0.1


def test_each_candidate_keeps_its_own_rate_within_the_range(finished):
    _, _, built, _ = finished
    assert all(1e-6 <= lr <= 1 and made.optimizer.param_groups[0]["lr"] == lr for made, lr in built)


def test_the_pool_stays_within_its_size(finished):
    space, _, _, sizes = finished
    assert max(sizes) == 4 < len(space.study.trials) / 3


def test_the_best_trial_is_the_winner(finished):
    space, result, _, _ = finished
    assert space.study.best_params == result.params
    assert space.study.best_value == pytest.approx(result.loss)


def test_a_lineage_leads_from_a_fresh_draw_through_equal_shapes(finished):
    space, _, _, _ = finished
    heirs = [t.user_attrs["name"] for t in space.study.trials if "parent" in t.user_attrs]
    *ancestors, own = space.lineage(heirs[-1])
    assert own["name"] == heirs[-1]
    assert all(stage["updates"] > 0 for stage in ancestors)
    assert {stage["params"]["width"] for stage in ancestors} == {own["params"]["width"]}
    assert own["params"]["lr"] != ancestors[-1]["params"]["lr"]
    with pytest.raises(ValueError, match="no candidate 'nobody'"):
        space.lineage("nobody")


def test_optuna_takes_the_trials_for_its_own(finished):
    from optuna.visualization import matplotlib as plots

    study = finished[0].study
    optuna.create_study().add_trials(study.trials)  # This checks each of them.
    assert plots.plot_optimization_history(study).collections
    assert plots.plot_intermediate_values(study).lines


def test_a_stream_is_searched_while_it_is_served():
    selector = searching()
    served = [selector.update(x, y).loss for x, y in batches(2000)]
    assert sum(served[-300:]) / 300 < 0.15
    assert selector.best_params["width"] == 32


def test_an_endless_search_keeps_a_bounded_study(monkeypatch):
    monkeypatch.setattr(_space, "_MOST_TRIALS_ON_A_STREAM", 8)
    selector = searching(size=3)
    for x, y in batches(900):
        selector.update(x, y)
    trials = selector.search.study.trials
    assert len(trials) <= 8 < int(trials[-1].user_attrs["name"].split()[1])
    assert selector.search.lineage(selector.best_name)[-1]["params"] == selector.best_params


@pytest.mark.parametrize(
    "sampler",
    [
        lambda: None,
        pytest.param(optuna.samplers.RandomSampler, marks=pytest.mark.slow),
        pytest.param(lambda: optuna.samplers.QMCSampler(), marks=pytest.mark.slow),
        lambda: optuna.samplers.TPESampler(n_startup_trials=2),
    ],
    ids=["default", "random", "qmc", "unseeded tpe"],
)
def test_a_saved_search_goes_on_as_it_would_have(sampler, tmp_path, monkeypatch):
    monkeypatch.setattr(_space, "_MOST_TRIALS_ON_A_STREAM", 8)
    whole, resumed = (searching(conditional, sampler=sampler(), size=3) for _ in range(2))
    for x, y in batches(150):
        whole.update(x, y)
    whole.save(tmp_path / "search.pt")
    resumed.load(tmp_path / "search.pt")
    for x, y in batches(450):
        assert resumed.update(x, y) == whole.update(x, y)
    ours, theirs = ([t.params for t in s.search.study.trials] for s in (resumed, whole))
    assert ours == theirs


def test_a_state_of_another_space_is_refused_and_changes_nothing():
    state, other = searching().state_dict(), searching(conditional)
    before = other.search.study
    with pytest.raises(ValueError, match="does not fit this Space"):
        other.load_state_dict(state)
    assert other.search.study is before
    other.update(*batches(1)[0])


@pytest.mark.slow
def test_a_samplers_pickle_is_never_stored(caplog):
    pytest.importorskip("cmaes")

    def two_numbers(trial):
        return expert(rate(trial), clip_grad_norm=trial.suggest_float("clip", 1, 2))

    selector = searching(two_numbers, sampler=optuna.samplers.CmaEsSampler(seed=0, popsize=4))
    for x, y in batches(700):
        selector.update(x, y)
    assert any("cma:optimizer:0" in trial.system_attrs for trial in selector.search.study.trials)
    assert "cma:optimizer" not in selector.search.state_dict()["trials"]
    assert "starts anew after a load" in caplog.text


class Fails(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.how = how

    def forward(self, x):
        if self.how == "memory":
            raise torch.OutOfMemoryError("Out of memory.")
        return x * torch.nan if self.how == "nan" else x


@pytest.mark.parametrize("how", ["build", "nan", "memory"])
def test_draws_that_fail_are_passed_over_and_counted(how, caplog):
    def picky(trial):
        is_bad = trial.suggest_int("heads", 1, 8) % 2
        if is_bad and how == "build":
            raise ValueError("The heads must divide the width.")
        return expert(rate(trial), activation=lambda: Fails(how if is_bad else None))

    selector = searching(picky)
    with caplog.at_level(logging.WARNING):
        assert searched(selector, 250).params["heads"] % 2 == 0
    failed = selector.search.study.get_trials(states=[TrialState.FAIL])
    assert selector.search.failures == len(failed) > 1
    assert all(trial.params["heads"] % 2 and trial.user_attrs["failure"] for trial in failed)
    assert caplog.text.count("The search passes over") == 1


def test_the_first_error_is_raised_if_no_draw_can_be_built():
    def broken(trial):
        raise KeyError(f"draw {trial.number}")

    with pytest.raises(KeyError, match="draw 0"):
        searching(broken)


def test_a_search_whose_draws_all_fail_to_train_gives_up():
    selector = searching(lambda trial: expert(rate(trial), activation=lambda: Fails("memory")))
    with pytest.raises((RuntimeError, ValueError), match="Out of memory"):
        searched(selector, 400)


def test_a_finite_space_is_drawn_once_over():
    rates = [1e-5, 1e-4, 1e-3, 1e-2]
    selector = searching(lambda trial: expert(trial.suggest_categorical("lr", rates)))
    assert searched(selector).params == {"lr": 1e-2}
    trained = [t for t in selector.search.study.trials if t.intermediate_values]
    assert sorted(t.params["lr"] for t in trained if "parent" not in t.user_attrs) == rates


def test_a_grid_sampler_may_run_out():
    sampler = optuna.samplers.GridSampler({"lr": [1e-4, 1e-2], "width": [2, 32]}, seed=0)
    assert searched(searching(sampler=sampler), 400).params["width"] == 32


def test_an_enqueued_trial_is_tried():
    selector = searching()
    selector.search.study.enqueue_trial({"lr": 0.0123, "width": 32})
    searched(selector, 100)
    assert selector.search.study.trials[2].params == {"lr": 0.0123, "width": 32}
    assert selector.search.study.trials[2].intermediate_values


def test_a_leader_that_overfits_makes_way_for_fresh_draws():
    x = torch.randn(320, 10)
    y = (x[:, 0] + torch.randn(320) > 0).long()
    selector = searching(lambda trial: expert(trial.suggest_float("lr", 3e-3, 0.1, log=True)))
    trained = []
    selector.subscribe(lambda result: trained.extend(result.trained))
    fit(
        selector,
        [(x[:32], y[:32]), (x[32:64], y[32:64])],
        [(x[64:128], y[64:128]), (x[128:], y[128:])],
        rounds=1500,
    )
    late = set(trained[1050:]) - set(trained[:1050])
    assert any(len(selector.search.lineage(name)) == 1 for name in late)


@pytest.mark.parametrize("kind", ["step", "backbone", "parking", "budget"])
def test_it_works_with(kind, tmp_path):
    def step(model, x, y):
        return nn.functional.cross_entropy(model(x), y)

    def near_the_best(trial):
        lr = trial.suggest_float("lr", 1e-3, 0.1, log=True)
        return expert(lr, step=step if kind == "step" else None)

    options = {
        "step": {},
        "backbone": {"backbone": nn.Tanh()},
        "parking": {"park": tmp_path},
        "budget": {"budget": 3},
    }
    selector = searching(near_the_best, **options[kind])
    assert searched(selector, 400).loss < 0.3
    assert any("parent" in trial.user_attrs for trial in selector.search.study.trials)


def test_building_leaves_the_callers_random_numbers_alone():
    before = torch.get_rng_state()
    searching()
    assert torch.equal(torch.get_rng_state(), before)


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="build must be a function"):
        Space({"lr": [1, 2]})
    with pytest.raises(TypeError, match="sampler must be an instance"):
        Space(build, optuna.samplers.TPESampler)
    with pytest.raises(TypeError, match=r"must return an expert.*got float"):
        searching(rate)
    with pytest.raises(ValueError, match="size must be above the budget of 3"):
        searching(budget=3, size=3)
    with pytest.raises(ValueError, match="already in use"):
        Selector(searching().search, 1)


@pytest.mark.slow
def test_optuna_is_imported_only_when_a_space_is_made():
    code = "import sys; from mlcb_torch import Selector, Space, fit; print('optuna' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_streams_leader_keeps_a_slot():
    selector, idle = searching(budget=2), 0
    for x, y in batches(300):
        leader = selector.best_name
        idle += leader not in selector.update(x, y).trained
    assert idle < 100


def test_a_costly_step_must_earn_its_time(monkeypatch):
    """On a clock that only the models move, where one kind takes ten times as long."""
    clock = [0.0]

    class Takes(nn.Module):
        def __init__(self, seconds):
            super().__init__()
            self.seconds = seconds

        def forward(self, x):
            clock[0] += self.seconds if self.training else self.seconds / 3
            return x.relu()

    def costly(trial):
        seconds = trial.suggest_categorical("seconds", [0.1, 0.01])
        lr = trial.suggest_float("lr", 1e-3, 1e-2, log=True)
        return expert(lr, activation=lambda: Takes(seconds))

    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    result = fit(searching(costly), batches(200), batches(4, 64), seconds=15)
    assert result.params["seconds"] == 0.01


@pytest.mark.slow
def test_the_charts_stay_few_with_many_candidates(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    x = torch.randn(192, 10)
    y = torch.randint(2, (192,))  # Every leader overfits, so the draws go on.
    selector = searching()
    fit(selector, [(x[:32], y[:32])], [(x[32:64], y[32:64])], rounds=3000, log_dir=tmp_path)
    folders = {file.parent for file in tmp_path.rglob("events.*")}
    tags = [tag for at in folders for tag in EventAccumulator(str(at)).Reload().Tags()["scalars"]]
    charted = {
        trial.number
        for trial in selector.search.study.trials
        if any(re.search(rf"trial.{trial.number}\b", str(text)) for text in (*tags, *folders))
    }
    assert 0 < len(charted) < 0.7 * len(selector.search.study.trials)
