"""How the round ranks experts that have a step of their own, and what a fault in one costs."""

import io
import math
from collections import Counter
from functools import partial
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch.nn import functional

from mlcb_torch import MLCB, Selector, TorchExpert
from mlcb_torch.bounds import SubGaussian
from mlcb_torch.schedulers import RoundRobin
from mlcb_torch.testing.experts import same

from toys import batch, expert, run


class Recorder(RoundRobin):
    """Takes scores of any sign, and writes down each round's."""

    def __init__(self):
        super().__init__(bound=SubGaussian())
        self.heard = []

    def observe(self, feedback, served):
        self.heard.append({index: (each.examples, each.mean) for index, each in feedback.items()})
        super().observe(feedback, served)

    def expect_swaps(self, kept):
        pass


def penalised(model, x, y):
    return functional.cross_entropy(model(x), y) + 5


def reconstruct(model, x, y, weight=1.0):
    return weight * functional.mse_loss(model(x), x[:, :3])


def episodes(model, x, y):
    return model(torch.randn(2, 4)).sum(), torch.tensor([1.0, 2.0, 6.0])


def test_with_labels_a_step_is_ranked_by_its_advice_before_the_step():
    pool = {"step": expert(step=penalised, lr=1.0), "other": expert(step=penalised, seed=1)}
    selector = Selector(pool | {"plain": expert(seed=2)}, 3, scheduler=(recorder := Recorder()))
    for x, y in map(batch, range(4)):
        errors = [(each.advise(x).argmax(1) != y).float().mean().item() for each in pool.values()]
        selector.update(x, y)
        assert [recorder.heard[-1][index] for index in (0, 1)] == [(16, e) for e in errors]


@pytest.mark.parametrize("maximize", [False, True])
def test_without_labels_it_is_ranked_by_its_loss_which_is_never_a_reward(maximize):
    learner, (x, _) = expert(step=reconstruct), batch(0)
    loss = reconstruct(learner.model, x, None).item()
    selector = Selector({"a": learner}, 1, scheduler=Recorder(), maximize=maximize)
    assert selector.evaluate("a", x).loss == pytest.approx(loss)
    result = selector.update(x)
    assert (result.examples, result.loss) == (16, pytest.approx(loss))


@pytest.mark.parametrize("data", [(), (torch.ones(5, 4), torch.full((5,), 0.37))])
def test_returned_scores_rank_it_even_where_the_default_score_would_refuse_the_targets(data):
    pool = {name: expert(step=episodes) for name in "ab"}
    selector = Selector(pool, 1, scheduler=(recorder := Recorder()), maximize=True)
    assert [selector.update(*data).loss for _ in range(3)] == [-3] * 3
    assert recorder.heard == [{0: (3, -3)}, {1: (3, -3)}, {0: (3, -3)}]


@pytest.mark.parametrize(("weights", "warnings"), [((1, 1, 1), 0), ((1, 2, 3), 1)])
def test_losses_of_different_steps_are_compared_with_a_warning(weights, warnings, caplog):
    pool = {str(i): expert(step=partial(reconstruct, weight=w)) for i, w in enumerate(weights)}
    selector = Selector(pool, 2)
    for x, _ in map(batch, range(5)):
        selector.update(x)
    assert caplog.text.count("need not be on one scale") == warnings


def test_an_expert_that_needs_labels_says_so():
    selector = Selector({"step": expert(step=reconstruct), "plain": expert()}, 2)
    with pytest.raises(ValueError, match=r"'plain'.*needs labels"):
        selector.update(batch(0)[0])
    assert selector.rounds == 0


def test_a_step_that_returns_the_wrong_thing_is_named():
    with pytest.raises(ValueError, match=r"'odd'.*must return the loss"):
        run(Selector({"sound": expert(), "odd": expert(step=lambda *_: None)}, 2), 1)


@pytest.mark.parametrize("budget", [1, 3])
@pytest.mark.parametrize("failing_call", [0, 3])
@pytest.mark.parametrize("has_labels", [False, True])
def test_an_exception_costs_that_expert_a_turn_and_nobody_else_a_call(
    budget, failing_call, has_labels
):
    calls = Counter()

    def step(name, model, x, y):
        calls[name] += 1
        if name == "a" and calls[name] == failing_call + 1:
            raise RuntimeError("the simulator crashed")
        return reconstruct(model, x, y)

    pool = {name: expert(step=partial(step, name)) for name in "abc"}
    selector = Selector(pool, budget, scheduler=Recorder())
    results = [selector.update(x, y if has_labels else None) for x, y in map(batch, range(15))]
    assert sum(len(result.trained) for result in results) == 15 * budget - 1
    assert {row.name: row.updates for row in selector.leaderboard()} == calls - Counter("a")
    assert {row.status for row in selector.leaderboard()} == {"active"}


