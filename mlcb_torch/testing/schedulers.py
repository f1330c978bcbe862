"""The conformance suite for the `Scheduler` protocol."""

import copy
import io
import itertools
import math
import random
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from mlcb_torch import Scheduler, Selector, TorchExpert
from mlcb_torch.bounds import Feedback
from mlcb_torch.schedulers import Plan
from mlcb_torch.testing.experts import _size, same

Scores = Callable[[int, int], float]
"""An expert's mean score, from its index and the round."""


def _noisy(index: int, round_: int) -> float:
    return 0.1 + 0.15 * (index * 3 % 5) + 0.2 * ((round_ * 7 + index) * 0.618034 % 1)


class _Game:
    """Drives a scheduler, and checks its plan after every change."""

    def __init__(self, scheduler: Scheduler, experts: int, budget: int) -> None:
        self.scheduler, self.budget = scheduler, budget
        self.admitted, self.active, self.rounds = experts, set(range(experts)), 0
        scheduler.start(experts, budget)
        self.plan()

    def plan(self) -> Plan:
        train, advisor = plan = self.scheduler.plan()
        assert all(type(index) is int for index in (*train, advisor)), f"not plain ints: {plan}"
        assert len(train) == len(set(train)) == min(self.budget, len(self.active)), plan
        assert self.active.issuperset(train), f"{plan} trains an expert that is not active"
        assert advisor in (self.active or {-1}), f"{plan} has an advisor that is not active"
        return plan

    def play(self, rounds: int, scores: Scores = _noisy, examples: int = 8) -> list[Plan]:
        plans = []
        for _ in range(rounds):
            plans.append(plan := self.plan())
            feedback = {i: Feedback(examples, scores(i, self.rounds)) for i in plan.train}
            self.scheduler.observe(feedback, scores(plan.advisor, self.rounds))
            self.rounds += 1
        assert sorted(self.scheduler.ranking()) == sorted(self.active), "ranking is not the active"
        return plans

    def add(self) -> None:
        self.scheduler.add()
        self.active.add(self.admitted)
        self.admitted += 1
        self.plan()

    def retire(self, index: int) -> None:
        self.scheduler.retire(index)
        self.active.remove(index)
        self.plan()


