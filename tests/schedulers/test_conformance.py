import math
import random

import numpy as np
import pytest
from scheduler_toys import RULES

from mlcb_torch import schedulers
from mlcb_torch.bounds import EmpiricalBernstein, Interval
from mlcb_torch.schedulers import MLCB, LimitedAdvice, Plan, RoundRobin
from mlcb_torch.testing import SchedulerSuite

VARIANTS = {
    "paper": MLCB.paper,
    "guaranteed": MLCB.guaranteed,
    "short halving": lambda: schedulers.SuccessiveHalving(horizon=50, reduction=3),
    "short drift": lambda: schedulers.Drift(memory=2),
    "jumpy drift": lambda: schedulers.Drift(memory=17, threshold=1, bound=EmpiricalBernstein()),
    "all random": lambda: schedulers.EpsilonGreedy(epsilon=1, warmup=1),
    "steep corral": lambda: schedulers.Corral(horizon=1, rate=1e3, smoothing=False),
    "steep exp3p": lambda: schedulers.Exp3P(rate=1e4, exploration=1e-6, advise_from="pool"),
}


class TestBuiltIn(SchedulerSuite):
    @pytest.fixture(autouse=True, params=[*RULES, *VARIANTS])
    def _rule(self, request):
        self.rule = (RULES | VARIANTS)[request.param]

    def make_scheduler(self):
        return self.rule()


class Underspends(RoundRobin):
    def plan(self):
        return Plan(super().plan().train[:1], super().plan().advisor)


class TrainsOneTwice(RoundRobin):
    def plan(self):
        train, advisor = super().plan()
        return Plan(train[:1] * len(train), advisor)


class DrawsWhenAsked(LimitedAdvice):
    def plan(self):
        return self._choose()


class SharesRandomness(RoundRobin):
    def _learn(self, feedback, served):
        random.random()


class KeepsTheRetired(RoundRobin):
    def _retired(self, index):
        pass


class ServesTheRetired(RoundRobin):
    def plan(self):
        return Plan(super().plan().train, int(self._ledger.ucb.argmin()))


class ForgetsItsGenerator(LimitedAdvice):
    def load_state_dict(self, state):
        super().load_state_dict(state)
        self._rng = np.random.default_rng(1)


class SharesItsState(LimitedAdvice):
    def state_dict(self):
        return super().state_dict() | {"records": self._ledger.records}


class Overflows(RoundRobin):
    def _learn(self, feedback, served):
        super()._learn(feedback, served)
        np.exp(float(self._rounds))


class Hoards(RoundRobin):
    def state_dict(self):
        return super().state_dict() | {"history": [0.0] * self._rounds}


class DividesByTheScore(RoundRobin):
    def _learn(self, feedback, served):
        np.reciprocal(served)


class NeedsAllFeedback(RoundRobin):
    def _learn(self, feedback, served):
        assert len(feedback) == self._slots


class RanksBackwards(RoundRobin):
    def ranking(self):
        return super().ranking()[::-1]


class TrustsTheUntried(RoundRobin):
    def interval(self, index):
        return Interval(0.0, math.nan, 1.0)


@pytest.mark.parametrize(
    ("broken", "check"),
    [
        (Underspends, "fills_the_budget_in_a_pool_of_any_size"),
        (TrainsOneTwice, "fills_the_budget_in_a_pool_of_any_size"),
        (DrawsWhenAsked, "asking_changes_nothing"),
        (SharesRandomness, "keeps_to_its_own_randomness"),
        (KeepsTheRetired, "the_pool_may_change_at_any_time"),
        (ServesTheRetired, "goes_on_after_losing_every_expert"),
        (ForgetsItsGenerator, "resumes_from_a_saved_state"),
        (SharesItsState, "resumes_from_a_saved_state"),
        (Overflows, "a_long_run_neither_overflows_nor_grows"),
        (Hoards, "a_long_run_neither_overflows_nor_grows"),
        (DividesByTheScore, "takes_constant_and_extreme_scores"),
        (NeedsAllFeedback, "experts_may_sit_a_batch_out"),
        (RanksBackwards, "finds_a_clear_winner"),
        (TrustsTheUntried, "intervals_open_wide_and_stay_in_order"),
        (Underspends, "runs_in_a_selector"),
    ],
)
def test_the_suite_rejects_a_broken_scheduler(broken, check):
    class Suite(SchedulerSuite):
        def make_scheduler(self):
            return broken()

    with pytest.raises((AssertionError, RuntimeWarning)):
        getattr(Suite(), f"test_{check}")()
