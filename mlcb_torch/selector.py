"""One round: choose, advise, learn, record."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from mlcb_torch._common.checks import whole_number
from mlcb_torch._round.batch import RoundData, check_tensors
from mlcb_torch._round.blame import Trial, clear_batch_or_raise
from mlcb_torch._round.pool import Fault, Pool
from mlcb_torch._round.scoring import ScoreError, Scorer
from mlcb_torch._round.standings import Standings
from mlcb_torch.blend import Blend
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts import Expert
from mlcb_torch.results import RoundResult, Row
from mlcb_torch.schedulers import MLCB, Scheduler
from mlcb_torch.scores import Score, zero_one

STATE_FORMAT = 3


class Selector:
    """Serves a prediction at every round while training `budget` of the experts on each batch.

    `predict` may be called from any thread at any time. The other methods take turns.

    Args:
        experts: The pool, by name.
        budget: The paper's M: how many experts step in a round.
        scheduler: Decides who trains and who advises. `MLCB()` unless given.
        score: `score(outputs, y)` gives one value in [0, 1] per example, the measure that all
            experts are compared by. 0-1 error unless given.
        blend: Serve a mix of the leading experts instead of the advisor alone.
        fast: Use one backward pass and lean optimizer steps. The results are the same.
    """

    def __init__(
        self,
        experts: Mapping[str, Expert],
        budget: int,
        *,
        scheduler: Scheduler | None = None,
        score: Score | None = None,
        blend: Blend | None = None,
        fast: bool = True,
    ) -> None:
        if not isinstance(experts, Mapping):
            raise TypeError(f"experts must be a dict of name to expert, got {type(experts)}.")
        if not experts:
            raise ValueError("experts is empty. Give at least one.")
        scheduler = MLCB() if scheduler is None else scheduler
        if isinstance(scheduler, type) or not isinstance(scheduler, Scheduler):
            raise TypeError(f"scheduler must be an instance such as MLCB(), got {scheduler!r}.")
        if not isinstance(blend, Blend | None):
            raise TypeError(f"blend must be an instance of Blend, got {blend!r}.")
        self._budget = whole_number("budget", budget)
        self._scorer = Scorer(zero_one if score is None else score, scheduler.bounded, fast)
        self._pool = self._new_pool(self._scorer, fast)
        for name, expert in experts.items():
            self._pool.add(_checked_name(name), expert)
        self._standings = Standings([str(name) for name in experts], self._budget, scheduler)
        self._blend = blend
        self._rounds = 0
        self._observers: list[Callable[[RoundResult], object]] = []
        self._known_good: RoundData | None = None
        # `_turn` is held for a whole update. `_standings_lock` is held only while they are read
        # or written, so that `predict` never waits for a training step.
        self._turn, self._standings_lock = threading.RLock(), threading.RLock()
        self._unsettled: dict[str, str] = {}
        """Failures that `predict` found. They wait until no round is under way."""

    @property
    def budget(self) -> int:
        return self._budget

    @property
    def rounds(self) -> int:
        """How many updates there have been."""
        return self._rounds

    def predict(self, x: Any) -> Any:
        """The advisor's safe advice. If the advisor fails, the next best answers."""
        check_tensors("x", x)
        return self._serve(self._advise(x))

    def update(
        self, x: Any, y: Any, served: Any = None, *, score_on: tuple[Any, Any] | None = None
    ) -> RoundResult:
        """Play one round: min(M, K) experts are scored on the batch, then take one step each.

        Args:
            x: A tensor, or a tuple or dict of tensors.
            y: The targets.
            served: The prediction that was given for the scored batch, however long ago. Without
                it the present advice is scored.
            score_on: Another `(x, y)`, which is never trained on, to score the experts' advice by.
                Use it when `x` has been seen before.

        Raises:
            ValueError: The batch is bad. Nothing has changed.
            AllExpertsFailedError: No expert is left.
        """
        if torch.is_inference_mode_enabled():
            raise RuntimeError("update cannot train inside torch.inference_mode(). Move it out.")
        data = RoundData(x, y, score_on)
        data.check()
        with self._taking_turn():
            advisor, served_scores, loss, teach_blend = self._score_served(data, served)
            trained, feedback = self._play(data)
            regrets = self._pool.learn({n: self._standings.regret_request(n) for n in trained})
            self._record(feedback, regrets, loss.mean)
            if teach_blend is not None:
                teach_blend()
            if self._known_good is None:
                self._known_good = data.copy()
            self._scorer.watch_saturation(served_scores)
            result = RoundResult(self._rounds, trained, advisor, loss.mean, loss.examples)
            for observer in tuple(self._observers):
                observer(result)
            return result

    def leaderboard(self) -> list[Row]:
        """Every expert, best first; those that failed come last."""
        with self._taking_turn():
            return self._standings.leaderboard()

    def row(self, name: str) -> Row:
        """One expert's row of the leaderboard."""
        with self._taking_turn():
            return self._standings.row(name)

    def best_model(self) -> nn.Module:
        """A stand-alone module in eval mode with the best expert's averaged weights."""
        with self._taking_turn():
            self._standings.plan()  # Raises if nobody is left.
            return self._pool.export(self._standings.ranking()[0])

    def add(self, name: str, expert: Expert) -> None:
        """Admit an expert. It starts untried."""
        with self._taking_turn(), self._standings_lock:
            if _checked_name(name) in self._standings:
                raise ValueError(f"There is already an expert {name!r}. Choose another name.")
            self._pool.add(name, expert)
            self._standings.add(str(name))

    def remove(self, name: str) -> None:
        """Let go of an expert. Its name may be used again."""
        with self._taking_turn(), self._standings_lock:
            self._standings.remove(name)
            self._pool.remove(name)
            if self._blend is not None:
                self._blend.forget(name)

    def subscribe(self, observer: Callable[[RoundResult], object]) -> Callable[[], None]:
        """Call `observer` after each round, until the function that is returned is called."""
        self._observers.append(observer)

        def unsubscribe() -> None:
            if observer in self._observers:
                self._observers.remove(observer)

        return unsubscribe

    def state_dict(self) -> dict[str, Any]:
        """A copy of all state, fit for `torch.save` and `torch.load(weights_only=True)`."""
        with self._taking_turn():
            return {
                "format": STATE_FORMAT,
                "rounds": self._rounds,
                "budget": self._budget,
                "roster": self._standings.state_dict(),
                "blend": None if self._blend is None else self._blend.state_dict(),
                "experts": self._pool.state_dict(),
            }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from a state saved by a selector built like this one, or change nothing."""
        if not isinstance(state, Mapping) or not {"format", "roster", "experts"} <= state.keys():
            raise ValueError("This is not a selector's state. Pass what state_dict() returned.")
        if state["format"] > STATE_FORMAT:
            raise ValueError(
                f"The state has format {state['format']}, but this version reads up to "
                f"{STATE_FORMAT}. Upgrade mlcb_torch."
            )
        if state["budget"] != self._budget:
            raise ValueError(
                f"The state was saved with budget {state['budget']}, but this selector has "
                f"{self._budget}. Build it with the same budget."
            )
        with self._taking_turn(), self._standings_lock:
            before = self.state_dict()
            try:
                self._load(state)
            except Exception:
                self._load(before)
                raise

    def _new_pool(self, scorer: Scorer, fast: bool) -> Pool:
        return Pool(scorer, fast)

    def _load(self, state: Mapping[str, Any]) -> None:
        self._standings.load_state_dict(state["roster"])
        self._pool.load_state_dict(state["experts"])
        if self._blend is not None:
            self._blend.load_state_dict(state["blend"] or {})
        self._rounds = state["rounds"]

    @contextmanager
    def _taking_turn(self) -> Iterator[None]:
        with self._turn:
            self._settle()
            yield

    def _settle(self) -> None:
        with self._standings_lock:
            for name, reason in self._unsettled.items():
                self._standings.fail(name, reason)
            self._unsettled.clear()

    def _advise(self, x: Any) -> dict[str, Any]:
        """The advice of those who serve, the advisor's first."""
        wanted = 1 if self._blend is None else self._blend.size
        advice: dict[str, Any] = {}
        while not advice:
            for name in self._advisors(wanted):
                outputs = self._pool.advise(name, x)
                if not isinstance(outputs, Fault):
                    advice[name] = outputs
                    continue
                self._blame(name, outputs, RoundData(x, None), self._can_advise)
                with self._standings_lock:
                    if self._standings.is_active(name):
                        self._unsettled[name] = outputs.reason
        return advice

    def _advisors(self, count: int) -> list[str]:
        with self._standings_lock:
            names = self._standings.advisors(count)
            if not self._unsettled:
                return names
            names = list(dict.fromkeys(names + self._standings.ranking()))
            if names := [name for name in names if name not in self._unsettled]:
                return names[:count]
        with self._taking_turn():
            return self._standings.advisors(count)

    def _serve(self, advice: Mapping[str, Any]) -> Any:
        return next(iter(advice.values())) if self._blend is None else self._blend.mix(advice)

    def _score_served(
        self, data: RoundData, served: Any
    ) -> tuple[str, np.ndarray, Feedback, Callable[[], None] | None]:
        """The advisor, the scores of what was served, their summary, and the blend's lesson."""
        x, y = data.scored
        while True:
            advice = self._advise(x) if served is None or self._blend is not None else {}
            self._settle()
            advisor = next(iter(advice)) if advice else self._standings.plan()[1]
            try:
                outputs = self._serve(advice) if served is None else served
                scores, loss = self._scorer.measure(outputs, y)
                lesson = None if self._blend is None else self._blend.prepare_step(advice, y)
                return advisor, scores, loss, lesson
            except ScoreError:
                raise
            except Exception as error:
                if served is not None or self._blend is not None:
                    raise ValueError(f"What was served cannot be scored: {error}") from error
                self._fail_or_raise(advisor, Fault.of(error), data, self._can_be_scored)

    def _play(self, data: RoundData) -> tuple[tuple[str, ...], dict[str, Feedback]]:
        """Score the planned experts, without a step yet. One that fails gives its slot away."""
        feedback: dict[str, Feedback] = {}
        planned: tuple[str, ...] = ()
        try:
            while True:
                planned, _ = self._standings.plan()
                outcomes = self._pool.play(planned, data)
                feedback = {n: got for n, got in outcomes.items() if isinstance(got, Feedback)}
                if len(feedback) == len(planned):
                    if unsized := self._standings.unsized(planned):
                        self._standings.tell_sizes(self._pool.sizes(unsized, data.x))
                    return planned, feedback
                self._pool.rewind(planned)
                for name, outcome in outcomes.items():
                    if isinstance(outcome, Fault):
                        self._fail_or_raise(name, outcome, data, self._can_play)
        except BaseException:
            self._pool.rewind(planned)
            raise

    def _record(
        self,
        feedback: dict[str, Feedback],
        regrets: Mapping[str, float | Fault | None],
        served: float,
    ) -> None:
        for name, regret in regrets.items():
            if isinstance(regret, float):
                feedback[name] = feedback[name]._replace(regret=regret)
        with self._standings_lock:
            self._standings.record(feedback, served)
            self._rounds += 1
            for name, outcome in regrets.items():
                if isinstance(outcome, Fault):
                    self._standings.fail(name, outcome.reason)

    def _blame(self, name: str, fault: Fault, data: RoundData, copes: Trial) -> None:
        with self._standings_lock:
            witnesses = self._standings.ranking()
        clear_batch_or_raise(name, fault, data, self._known_good, witnesses, copes)

    def _fail_or_raise(self, name: str, fault: Fault, data: RoundData, copes: Trial) -> None:
        self._blame(name, fault, data, copes)
        with self._standings_lock:
            self._standings.fail(name, fault.reason)

    def _can_advise(self, name: str, data: RoundData) -> bool:
        return not isinstance(self._pool.advise(name, data.x), Fault)

    def _can_be_scored(self, name: str, data: RoundData) -> bool:
        x, y = data.scored
        if isinstance(advice := self._pool.advise(name, x), Fault):
            return False
        try:
            self._scorer.measure(advice, y)
        except Exception:
            return False
        return True

    def _can_play(self, name: str, data: RoundData) -> bool:
        try:
            return isinstance(self._pool.play([name], data)[name], Feedback)
        finally:
            self._pool.rewind([name])


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"An expert's name must be a string that is not blank, got {name!r}.")
    return str(name)
