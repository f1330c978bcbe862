"""`fit` in the library. Deadlines are tested on a clock that only the models move."""

import itertools
import signal
import time
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import mlcb_torch
from mlcb_torch import RoundResult, Selector, TorchExpert, scores
from mlcb_torch._run.limits import Course, Limits


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def fit(*arguments, **options):
    return mlcb_torch.fit(*arguments, progress=False, **options)


def expert(lr, width=16, *extra):
    model = nn.Sequential(nn.Linear(10, width), nn.ReLU(), nn.Linear(width, 2), *extra)
    return TorchExpert(model, torch.optim.Adam(model.parameters(), lr), params={"lr": lr})


def selector(*rates, width=16, **options):
    pool = {str(lr): expert(lr, width) for lr in rates or (1e-2,)}
    return Selector(pool, 1, **{"score": scores.cross_entropy, **options})


def rows(count, noise=1.0):
    x = torch.randn(count, 10)
    return x, (x[:, 0] + noise * torch.randn(count) > 0).long()


def batches(x, y, size=32):
    return list(zip(x.split(size), y.split(size), strict=True))


def log_loss(model, x, y):
    return functional.cross_entropy(model(x), y).item()


def test_the_best_weights_are_kept_when_the_models_overfit():
    held, racing = rows(500), selector(1e-2, 3e-2, width=64)
    train = DataLoader(TensorDataset(*rows(128)), 32, shuffle=True)
    result = fit(racing, train, DataLoader(TensorDataset(*held), 120), rounds=400)
    assert result.loss == pytest.approx(log_loss(result.model, *held), rel=1e-5)
    assert result.loss < 0.8 * log_loss(racing.best_model(result.name), *held)
    assert (racing.rounds, result.params) == (400, {"lr": float(result.name)})
    losses = [loss for *_, loss in result.history]
    assert losses == sorted(losses, reverse=True)
    assert result.history[-1] == (None, result.round, result.name, result.loss)

    further = fit(racing, train, batches(*held, 250), rounds=50)
    assert racing.rounds == 450
    assert further.loss <= result.loss + 1e-6


def test_once_the_data_repeats_experts_are_ranked_on_rows_that_they_never_saw():
    racing = selector(3e-2, width=64)
    fit(racing, batches(*rows(64)), batches(*rows(256), 128), rounds=200)
    assert racing.leaderboard()[0].mean_loss > 0.6  # On its own rows it has about 0.


def test_repeating_the_data_without_validation_is_warned_of_once(caplog):
    fit(selector(), batches(*rows(64)))
    assert not caplog.records
    fit(selector(), batches(*rows(64)), passes=3)
    assert caplog.text.count("by heart") == 1


@pytest.mark.parametrize(
    ("limits", "rounds"),
    [({}, 4), ({"passes": 3}, 12), ({"rounds": 9}, 9), ({"rounds": 9, "passes": 2}, 8)],
)
def test_it_ends_at_the_first_limit(limits, rounds):
    result = fit(racing := selector(), batches(*rows(128)), **limits)
    assert (racing.rounds, result.round, result.loss, result.metric) == (rounds, rounds, None, None)


def test_a_known_end_is_announced_and_taken_back():
    with mock.patch.object(Selector, "expect_end") as expect_end:
        fit(selector(), batches(*rows(64)), passes=2)
    assert [call.args[0] for call in expect_end.call_args_list] == [4, 3, 2, 1, None]


def test_generators_give_all_their_batches_and_no_more(caplog):
    data, held = batches(*rows(160)), rows(100)
    result = fit(racing := selector(), iter(data), iter(batches(*held)), rounds=50)
    assert racing.rounds == 5
    assert "ends early" in caplog.text
    assert result.loss == pytest.approx(log_loss(result.model, *held), rel=1e-5)
    endless = (data[n % 5] for n in itertools.count())
    fit(racing, endless, rounds=7)
    assert next(endless) is data[2]


class Named(nn.Linear):
    def forward(self, features):
        return super().forward(features)


@pytest.mark.parametrize(
    "form",
    [lambda x, y: {"features": x, "labels": y}, lambda x, y: (x.numpy(), y.numpy())],
    ids=["dict", "numpy"],
)
def test_a_batch_may_have_other_forms(form):
    model, held = Named(10, 2), rows(100)
    pool = {"line": TorchExpert(model, torch.optim.SGD(model.parameters(), 0.1))}
    train, validation = ([form(*b) for b in batches(*data)] for data in (rows(64), held))
    result = fit(Selector(pool, 1), train, validation, passes=3, metric=lambda outputs, y: len(y))
    assert result.metric == 100
    assert result.loss == pytest.approx(scores.zero_one(result.model(held[0]), held[1]).mean())


