"""What a selector, a search and a service may tell the default rule, and ask of it."""

import pickle

import pytest
from scheduler_toys import Race, learner

from mlcb_torch import schedulers
from mlcb_torch.bounds import Feedback
from mlcb_torch.schedulers import MLCB, Drift

both = pytest.mark.parametrize("rule", [MLCB, Drift])
FOUR = [learner(0.1 * i, 5) for i in range(1, 5)]


def reloaded(scheduler, rule):
    other = rule()
    other.start(1, 1)
    other.load_state_dict(scheduler.state_dict())
    return other


@both
@pytest.mark.parametrize(
    "name", ["Comparing", "Judging", "Timed", "Watching", "Inheriting", "Favouring", "Forgetting"]
)
def test_it_follows_the_optional_protocols(rule, name):
    assert isinstance(rule(), getattr(schedulers, name))


@pytest.mark.parametrize("budget", [1, 2, 4])
def test_contenders_cost_at_most_a_forward_pass_for_four_updates(budget):
    race = Race([learner(0.2, 5)] * 8, budget, compares=True).run(400)
    assert 10 * budget < race.contenders_scored <= 100 * min(budget, 2)


def test_a_large_contender_is_scored_less_often():
    curves = [lambda n: 0.2, lambda n: 0.26]
    small, large = (
        Race(curves, 1, compares=True, sizes=[100, size]).run(300).contenders_scored
        for size in (100, 1000)
    )
    assert 0 < large < small / 2


def test_near_ties_are_rivals_and_a_clear_loser_is_not():
    race = Race([learner(0.2, 5), learner(0.201, 5), lambda n: 0.6], 2, compares=True)
    assert race.scheduler.rivals() == [1, 2]
    assert race.run(400).scheduler.rivals() == [1 - race.scheduler.ranking()[0]]


def test_a_form_with_a_guarantee_names_the_rivals_that_its_intervals_allow():
    race = Race([lambda n: 0.1, lambda n: 0.11, lambda n: 0.9], 3, rule=MLCB.guaranteed).run(100)
    assert race.scheduler.rivals() == [1 - race.scheduler.ranking()[0]]


def until_the_end(race, rounds, costs=None):
    for left in range(rounds, 0, -1):
        race.scheduler.expect_end(left)
        for index in race.scheduler.plan().train if costs else ():
            race.scheduler.tell_cost(index, costs[index])
        race.run(1)
    return race


def test_with_a_known_end_it_explores_early_and_commits_late():
    curves = [learner(0.1, 30), learner(0.15, 30), learner(0.2, 30), lambda n: 0.6]
    blind, told = Race(curves, 1).run(800), until_the_end(Race(curves, 1), 800)
    assert told.trained[:400].count((3,)) > 1.5 * blind.trained[:400].count((3,))
    assert told.trained[-150:].count((told.advisors[-1],)) > 140


def test_a_step_that_costs_ten_times_as_much_must_earn_it():
    def updates(second, cost):
        race = Race([learner(0.2, 30), second], 1)
        return until_the_end(race, 600, [1, cost]).updates[1]

    assert updates(learner(0.2, 30), 10) < updates(learner(0.2, 30), 1) / 2
    assert updates(learner(0.02, 1), 10) > 400


@pytest.mark.parametrize("left", [-1, float("nan"), "soon"])
def test_a_bad_end_is_refused(left):
    with pytest.raises(ValueError, match="rounds_left"):
        MLCB().expect_end(left)


