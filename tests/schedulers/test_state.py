"""A scheduler's state is a format."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import torch
from fixtures import scheduler_states as released
from scheduler_toys import RULES

from mlcb_torch.schedulers import MLCB, BaseScheduler, Plan, RuleState
from mlcb_torch.testing import SchedulerSuite

SAVED = torch.load(
    Path(released.__file__).with_name("scheduler_states_format_3.pt"), weights_only=True
)


def loaded(name, state):
    scheduler = released.CASES[name]()
    scheduler.start(1, released.BUDGET)
    scheduler.load_state_dict(state)
    return scheduler


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_released_state_goes_on_as_it_did_under_the_release(name, saved_again):
    state, plans, intervals = SAVED[name]
    if saved_again:
        state = loaded(name, state).state_dict()
    played = released.play(loaded(name, state), range(released.SAVED_AT, released.LAST))
    assert played[0] == plans
    np.testing.assert_allclose(played[1], intervals, rtol=1e-9)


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
        scheduler.load_state_dict(SAVED["Drift"][0] | {"edition": 1})
    assert scheduler.state_dict() == before