def rebuilding(model, x, y):
    return functional.mse_loss(model(x), x)


def stepping(step, *rates):
    def line(lr):
        model = nn.Linear(10, 10)
        return TorchExpert(model, torch.optim.SGD(model.parameters(), lr), step=step)

    return Selector({str(lr): line(lr) for lr in rates}, 1)


def test_batches_without_labels_are_validated_by_the_step():
    train, held = DataLoader(TensorDataset(torch.randn(96, 10)), 32), torch.randn(64, 10)
    racing = stepping(rebuilding, 1e-4, 0.5)
    first = fit(racing, train, held.split(32), rounds=30)
    assert first.name == "0.5"
    assert first.loss == pytest.approx(rebuilding(first.model, held, None).item(), rel=1e-4)
    assert fit(racing, train, held.split(32), rounds=30).loss < first.loss


def test_a_step_that_makes_its_own_data_needs_no_batches():
    def dreaming(model, x, y):
        return rebuilding(model, torch.randn(8, 10), None)

    assert fit(stepping(dreaming, 1e-4, 0.5), itertools.repeat(None), rounds=40).name == "0.5"


def test_without_a_deadline_the_clock_plays_no_part():
    def run(clock):
        torch.manual_seed(1)
        with mock.patch("time.perf_counter", clock):
            result = fit(selector(1e-3, 1e-2), batches(*rows(96)), batches(*rows(64)), rounds=120)
        return result.history, result.model[0].weight.tolist()

    assert run(time.perf_counter) == run(itertools.count(step=1000.0).__next__)


@pytest.mark.slow
def test_a_torchmetrics_metric_is_of_the_whole_set_and_is_left_untouched():
    auroc = pytest.importorskip("torchmetrics").AUROC(task="multiclass", num_classes=2)
    x, y = rows(400)
    held = x[y.argsort()], y.sort().values  # Hardly a batch has both classes.
    result = fit(selector(0, 1e-2), batches(*rows(3200)), batches(*held), metric=auroc)
    assert not auroc.update_called
    assert result.name == "0.01"
    assert result.metric == pytest.approx(auroc(result.model(held[0]), held[1]).item())


@pytest.mark.parametrize(
    ("stated", "maximize", "winner"),
    [(True, None, "0.01"), (None, True, "0.01"), (False, None, "0"), (None, None, "0")],
)
def test_a_function_has_the_direction_that_is_stated(stated, maximize, winner, caplog):
    def likelihood(outputs, y):
        return -functional.cross_entropy(outputs, y)

    likelihood.higher_is_better = stated
    data = batches(*rows(3200, 0)), batches(*rows(64, 0), 64)
    assert fit(selector(0, 1e-2), *data, metric=likelihood, maximize=maximize).name == winner
    assert ("maximize=True" in caplog.text) == (stated is None and maximize is None)


def test_a_reward_is_reported_negated():
    def right(outputs, y):
        return 1 - scores.zero_one(outputs, y)

    racing = selector(0, 1e-2, score=right, maximize=True)
    result = fit(racing, batches(*rows(3200, 0)), batches(*rows(200, 0), 100))
    assert result.name == "0.01"
    assert result.loss < -0.9


class Slow(nn.Module):
    """Moves the clock by `seconds` for every 32 rows. Validation rows end in 7."""

    now = validating = 0.0

    def __init__(self, seconds):
        super().__init__()
        self.seconds = seconds

    def forward(self, x):
        Slow.now += (took := self.seconds * len(x) / 32)
        Slow.validating += took * bool(x[0, 9] == 7)
        return x


def timed(costs, validation_rows, seconds, size=100):
    """The result, the seconds in all, those in validation, and the validation set."""

    def slow(cost):
        model = nn.Sequential(Slow(cost), nn.Linear(10, 2))
        return TorchExpert(model, torch.optim.Adam(model.parameters(), 0.01))

    racing = Selector({str(c): slow(c) for c in costs}, 1, score=scores.cross_entropy)
    held = rows(validation_rows)
    held[0][:, 9] = 7
    train = (rows(32) for _ in itertools.count())
    Slow.now = Slow.validating = 0.0
    with mock.patch("time.perf_counter", side_effect=lambda: Slow.now):
        result = fit(racing, train, batches(*held, size), seconds=seconds)
    return result, Slow.now, Slow.validating, held


