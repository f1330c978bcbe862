"""A scheduler's state is a format."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_toys import FIXTURES
from fixtures import scheduler_states as released
from scheduler_toys import RULES, Race, learner

from mlcb_torch.schedulers import MLCB, BaseScheduler, Plan, RuleState
from mlcb_torch.testing import SchedulerSuite

FORMATS = {
    number: torch.load(
        Path(released.__file__).with_name(f"scheduler_states_format_{number}.pt"), weights_only=True
    )
    for number in (3, 4)
}
SAVED = FORMATS[3]
MENDED = {"MLCB", "Drift", "LearningCurve", "patient", "short drift", "own MLCB"}
"""The cases that run the default rule."""


def loaded(name, state):
    scheduler = released.CASES[name]()
    scheduler.start(1, released.BUDGET)
    scheduler.load_state_dict(state)
    return scheduler


@pytest.mark.parametrize("name", sorted(SAVED.keys() - MENDED))
@pytest.mark.parametrize("number", FORMATS)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_released_state_goes_on_as_it_did_under_the_release(name, number, saved_again):
    state, plans, intervals = FORMATS[number][name]
    if saved_again:
        state = loaded(name, state).state_dict()
    played = released.play(loaded(name, state), range(released.SAVED_AT, released.LAST))
    assert played[0] == plans
    np.testing.assert_allclose(played[1], intervals, rtol=1e-9)


@pytest.mark.parametrize("name", sorted(MENDED))
@pytest.mark.parametrize("number", FORMATS)
def test_a_released_state_of_the_default_rule_keeps_what_it_knew(name, number):
    state, _, intervals = FORMATS[number][name]
    scheduler, ledger = loaded(name, state), state["ledger"]
    assert scheduler.plan() == (tuple(state["train"]), state["advisor"])
    assert scheduler._ledger.updates.tolist() == ledger["updates"]
    for index, old in enumerate(ledger["records"]):
        mean = old["mean"] if "mean" in old else math.exp(old["level"])
        assert scheduler.interval(index).mean == pytest.approx(mean)
    again = loaded(name, scheduler.state_dict())
    rounds = range(released.SAVED_AT, released.LAST)
    played = released.play(scheduler, rounds)
    assert played == released.play(again, rounds)
    assert played[1][0][0] == intervals[0][0]
    assert played[1][0][2] == pytest.approx(intervals[0][2], abs=0.03)


def test_a_state_of_the_first_release_goes_on():
    """That release wrote the fixture. It is never to be made anew."""
    saved = json.loads((FIXTURES / "default_rule_format_1.json").read_text())
    race = Race([learner(0.04 * i, 30 / i) for i in range(1, 7)], 2, sizes=[1, 9, 5, 70, 3, 20])
    race.updates = list(saved["updates"])
    race.scheduler.load_state_dict(saved["state"])
    assert race.scheduler.ranking()[0] == saved["state"]["advisor"]
    leader = race.run(1000).advisors[-1]
    truth = race.curves[leader](race.updates[leader])
    assert race.scheduler.interval(leader).mean == pytest.approx(truth, abs=0.02)
    assert truth < 0.18


def test_no_built_in_rule_saves_attributes_by_name():
    assert not any(rule._saved for rule in RULES.values())


@dataclass
class Streaks(RuleState):
    wins: list[int] = field(default_factory=list)


class TrainsTheWinners(BaseScheduler):
    _state_type = Streaks

    def _admitted(self, count):
        self._state.wins += [0] * count

    def _learn(self, feedback, served):
        for index, scores in feedback.items():
            self._state.wins[index] += 1 if scores.mean < 0.3 else -1

    def _choose(self):
        train = self._lowest(-np.array(self._state.wins), self._slots)
        return Plan(tuple(train), train[0])


class TestARuleInOneFile(SchedulerSuite):
    def make_scheduler(self):
        return TrainsTheWinners()


def test_a_missing_key_is_named():
    scheduler = TrainsTheWinners()
    with pytest.raises(ValueError, match="lacks wins"):
        scheduler.load_state_dict(scheduler.state_dict() | {"rule": {}})


def test_a_refused_state_leaves_the_rule_as_it_was():
    scheduler = MLCB()
    scheduler.start(3, 1)
    before = scheduler.state_dict()
    with pytest.raises(ValueError, match="saved by the scheduler Drift"):
        scheduler.load_state_dict(SAVED["Drift"][0])
    assert scheduler.state_dict() == before
