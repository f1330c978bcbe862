"""One round: choose, advise, learn, record."""

import dataclasses
import logging
import math
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.checks import whole_number
from mlcb_torch._round import saving
from mlcb_torch._round.advice_check import AdviceCheck
from mlcb_torch._round.backbone import Backbone, WithBackbone
from mlcb_torch._round.batch import RoundData, as_tensors
from mlcb_torch._round.faults import Fault
from mlcb_torch._round.pool import Pool, Scored
from mlcb_torch._round.residence import Residence
from mlcb_torch._round.saving import STATE_FORMAT, SelectorState
from mlcb_torch._round.scoring import Scorer
from mlcb_torch._round.standings import Standings
from mlcb_torch._round.supervisor import Served, Supervisor
from mlcb_torch._round.watches import ServedWatch
from mlcb_torch._storage.archive import Archive
from mlcb_torch.blend import Blend
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts import Expert
from mlcb_torch.results import Evaluation, RoundResult, Row
from mlcb_torch.schedulers import MLCB, Scheduler
from mlcb_torch.scores import Score

log = logging.getLogger("mlcb_torch")

_SPARE_PLACES = 2
"""With parking, how many experts stay at hand besides those that train."""


class Selector:
    """Serves a prediction at every round while training `budget` of the experts on each batch.

    `predict` may be called from any thread at any time. The other methods take turns.

    Args:
        experts: The pool, by name. A value is an expert, or a function of no arguments that builds
            one when it is first needed.
        budget: The paper's M: how many experts step in a round.
        scheduler: Decides who trains and who advises. `MLCB()` unless given.
        score: `score(outputs, y)` gives one value per example, the measure that all experts are
            compared by. Unless given it is 0-1 error, or `scores.hamming` for multi-label targets.
        blend: Serve a mix of the leading experts instead of the advisor alone.
        fast: Use one backward pass and lean optimizer steps. The results are the same.
        backbone: A frozen module, which is put in eval mode and run once for each batch. The
            experts get its output as their `x`.
        park: Where idle experts wait: None (where they are), `"cpu"`, or a folder as a `Path`.
        advise_every: An `update` without `served` scores the advisor's advice, which costs a
            forward pass. If you only want the winner, let it do so once in this many rounds.
    """

    def __init__(
        self,
        experts: Mapping[str, Expert | Callable[[], Expert]],
        budget: int,
        *,
        scheduler: Scheduler | None = None,
        score: Score | None = None,
        blend: Blend | None = None,
        fast: bool = True,
        backbone: nn.Module | None = None,
        park: str | os.PathLike[str] | None = None,
        advise_every: int = 1,
        maximize: bool | None = None,
        champion: str | None = None,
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
        self._advise_every = whole_number("advise_every", advise_every)
        self._blend = blend
        self._backbone = None if backbone is None else Backbone(backbone)
        maximize = bool(getattr(score, "higher_is_better", False) if maximize is None else maximize)
        self._champion = champion
        self._scorer = Scorer(score, _score_limits(scheduler), fast, maximize)
        kept = self._budget + _SPARE_PLACES
        self._residence = Residence(
            park,
            kept if blend is None else kept + blend.size - 1,
            fast,
            reserved=() if backbone is None else list(backbone.parameters()),
        )
        self._pool = self._new_pool(self._scorer, self._residence)
        for name, expert in experts.items():
            self._pool.add(_checked_name(name), expert)
        names = [str(name) for name in experts]
        self._standings = Standings(names, self._budget, scheduler, None if park is None else kept)
        self._supervisor = Supervisor(self._pool, self._standings, self._scorer, blend)
        self._advice_check = AdviceCheck()
        self._watch = ServedWatch(self._scorer)
        self._rounds = 0
        self._observers: list[Callable[[RoundResult], object]] = []
        self._archive: Archive | None = None
        self._turn = threading.RLock()

    @property
    def budget(self) -> int:
        return self._budget

    @property
    def rounds(self) -> int:
        """How many updates there have been."""
        return self._rounds

    @property
    def score(self) -> Score:
        """The score that experts are compared by. The default is settled by the first batch."""
        return self._scorer.whole_score

    @property
    def best_name(self) -> str:
        """The expert whose model `best_model` gives."""
        with self._taking_turn():
            self._standings.plan()  # Raises if nobody is left.
            return self._standings.ranking()[0]

    @property
    def maximize(self) -> bool:
        """Whether the score is a reward. Rows and results then show its negative."""
        return self._scorer.maximize

    @property
    def champion(self) -> str | None:
        """The expert that serves until another is shown to be better."""
        return self._champion

    @property
    def best_params(self) -> dict[str, Any]:
        """The settings of `best_name`."""
        with self._taking_turn():
            return self.row(self.best_name).params

    def rivals(self) -> list[str] | None:
        """The experts that could still win. None if the scheduler cannot tell."""
        with self._taking_turn():
            return self._standings.rivals()

    def expect_end(self, rounds_left: float | None, *, charge_time: bool = False) -> None:
        """Say how many rounds are left, so that the scheduler explores early and commits late."""
        with self._taking_turn():
            self._standings.expect_end(rounds_left)

    def evaluate(self, name: str, x: Any, y: Any = None) -> Evaluation:
        """Score one expert's advice on a batch. Nothing changes."""
        data = self._through_backbone(RoundData(x, y))
        with self._taking_turn():
            (outputs,) = self._pool.advise([name], data, data.x)
            if isinstance(outputs, Fault):
                raise ValueError(f"The expert {name!r} failed on this batch: {outputs.reason}")
            feedback = self._scorer.submit(outputs, data, data.y)().feedback
            return Evaluation(feedback.mean, feedback.examples, outputs)

    def predict(self, x: Any) -> Any:
        """The advisor's safe advice. If the advisor fails, the next best answers."""
        return self.answer(x)[0]

    def answer(self, x: Any) -> tuple[Any, str]:
        """`predict`, with the name of the expert that answered."""
        data = self._through_backbone(RoundData(x))
        if not self._residence.parks:
            return self._supervisor.predict(data)
        with self._turn:  # Fetching an advisor must not send away an expert that is training.
            return self._supervisor.predict(data)

    def update(
        self,
        x: Any = None,
        y: Any = None,
        served: Any = None,
        *,
        score_on: tuple[Any, Any] | None = None,
        served_by: str | None = None,
    ) -> RoundResult:
        """Play one round: min(M, K) experts are scored on the batch, then take one step each.

        Args:
            x: A tensor or NumPy array, or any nest of them: a tuple, a dict, a dataclass or a
                tokenizer's output.
            y: The targets.
            served: The prediction that was given for the scored batch, however long ago. Without
                it the present advice is scored.
            score_on: Another `(x, y)`, which is never trained on, to score the experts' advice by.
                Use it when `x` has been seen before.

        Raises:
            ValueError: The batch is bad, or the score does not suit it. Nothing has changed.
            AllExpertsFailedError: No expert is left.
        """
        if torch.is_inference_mode_enabled():
            raise RuntimeError("update cannot train inside torch.inference_mode(). Move it out.")
        if y is None:
            raise ValueError("y must be a tensor of targets, got None.")
        data = self._through_backbone(RoundData(x, y, score_on))
        with self._turn:
            self._supervisor.settle()
            advice, scored = self._supervisor.score(
                data,
                as_tensors(served),
                advise=self._rounds % self._advise_every == 0,
                count_classes=self._watch.wants_classes(self._rounds),
                audited=self._advice_check.due,
            )
            advisor, loss = self._what_was_served(advice, scored)
            steps = self._supervisor.learn(scored)
            feedback = self._feedback(scored, steps, advice, data)
            if advice is not None and advice.is_present_advice and advisor in feedback:
                self._standings.tell_advice(advisor, feedback[advisor], loss.mean)
            self._standings.record(feedback, loss.mean, self._supervisor.step_failures(steps))
            self._rounds += 1
            if advice is not None:
                self._watch.observe(self._rounds, advisor, advice.measurement)
                if advice.teach_blend is not None:
                    advice.teach_blend()
            self._supervisor.end_round(list(feedback), data)
            result = RoundResult(
                self._rounds, tuple(feedback), served_by or advisor, loss.mean, loss.examples
            )
            for observer in tuple(self._observers):
                observer(result)
            return result

    def leaderboard(self) -> list[Row]:
        """Every expert, best first; those that failed come last."""
        with self._taking_turn():
            return [self.row(row.name) for row in self._standings.leaderboard()]

    def row(self, name: str) -> Row:
        """One expert's row of the leaderboard."""
        with self._taking_turn():
            row = self._standings.row(name)
            params = self._residence.params(name) if name in self._residence else {}
            return dataclasses.replace(row, params=params)

    def best_model(self, name: str | None = None) -> nn.Module:
        """A stand-alone module in eval mode with the best expert's averaged weights.

        With a backbone, it takes raw input, and has the two parts as `.backbone` and `.head`.
        """
        with self._taking_turn():
            model = self._pool.export(self.best_name if name is None else self.row(name).name)
        return (
            model if self._backbone is None else WithBackbone(self._backbone.module, model).eval()
        )

    def add(self, name: str, expert: Expert | Callable[[], Expert]) -> None:
        """Admit an expert, or a function that builds one. It starts untried."""
        with self._taking_turn():
            if _checked_name(name) in self._standings:
                raise ValueError(f"There is already an expert {name!r}. Choose another name.")
            self._pool.add(str(name), expert)
            self._standings.add(str(name))
            self._supervisor.invalidate()

    def remove(self, name: str) -> None:
        """Let go of an expert. Its name may be used again."""
        with self._taking_turn():
            self._standings.remove(name)
            self._pool.remove(name)
            self._advice_check.forget(name)
            if self._blend is not None:
                self._blend.forget(name)
            self._supervisor.invalidate()

    def subscribe(self, observer: Callable[[RoundResult], object]) -> Callable[[], None]:
        """Call `observer` after each round, until the function that is returned is called."""
        self._observers.append(observer)

        def unsubscribe() -> None:
            if observer in self._observers:
                self._observers.remove(observer)

        return unsubscribe

    def state_dict(self, *, lazy: bool = False) -> dict[str, Any]:
        """All state, fit for `torch.save` and `torch.load(weights_only=True)`.

        It is a copy, but for frozen weights, which stand once however many experts share them.

        Args:
            lazy: Make `"experts"` a mapping that copies an expert only when it is looked up. It
                is for writing the experts out one at a time, before the next update.
        """
        with self._taking_turn():
            experts = saving.ExpertStates(self._residence, self._turn)
            return dict(
                SelectorState(
                    format=STATE_FORMAT,
                    rounds=self._rounds,
                    budget=self._budget,
                    roster=self._standings.state_dict(),
                    blend=None if self._blend is None else self._blend.state_dict(),
                    experts=experts if lazy else saving.all_states(experts),
                    build_seeds=dict(self._residence.seeds),
                    advice_gaps=self._advice_check.state_dict(),
                    score=self._scorer.state_dict(),
                    backbone=None if self._backbone is None else self._backbone.state_dict(),
                )
            )

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from a state saved by a selector built like this one, or change nothing."""
        read = saving.read_state(state, self._budget, self._backbone is not None)
        with self._taking_turn():
            before = saving.read_state(
                self.state_dict(lazy=True), self._budget, bool(self._backbone)
            )
            try:
                self._load_all_but_experts(read)
                if self._backbone is not None:
                    self._backbone.check_fits(read["backbone"])
                self._pool.load(read["experts"])
            except BaseException:
                self._load_all_but_experts(before)
                raise
            finally:
                self._supervisor.invalidate()
            if self._backbone is not None:
                self._backbone.load_state_dict(read["backbone"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state, one expert at a time. A failure leaves the last file whole.

        Large experts go into the folder `PATH.parts`. Saving to the same path again rewrites only
        those that this selector has changed since.
        """
        with self._taking_turn():
            self._archive_at(path).write(self.state_dict(lazy=True))

    def load(self, path: str | os.PathLike[str]) -> None:
        """`load_state_dict` from a file of `save`, one expert at a time. Nothing in it is run."""
        with self._taking_turn():
            archive = self._archive_at(path)
            self.load_state_dict(archive.read())
            archive.mark_loaded(self.state_dict(lazy=True))

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no observers: they belong to whoever subscribed them."""
        with self._taking_turn():
            self._residence.prepare_for_copy()
            return vars(self) | {"_turn": None, "_observers": [], "_archive": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _turn=threading.RLock())

    def _new_pool(self, scorer: Scorer, residence: Residence) -> Pool:
        return Pool(scorer, residence)

    def _archive_at(self, path: str | os.PathLike[str]) -> Archive:
        file = Path(path).absolute()
        if self._archive is None or self._archive.path != file:
            self._archive = Archive(file, at=("experts",))
        return self._archive

    def _through_backbone(self, data: RoundData) -> RoundData:
        return data if self._backbone is None else self._backbone.through(data)

    @contextmanager
    def _taking_turn(self) -> Iterator[None]:
        with self._turn:
            self._supervisor.settle()
            yield

    def _what_was_served(
        self, advice: Served | None, scored: Mapping[str, Scored]
    ) -> tuple[str, Feedback]:
        """Where no advice was scored, the best-ranked of those who train stands in."""
        if advice is not None:
            return advice.advisor, advice.measurement.feedback
        if not scored:
            raise self._standings.nobody_coped()
        best = scored[min(scored, key=lambda name: self._standings.row(name).ucb)]
        return self._standings.plan()[1], best.held_out or best.own

    def _feedback(
        self,
        scored: Mapping[str, Scored],
        steps: Mapping[str, float | Fault | None],
        served: Served | None,
        data: RoundData,
    ) -> dict[str, Feedback]:
        """What the scheduler is told of those who stepped. Poor advice is repaired on the way."""
        feedback = {}
        for name, (own, advice, held_out, repairable) in scored.items():
            step = steps[name]
            if isinstance(step, Fault) and step.kind != "diverged":
                continue
            if repairable and not isinstance(step, Fault):
                if served is not None and served.is_present_advice and served.advisor == name:
                    advice = served.measurement.feedback
                own = self._advice_check.ranked(
                    name, own, advice, lambda n: self._pool.repair(n, data)
                )
            ranked = held_out or own
            feedback[name] = ranked._replace(regret=step) if isinstance(step, float) else ranked
        return feedback

    def _load_all_but_experts(self, state: SelectorState) -> None:
        self._standings.load_state_dict(state["roster"])
        if self._blend is not None:
            self._blend.load_state_dict(state["blend"] or {})
        self._residence.seeds.update(state["build_seeds"])
        self._advice_check.load_state_dict(state["advice_gaps"])
        self._scorer.load_state_dict(state["score"])
        self._rounds = state["rounds"]


def _score_limits(scheduler: Scheduler) -> tuple[float, float]:
    if scheduler.bounded:
        return 0.0, 1.0
    return 0.0 if getattr(scheduler, "non_negative", False) else -math.inf, math.inf


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"An expert's name must be a string that is not blank, got {name!r}.")
    return str(name)