@both
def test_a_watched_expert_serves_until_it_is_beaten_and_takes_no_slot(rule):
    race = Race([lambda n: 0.25, learner(0.1, 100), lambda n: 0.6], 1, rule=rule)
    scheduler, advisors = race.scheduler, []
    scheduler.watch(0)
    for _ in range(900):
        (index,), advisor = scheduler.plan()
        assert index != 0
        assert advisor == scheduler.ranking()[0]
        scheduler.observe({i: race._scores(i) for i in (0, index)}, 0.25)
        race.updates[index] += 1
        advisors.append(advisor)
    assert (set(advisors[10:100]), set(advisors[-100:])) == ({0}, {1})
    scheduler.retire(1)
    scheduler.retire(2)
    assert scheduler.plan() == ((), 0)
    scheduler.observe({0: Feedback(32, 0.25)}, 0.25)
    assert reloaded(scheduler, rule).plan() == ((), 0)


@both
@pytest.mark.parametrize(("loss", "winner"), [(0.15, 4), (0.25, 0)])
def test_a_child_is_told_from_its_parent_in_forty_updates(rule, loss, winner):
    race = Race([learner(0.2 + i / 10, 5) for i in range(4)], 1, rule=rule, compares=True).run(400)
    race.add(lambda n: loss)
    race.scheduler.inherit(4, 0)
    race.scheduler.favour([4])
    assert race.run(2).advisors[-2:] == [0, 0]
    assert race.scheduler._ledger.records[4]["pairs"] <= 2
    assert race.run(38).scheduler.ranking()[0] == winner
    assert race.scheduler.interval(4).mean == pytest.approx(loss, abs=0.04)


@pytest.mark.parametrize("rule", [MLCB, Drift, MLCB.guaranteed])
def test_the_favoured_get_the_slots_first(rule):
    race = Race(FOUR, 2, rule=rule).run(50)
    race.scheduler.favour([3], [1, 2])
    race.scheduler = reloaded(race.scheduler, rule)
    assert set(race.run(20).trained[-20:]) <= {(1, 3), (2, 3)}
    race.scheduler.retire(3)
    assert race.scheduler.plan().train == (1, 2)
    race.scheduler.favour(())
    assert 0 in race.scheduler.plan().train


@both
def test_the_state_does_not_grow_with_experts_that_have_left(rule):
    race, sizes = Race(FOUR, 2, rule=rule, compares=True).run(20), []
    for guest in range(3, 403):
        race.scheduler.retire(guest)
        race.scheduler.forget(guest)
        race.add(learner(0.4, 5))
        sizes.append(len(pickle.dumps(race.run(3).scheduler.state_dict())))
    assert max(sizes[-100:]) < 1.1 * max(sizes[:100])
    assert reloaded(race.scheduler, rule).ranking() == race.scheduler.ranking()
    assert race.advisors[-1] == 0


def test_told_of_drift_it_follows_a_change_after_a_long_history():
    def changing(before, after):
        return lambda n: before if len(race.advisors) < 2100 else after

    curves = [changing(0.1, 0.4), changing(0.3, 0.35), changing(0.5, 0.1)]
    race = Race(curves, 1, rows=16, compares=True)
    race.run(2000).scheduler.expect_drift()
    race.scheduler = reloaded(race.scheduler, MLCB)
    assert set(race.run(300).advisors[2200:]) == {2}
    assert race.scheduler.state_dict()["memory"]["since"] > 2100


def test_a_form_with_a_guarantee_ignores_talk_of_drift():
    told, plain = Race(FOUR, 1, rule=MLCB.paper), Race(FOUR, 1, rule=MLCB.paper)
    told.scheduler.expect_drift()
    assert told.run(600).trained == plain.run(600).trained


def test_after_a_drift_an_idle_expert_does_not_lead_on_its_old_record():
    def changing(before, after):
        return lambda n: before if len(race.advisors) < 300 else after

    race = Race([changing(0.02, 0.35), changing(0.01, 0.35)], 1, compares=True)
    race.run(300).scheduler.expect_drift()
    race.add(lambda n: 0.1)
    race.scheduler.favour([2])
    race.run(60).add(lambda n: 0.05)
    race.scheduler.favour([3])
    assert set(race.run(300).advisors[360:]) <= {2, 3}
    assert min(race.scheduler.interval(index).mean for index in (0, 1)) > 0.2