@pytest.mark.parametrize(
    ("costs", "validation_rows", "size", "is_whole"),
    [
        ([0.05], 100, 100, True),
        ([0.05], 1000, 100, True),  # There is time for one validation.
        ([0.05], 20_000, 100, False),
        ([0.02], 20_000, 20_000, False),
        ([0.02, 1.0], 64, 32, None),
    ],
)
def test_the_deadline_holds_with_a_fifth_for_validation(
    costs, validation_rows, size, is_whole, caplog
):
    result, seconds, validating, held = timed(costs, validation_rows, 10, size)
    assert 8 < seconds < 10 * 1.05 + 0.5
    assert validating <= 2.1
    if is_whole is not None:
        assert ("are used" not in caplog.text) == is_whole
        assert (result.loss == pytest.approx(log_loss(result.model, *held), rel=1e-5)) == is_whole


def test_a_slow_expert_that_leads_only_at_first_costs_no_validation_rows(caplog):
    def leaderboard(self):
        return [self.row(name) for name in ("0.2", "0.02")[:: 1 if self.rounds < 3 else -1]]

    leader = property(lambda self: leaderboard(self)[0].name)
    with mock.patch.multiple(Selector, leaderboard=leaderboard, best_name=leader):
        result, _, _, held = timed([0.2, 0.02], 500, 10, 50)
    assert "are used" not in caplog.text
    assert result.loss == pytest.approx(log_loss(result.model, *held), rel=1e-5)


def test_a_slow_start_is_no_part_of_the_time_that_a_search_plans_with():
    readings = iter([6.0, 6.0, 8.0])
    course = Course(Limits(seconds=10), 0.0, lambda _: next(readings))
    shares = []
    for number in range(3):
        course.read_clock()
        shares.append(course.spent())
        course.add(RoundResult(number + 1, ("a",), "a", 0.5, 32), 0.01)
    assert (shares, course.training_seconds) == ([0, 0, 0.5], 4)


def test_there_is_a_model_however_short_the_time():
    result = fit(selector(), batches(*rows(64)), batches(*rows(64)), seconds=1e-9)
    assert result.round == 1
    assert result.model(torch.zeros(1, 10)).shape == (1, 2)


def raise_it():
    raise KeyboardInterrupt


@pytest.mark.parametrize("interrupt", [lambda: signal.raise_signal(signal.SIGINT), raise_it])
def test_ctrl_c_gives_the_best_so_far(interrupt):
    def train():
        yield from batches(*rows(640))
        interrupt()
        yield from batches(*rows(640))

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = fit(racing := selector(), train(), batches(*(held := rows(64))))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert racing.rounds == 20
    assert result.loss == pytest.approx(log_loss(result.model, *held), rel=1e-5)


def test_it_shows_progress_and_writes_events(tmp_path, capsys):
    mlcb_torch.fit(selector(), batches(*rows(64)), batches(*rows(32)), rounds=40, log_dir=tmp_path)
    assert "40/40" in (shown := capsys.readouterr().err)
    assert "best validated loss" in shown
    assert any(tmp_path.glob("events.out.tfevents.*"))


X, Y = torch.zeros(8, 10), torch.zeros(8, dtype=torch.int64)


@pytest.mark.parametrize(
    ("train", "options", "message"),
    [
        ((X, Y), {}, "looks like the data itself"),
        (TensorDataset(X, Y), {}, "Wrap it in a DataLoader"),
        (3, {}, "iterable of batches"),
        ([], {}, "train has no batches"),
        ([(X, Y, Y)], {}, "has 3 parts"),
        (iter([(X, Y)]), {"passes": 2}, "can be read only once"),
        ([(X, Y)], {"seconds": 0}, "seconds must be"),
        ([(X, Y)], {"metric": len}, "none is given"),
        ([(X, Y)], {"maximize": True}, "give it to the Selector"),
        ([(X, Y)], {"validation": []}, "validation has no batches"),
        ([(X, Y)], {"validation": [(X[:, :3], Y)]}, "scored on the validation set.*shapes"),
        ([(X, Y)], {"validation": [(X, Y)], "metric": "auc"}, "metric must be"),
        ([(X, Y)], {"validation": [(X, Y)], "metric": lambda outputs, y: y}, "one number"),
    ],
)
def test_a_mistake_is_named(train, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(selector(), train, **options)