class SchedulerSuite(ABC):
    """Subclass it under a name that pytest collects, and supply the scheduler."""

    budgets: tuple[int, ...] = (1, 3)
    """The budgets to try. A rule that refuses M > 1 sets `(1,)`."""

    @abstractmethod
    def make_scheduler(self) -> Scheduler:
        """A new scheduler, not yet started, that is the same at every call."""

    def test_follows_the_protocol(self) -> None:
        scheduler = self.make_scheduler()
        assert isinstance(scheduler, Scheduler)
        assert isinstance(scheduler.bounded, bool)

    def test_fills_the_budget_in_a_pool_of_any_size(self) -> None:
        for experts in (1, 2, 3, 7, 70):
            for game in self._games(experts):
                game.play(40)

    def test_intervals_open_wide_and_stay_in_order(self) -> None:
        for game in self._games():
            for index in game.active:
                lcb, mean, ucb = game.scheduler.interval(index)
                assert (lcb, math.isnan(mean), ucb) == (-math.inf, True, math.inf)
            for index in {index for plan in game.play(60) for index in plan.train}:
                lcb, mean, ucb = game.scheduler.interval(index)
                assert lcb <= mean <= ucb
                assert 0 < game.scheduler.regret_delta(index) < 1

    def test_asking_changes_nothing(self) -> None:
        for asked, unasked in zip(self._games(), self._games(), strict=True):
            for _ in range(30):
                assert asked.plan() == asked.plan()
                asked.scheduler.ranking()
                asked.scheduler.interval(0)
                asked.scheduler.state_dict()
                assert asked.play(1) == unasked.play(1)
            assert same(asked.scheduler.state_dict(), unasked.scheduler.state_dict())

    def test_keeps_to_its_own_randomness(self) -> None:
        def global_states() -> list[Any]:
            return [random.getstate(), str(np.random.get_state()), torch.get_rng_state()]

        before = global_states()
        one, other = ([game.play(60) for game in self._games()] for _ in range(2))
        assert one == other
        assert same(before, global_states()), "it drew from a global generator"

    def test_the_pool_may_change_at_any_time(self) -> None:
        chance = random.Random(0)
        for game in self._games():
            game.retire(0)
            game.add()
            for _ in range(60):
                if chance.random() < 0.5 or len(game.active) == 1:
                    game.add()
                else:
                    train, advisor = game.plan()
                    game.retire(chance.choice([advisor, train[0], min(game.active)]))
                game.play(chance.choice([0, 1, 9]))

    def test_experts_may_sit_a_batch_out(self) -> None:
        for game in self._games():
            for round_ in range(60):
                present = game.plan().train[: round_ % (game.budget + 1)]
                game.scheduler.observe({i: Feedback(8, _noisy(i, round_)) for i in present}, 0.3)
            self._play_strictly(game, 20, _noisy)

    def test_goes_on_after_losing_every_expert(self) -> None:
        for game in self._games():
            game.play(20)
            for index in sorted(game.active):
                game.retire(index)
            game.add()
            game.play(5)
            game.add()
            game.play(5)

    def test_finds_a_clear_winner(self) -> None:
        for game in self._games(4):
            game.play(400, lambda index, _: 0.05 if index == 2 else 0.95, examples=32)
            assert game.scheduler.ranking()[0] == 2

    def test_resumes_from_a_saved_state(self) -> None:
        for rounds in (0, 3, 70):
            for original, restored in zip(self._games(), self._games(2), strict=True):
                original.play(rounds)
                original.add()
                original.retire(1)
                original.play(rounds)
                state = original.scheduler.state_dict()
                file = io.BytesIO()
                torch.save(state, file)
                file.seek(0)
                loaded = torch.load(file, weights_only=True)
                untouched = copy.deepcopy(loaded)
                restored.scheduler.load_state_dict(loaded)
                restored.active, restored.rounds = original.active, original.rounds
                assert original.play(50) == restored.play(50)
                assert same(original.scheduler.state_dict(), restored.scheduler.state_dict())
                assert same(state, untouched), "playing wrote into the state that was saved"
                assert same(loaded, untouched), "playing wrote into the state that was loaded"

    def test_takes_constant_and_extreme_scores(self) -> None:
        cases: list[Scores] = [
            lambda index, round_: 0.0,
            lambda index, round_: 1.0,
            lambda index, round_: 1e-300 * index,
            lambda index, round_: float((index + round_) % 2),
        ]
        for scores, examples in itertools.product(cases, (1, 10**6)):
            for game in self._games():
                self._play_strictly(game, 80, scores, examples)

    def test_a_long_run_neither_overflows_nor_grows(self) -> None:
        def lopsided(index: int, round_: int) -> float:
            return float(index != (0 if round_ < 1200 else 4))

        for game in self._games():
            sizes = []
            for rounds in (700, 1400):
                self._play_strictly(game, rounds, lopsided)
                sizes.append(_size(game.scheduler.state_dict()))
            assert sizes[1] <= 1.5 * sizes[0], f"the state grew from {sizes[0]} to {sizes[1]}"

    def test_runs_in_a_selector(self) -> None:
        def expert() -> TorchExpert:
            model = nn.Linear(3, 3)
            return TorchExpert(model, torch.optim.SGD(model.parameters(), 0.1))

        budget, x = self.budgets[-1], torch.eye(3)
        pool = {f"e{index}": expert() for index in range(budget + 2)}
        selector = Selector(pool, budget, scheduler=self.make_scheduler())
        for round_ in range(12):
            result = selector.update(x, x.argmax(1), served=selector.predict(x))
            assert len(result.trained) == budget
            if round_ == 5:
                selector.remove(result.advisor)
                selector.add("late", expert())
                selector.load_state_dict(selector.state_dict())
        assert [row.status for row in selector.leaderboard()] == ["active"] * len(pool)
        assert selector.best_model()(x).shape == (3, 3)

    def _games(self, experts: int = 5) -> list[_Game]:
        return [_Game(self.make_scheduler(), experts, budget) for budget in self.budgets]

    @staticmethod
    def _play_strictly(game: _Game, rounds: int, scores: Scores, examples: int = 8) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # NumPy's overflows and NaNs.
            trained = {
                index for plan in game.play(rounds, scores, examples) for index in plan.train
            }
        assert all(math.isfinite(game.scheduler.interval(index).mean) for index in trained)
