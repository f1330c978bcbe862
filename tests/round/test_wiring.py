"""What a scheduler's optional methods are told, and what a state remembers."""

import io
from functools import partial

import pytest
import torch
from torch import nn

from mlcb_torch import AllExpertsFailedError, Selector, Space, TorchExpert, scores
from mlcb_torch._storage import archive
from mlcb_torch.bounds import SubGaussian
from mlcb_torch.schedulers import Plan, RoundRobin

from toys import batch, expert, pool, run


class Curious(RoundRobin):
    """The first expert trains and advises, and the last is a contender."""

    def __init__(self):
        super().__init__(bound=SubGaussian())
        self.compared, self.costs, self.ends = [], [], []

    def plan(self):
        return Plan((0,), 0)

    def contenders(self):
        return [2]

    def tell_contenders(self, advice):
        self.compared.append({index: each.mean for index, each in advice.items()})

    def tell_cost(self, index, seconds):
        self.costs.append((index, seconds > 0))

    def expect_end(self, rounds_left):
        self.ends.append(rounds_left)


def accuracy(outputs, y):
    return (outputs.argmax(1) == y).float()


class Accuracy:
    higher_is_better = True
    __call__ = staticmethod(accuracy)


@pytest.mark.parametrize("options", [{"score": accuracy, "maximize": True}, {"score": Accuracy()}])
def test_contenders_are_scored_on_the_advisors_batch_and_a_reward_is_negated(options):
    experts, (x, y) = pool(3), batch(0)
    selector = Selector(experts, 1, scheduler=(curious := Curious()), **options)
    expected = {i: -accuracy(experts[f"e{i}"].advise(x), y).mean().item() for i in (0, 2)}
    assert selector.evaluate("e2", x, y).loss == expected[2]
    assert selector.update(x, y).loss == expected[0]
    assert curious.compared == [expected]
    assert selector.row("e2").updates == 0


def test_time_is_charged_and_advice_is_spared_only_while_the_end_says_so():
    selector = Selector(pool(3), 1, scheduler=(curious := Curious()))
    selector.expect_end(3, charge_time=True, serves=False)
    run(selector, 3)
    selector.expect_end(None)
    run(selector, 1)
    assert (curious.ends, curious.costs) == ([3, None], [(0, True)] * 2)
    assert [list(each) for each in curious.compared] == [[], [], [], [0, 2]]


def test_drift_is_announced_to_experts_that_come_later():
    told = []

    class Listening(TorchExpert):
        def expect_drift(self, steps):
            told.append(steps)

    def build():
        return Listening(model := nn.Linear(4, 3), torch.optim.SGD(model.parameters()))

    selector = Selector({"given": build(), "built late": build}, 2)
    selector.expect_drift(5)
    run(selector, 1)
    selector.add("added", build())
    assert told == [5] * 3


def test_sequences_with_no_labelled_token_are_passed_over():
    model = nn.Conv1d(3, 3, 1)
    selector = Selector({"a": TorchExpert(model, torch.optim.SGD(model.parameters()))}, 1)
    x, y = torch.ones(2, 3, 4), torch.zeros(2, 4).long()
    results = [selector.update(x, labels) for labels in (y - 100, y, y - 100)]
    assert [(each.trained, each.examples) for each in results] == [((), 0), (("a",), 2), ((), 0)]
    assert selector.evaluate("a", x, y - 100).examples == 0


def quantile(share, outputs, y):
    return share * outputs[:, 0].abs()


@pytest.mark.parametrize(
    ("saved", "loaded", "is_warned"),
    [
        (None, scores.zero_one, False),
        (None, scores.cross_entropy, True),
        (partial(quantile, 0.9), partial(quantile, 0.9), False),
        (partial(quantile, 0.9), partial(quantile, 0.5), True),
        (lambda o, y: o[:, 0].abs(), lambda o, y: o[:, 0].abs(), False),
        (lambda o, y: o[:, 0].abs(), lambda o, y: o[:, 0].square(), True),
    ],
)
def test_a_state_of_another_score_is_warned_of(saved, loaded, is_warned, caplog):
    run(old := Selector(pool(1), 1, score=saved), 2)
    Selector(pool(1), 1, score=loaded).load_state_dict(old.state_dict())
    assert ("saved under the score" in caplog.text) == is_warned


def test_a_state_of_the_other_direction_is_refused():
    state = Selector(pool(1), 1, score=accuracy).state_dict()
    with pytest.raises(ValueError, match="maximize=False"):
        Selector(pool(1), 1, score=accuracy, maximize=True).load_state_dict(state)


def test_the_state_does_not_grow_with_experts_that_have_left():
    selector, guest = Selector({"stays": expert(), "0": expert()}, 2), expert()

    def size_after(swaps):
        for number in swaps:
            selector.remove(str(number))
            selector.add(str(number + 1), guest)
            selector.update(*batch(number))
        torch.save(selector.state_dict(), file := io.BytesIO())
        return file.tell()

    early = size_after(range(10))
    assert size_after(range(10, 150)) < 1.05 * early


def test_a_truncated_part_is_not_blamed_on_how_the_expert_was_built(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "ONE_FILE_BYTES", 0)
    monkeypatch.setattr(archive, "OWN_FILE_BYTES", 0)
    (selector := Selector(pool(1), 1)).save(tmp_path / "state.pt")
    next(tmp_path.glob("*.parts/*")).write_bytes(b"PK")
    with pytest.raises(ValueError, match="truncated") as caught:
        selector.load(tmp_path / "state.pt")
    assert "Build it" not in str(caught.value)


def test_when_every_draw_fails_the_first_error_is_raised():
    def build(trial):
        model = nn.Linear(trial.suggest_int("inputs", 1, 3), 3)
        return TorchExpert(model, torch.optim.SGD(model.parameters()))

    with pytest.raises(AllExpertsFailedError, match=r"'trial 0'.*shapes") as caught:
        run(Selector(Space(build, seed=0), 1), 1)
    assert "shapes" in str(caught.value.__cause__)
