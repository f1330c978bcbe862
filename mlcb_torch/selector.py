"""The library's front door. `_round/round.py` has the round itself."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.locks import Lock
from mlcb_torch._pool.local import LocalPool
from mlcb_torch._pool.parked import ParkedPool
from mlcb_torch._pool.protocol import Pool
from mlcb_torch._pool.states import all_states
from mlcb_torch._round.backbone import Backbone, WithBackbone
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.evaluation import evaluate
from mlcb_torch._round.race import Race
from mlcb_torch._round.round import play_round
from mlcb_torch._round.scoring import Scorer
from mlcb_torch._round.state import load_state, take_state
from mlcb_torch._storage.archive import Archive
from mlcb_torch.blend import Blend
from mlcb_torch.experts import Expert
from mlcb_torch.results import Evaluation, RoundResult, Row
from mlcb_torch.schedulers import MLCB, Scheduler
from mlcb_torch.scores import Score
from mlcb_torch.search.protocol import Search

_SPARE_PLACES = 2
"""With parking, how many experts stay at hand besides those that train."""


class Selector:
    """Serves a prediction at every round while training `budget` of the experts on each batch.

    `predict` and `answer` may be called from any thread at any time. The other methods take turns.

    Args:
        experts: The pool, by name, or a `Space` to draw it from. A value is an expert, or a
            function of no arguments that builds one when it is first needed.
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
        maximize: The score is a reward. Unless given, the score's `higher_is_better` decides. Rows
            and results show its negative, so that lower is better everywhere.
        champion: This expert serves until a sequential test shows another to be better, which is
            the champion from then on.
    """

    def __init__(
        self,
        experts: Mapping[str, Expert | Callable[[], Expert]] | Search,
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
        scheduler = MLCB() if scheduler is None else scheduler
        _check_parts(experts, scheduler, blend, maximize, champion)
        budget = whole_number("budget", budget)
        trunk = None if backbone is None else Backbone(backbone)
        reserved = [] if backbone is None else list(backbone.parameters())
        kept = budget + _SPARE_PLACES + (0 if blend is None else blend.size - 1)
        pool = LocalPool(fast, reserved) if park is None else ParkedPool(park, kept, fast, reserved)
        self._race = Race(
            experts,
            budget,
            scheduler,
            Scorer(score, _score_limits(scheduler), fast, maximize),
            self._whole_pool(pool),
            blend=blend,
            backbone=trunk,
            advise_every=whole_number("advise_every", advise_every),
            champion=champion,
        )
        self._archive: Archive | None = None
        self._turn = Lock()

    @property
    def budget(self) -> int:
        return self._race.budget

    @property
    def rounds(self) -> int:
        """How many updates there have been."""
        return self._race.rounds

    @property
    def score(self) -> Score:
        """The score that experts are compared by. The default is settled by the first batch."""
        return self._race.scorer.whole_score

    @property
    def maximize(self) -> bool:
        """Whether the score is a reward. Rows and results then show its negative."""
        return self._race.scorer.maximize

    @property
    def champion(self) -> str | None:
        """The expert that serves until another is shown to be better."""
        return self._race.champion

    @property
    def search(self) -> Any:
        """The `Space` that the experts are drawn from, or None."""
        return self._race.search

    @property
    def best_name(self) -> str:
        """The expert whose model `best_model` gives: the leader, or the champion."""
        with self._taking_turn() as race:
            race.roster.plan()  # Raises if nobody is left.
            return race.roster.ranking()[0]

    @property
    def best_params(self) -> dict[str, Any]:
        """The settings of `best_name`."""
        with self._taking_turn():
            return self.row(self.best_name).params

    def predict(self, x: Any) -> Any:
        """The advisor's safe advice. If the advisor fails, the next best answers."""
        return self.answer(x)[0]

    def answer(self, x: Any) -> tuple[Any, str]:
        """`predict`, with the name of the expert that answered."""
        return self._race.serving.answer(self._batch(x))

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
            x: A tensor or NumPy array, or any nest of them: a tuple, a list, a dict, a dataclass or
                a tokenizer's output. None if the experts' steps find their own data.
            y: The targets, likewise. None if the experts' steps need none.
            served: The prediction that was given for the scored batch, however long ago. Without
                it the present advice is scored.
            score_on: Another `(x, y)`, which is never trained on, to score the experts' advice by.
                Use it when `x` has been seen before.
            served_by: The expert that gave `served`, as `answer` named it. The result credits it,
                even if it has left the pool.

        Raises:
            ValueError: The batch is bad, or the score does not suit it. Nothing has changed.
            AllExpertsFailedError: No expert is left.
        """
        if torch.is_inference_mode_enabled():
            raise RuntimeError("update cannot train inside torch.inference_mode(). Move it out.")
        if served_by is not None and served is None:
            raise ValueError("served_by names who gave `served`, so pass that too.")
        batch = self._batch(x, y, score_on)
        with self._turn:
            return play_round(self._race, batch, served, served_by)

    def evaluate(self, name: str, x: Any, y: Any = None) -> Evaluation:
        """Score one expert's advice on a batch, without training it.

        If only its own step can score it, as when `y` is None, that is run without learning.

        Raises:
            ValueError: The batch is bad, or the expert fails on it.
        """
        batch = self._batch(x, y)
        with self._taking_turn() as race:
            return evaluate(race, name, batch)

    def leaderboard(self) -> list[Row]:
        """Every expert, best first. A champion stands first, and those that failed last."""
        with self._taking_turn() as race:
            return race.leaderboard()

    def row(self, name: str) -> Row:
        """One expert's row of the leaderboard."""
        with self._taking_turn() as race:
            return race.row(name)

    def rivals(self) -> list[str] | None:
        """The experts that could still beat `best_name`. None if the scheduler cannot tell."""
        with self._taking_turn() as race:
            return race.roster.rivals()

    def best_model(self, name: str | None = None) -> nn.Module:
        """A stand-alone module in eval mode with the best expert's averaged weights.

        With a backbone, it takes raw input, and has the two parts as `.backbone` and `.head`.
        """
        with self._taking_turn() as race:
            model = race.pool.export(self.best_name if name is None else race.row(name).name)
        return model if race.backbone is None else WithBackbone(race.backbone.module, model).eval()

    def add(self, name: str, expert: Expert | Callable[[], Expert]) -> None:
        """Admit an expert, or a function that builds one. It starts untried."""
        with self._taking_turn() as race:
            race.add(name, expert)

    def remove(self, name: str) -> None:
        """Let go of an expert. Its name may be used again."""
        with self._taking_turn() as race:
            race.remove(name)

    def expect_end(
        self, rounds_left: float | None, *, charge_time: bool = False, serves: bool = True
    ) -> None:
        """Say how many rounds are left, so that the scheduler explores early and commits late.

        Each call replaces the last, and `expect_end(None)` takes it all back.

        Args:
            charge_time: The end is set by the clock, so time the updates and let slow experts pay.
            serves: False if nobody needs predictions meanwhile. No advice is then scored but for
                the ranking's sake, and a result has the loss of the best expert that trained.
        """
        with self._turn:
            self._race.is_timed, self._race.serves = charge_time, serves
            self._race.roster.tell("expect_end", rounds_left)

    def expect_drift(self, steps: int = 16) -> None:
        """Follow data that changes from now on: the scheduler forgets, and averages stay short.

        Args:
            steps: The newest weights get a share of at least 1 / `steps` in an expert's average.
        """
        with self._taking_turn() as race:
            race.pool.expect_drift(whole_number("steps", steps))
            race.roster.tell("expect_drift")

    def subscribe(self, observer: Callable[[RoundResult], object]) -> Callable[[], None]:
        """Call `observer` after each round, until the function that is returned is called."""
        observers = self._race.observers
        observers.append(observer)

        def unsubscribe() -> None:
            if observer in observers:
                observers.remove(observer)

        return unsubscribe

    def state_dict(self, *, lazy: bool = False) -> dict[str, Any]:
        """All state, fit for `torch.save` and `torch.load(weights_only=True)`.

        It is a copy, but for frozen weights, which stand once however many experts share them.

        Args:
            lazy: Make `"experts"` a mapping that copies an expert only when it is looked up. It
                is for writing the experts out one at a time, before the next update.
        """
        with self._taking_turn() as race:
            experts = race.pool.states(self._turn)
            return dict(take_state(race, experts if lazy else all_states(experts)))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Carry on from a state saved by a selector built like this one, or change nothing."""
        with self._taking_turn() as race:
            load_state(race, state)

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
        with self._taking_turn():
            return vars(self) | {"_archive": None}

    def _whole_pool(self, local: LocalPool) -> Pool:
        return local

    def _batch(self, x: Any, y: Any = None, score_on: tuple[Any, Any] | None = None) -> Batch:
        batch, backbone = Batch(x, y, score_on), self._race.backbone
        return batch if backbone is None else backbone.through(batch)

    def _archive_at(self, path: str | os.PathLike[str]) -> Archive:
        file = Path(path).absolute()
        if self._archive is None or self._archive.path != file:
            self._archive = Archive(file, at=("experts",))
        return self._archive

    @contextmanager
    def _taking_turn(self) -> Iterator[Race]:
        with self._turn:
            if self._race.serving.unsettled:
                self._race.serving.settle()
            yield self._race


def _check_parts(experts: Any, scheduler: Any, blend: Any, maximize: Any, champion: Any) -> None:
    if not isinstance(experts, Mapping | Search):
        raise TypeError(
            f"experts must be a dict of name to expert or a Space, got {type(experts)}."
        )
    if isinstance(experts, Mapping) and not experts:
        raise ValueError("experts is empty. Give at least one.")
    if isinstance(scheduler, type) or not isinstance(scheduler, Scheduler):
        raise TypeError(f"scheduler must be an instance such as MLCB(), got {scheduler!r}.")
    if not isinstance(experts, Mapping) and not hasattr(scheduler, "favour"):
        raise ValueError(
            f"A Space needs a scheduler that can give a newcomer its trial, as MLCB() does. "
            f"{type(scheduler).__name__} has no method favour."
        )
    if not isinstance(blend, Blend | None):
        raise TypeError(f"blend must be an instance of Blend, got {blend!r}.")
    if maximize not in (None, True, False):
        raise TypeError(f"maximize must be True or False, got {maximize!r}.")
    if champion is not None and blend is not None:
        raise ValueError("A champion serves alone, so give either champion or blend.")


def _score_limits(scheduler: Scheduler) -> tuple[float, float]:
    if scheduler.bounded:
        return 0.0, 1.0
    return 0.0 if getattr(scheduler, "non_negative", False) else -math.inf, math.inf
