"""Schedulers that are told that fetching an expert is dear."""

import pytest
from scheduler_toys import RULES, Race, learner

from mlcb_torch.schedulers import MLCB, RoundRobin
from mlcb_torch.testing import SchedulerSuite


def parked(rule=MLCB, experts=24, budget=2):
    race = Race([learner(0.1 + 0.01 * i, 10) for i in range(experts)], budget, rule=rule)
    race.scheduler.expect_swaps(budget + 2)
    return race


def fetches(trained, kept):
    recent, count = [], 0
    for train in trained:
        count += len(set(train) - set(recent))
        recent = [*(i for i in recent if i not in train), *train][-kept:]
    return count


def test_stays_grow_up_to_a_limit():
    race = parked(RoundRobin, experts=4, budget=1).run(4 * (4 + 12 + 32 + 32))
    assert race.trained == [(i,) for stay in (4, 12, 32, 32) for i in range(4) for _ in range(stay)]


def test_a_pool_that_fits_in_memory_is_held_only_at_first():
    assert parked(RoundRobin, experts=3, budget=1).run(15).trained[12:] == [(0,), (1,), (2,)]


@pytest.mark.parametrize("name", RULES)
def test_every_rule_fetches_seldom(name):
    assert fetches(parked(RULES[name]).run(600).trained, 4) <= 90


def test_a_held_expert_that_retires_gives_its_slot_away():
    race = parked().run(1)
    race.scheduler.retire(0)
    assert 0 not in race.scheduler.plan().train


def test_a_state_saved_during_a_stay_resumes_exactly():
    original, restored = parked().run(70), parked().run(3)
    restored.scheduler.load_state_dict(original.scheduler.state_dict())
    restored.updates = list(original.updates)
    restored.rng.bit_generator.state = original.rng.bit_generator.state
    assert restored.run(100).trained[3:] == original.run(100).trained[70:]


class TestHeld(SchedulerSuite):
    def make_scheduler(self):
        scheduler = MLCB()
        scheduler.expect_swaps(4)
        return scheduler