def test_a_round_in_which_nothing_could_be_scored_says_so():
    weights = iter([1.0])  # The second call raises.
    selector = Selector({"a": expert(step=lambda *given: reconstruct(*given, next(weights)))}, 1)
    selector.update(batch(0)[0])
    result = selector.update(batch(1)[0])
    assert (result.trained, result.examples, math.isnan(result.loss)) == ((), 0, True)


def test_a_step_that_never_worked_for_anybody_raises_its_error():
    selector = Selector({name: expert(step=lambda model, x, y: model.typo) for name in "ab"}, 2)
    with pytest.raises(ValueError, match=r"step of 'a'.*typo") as caught:
        selector.update()
    assert isinstance(caught.value.__cause__, AttributeError)


@pytest.mark.parametrize("targets", [lambda x, y: (x[:, :2], y), lambda x, y: (x, y + 3)])
def test_a_bad_batch_costs_steps_nothing(targets):
    selector = Selector({name: expert(step=penalised) for name in "ab"}, 1)
    run(selector, 3)
    before = selector.state_dict()
    with pytest.raises(ValueError, match=r"wrong shape|out of range"):
        selector.update(*targets(*batch(3)))
    assert same(selector.state_dict(), before)


def test_a_loss_is_called_once_for_each_update_whatever_befalls_another():
    calls = Counter()

    def loss(name, outputs, y):
        calls[name] += 1
        is_spoilt = name == "diverges" and calls[name] >= 3
        return functional.cross_entropy(outputs, y) * (math.nan if is_spoilt else 1)

    names = ("a", "diverges", "b")
    selector = Selector({name: expert(loss=partial(loss, name)) for name in names}, 3)
    run(selector, 6)
    assert (calls["a"], calls["b"], selector.row("diverges").status) == (6, 6, "failed")


class Boxes(NamedTuple):
    corners: torch.Tensor
    note: str


@pytest.mark.parametrize("pack", [dict, Boxes])
def test_lists_of_unequal_pictures_and_of_targets_that_may_be_empty(pack):
    class Detector(nn.Linear):
        def forward(self, pictures):
            return [super(Detector, self).forward(each.mean((1, 2))) for each in pictures]

    def count(target):
        return len(target["corners"] if isinstance(target, dict) else target.corners)

    def misses(found, targets):
        return torch.cat([(n - count(t)).abs() for n, t in zip(found, targets, strict=True)])

    model = Detector(3, 1)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    learner = TorchExpert(model, optimizer, step=lambda m, x, y: misses(m(x), y).mean())
    selector = Selector({"a": learner}, 1, score=misses)
    for counts in ((0, 0), (3, 0, 1), (2,)):
        pictures = [torch.ones(3, 4 + n, 5) for n in counts]
        targets = [pack(corners=torch.ones(n, 4), note="") for n in counts]
        assert selector.update(pictures, targets).examples == len(counts)


@pytest.mark.parametrize("parks", [False, True])
def test_a_mixed_pool_resumes_to_the_bit_and_keeps_its_params(parks, tmp_path):
    def scored(model, x, y):
        return penalised(model, x, y), (model(x).argmax(1) != y).float()

    def build(park):
        torch.manual_seed(0)
        steps = [None, penalised, scored] * 2
        pool = {
            str(i): partial(
                expert, nn.Dropout(0.1), seed=i, step=step, params={"kind": int, "i": i}
            )
            for i, step in enumerate(steps)
        }
        return Selector(pool, 1, scheduler=Recorder(), park=park)

    whole, stopped, resumed = build(None), *(build(tmp_path if parks else None) for _ in "ab")
    assert run(whole, 9) == run(stopped, 9)
    assert [stopped.row(str(i)).params for i in range(6)] == [
        {"kind": int, "i": i} for i in range(6)
    ]
    torch.save(stopped.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert [resumed.row(str(i)).params["i"] for i in range(6)] == list(range(6))
    assert run(resumed, 12, 9) == run(whole, 12, 9)


def test_a_reward_needs_a_score_that_is_one_and_a_rule_that_takes_it():
    with pytest.raises(ValueError, match="would crown the worst"):
        run(Selector({"a": expert()}, 1, maximize=True), 1)
    with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
        Selector({"a": expert(step=episodes)}, 1, maximize=True, scheduler=MLCB.paper()).update()
