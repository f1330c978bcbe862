"""One try at scoring some experts on a batch, before any of them learns from it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from mlcb_torch._common.readback import DeferredChecks, later
from mlcb_torch._common.refusal import Refusal
from mlcb_torch._diagnostics import first_look
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.race import Race
from mlcb_torch._round.scoring import Job, Measurement
from mlcb_torch._round.stages import Members, run
from mlcb_torch._storage.selector_state import RankedBy
from mlcb_torch.experts.protocol import OwnScores


class Tasks(NamedTuple):
    train: Sequence[str] = ()
    """These play the batch. Afterwards each must learn or be rewound."""
    advise: Sequence[str] = ()
    """Their advice is scored, on `score_on` if there is one."""
    audit: Sequence[str] = ()
    """With `score_on`, those whose advice is scored on the training batch too."""
    known: Mapping[str, Any] = {}
    """Advice that has been computed already."""
    count_classes: bool = False


@dataclass(slots=True)
class Outcome:
    """What one expert scored. None where it was not asked, or cannot be scored in that way."""

    own: Measurement | None = None
    """Its training pass, or what its step says that it is to be ranked by."""
    advice: Measurement | None = None
    audit: Measurement | None = None
    ranked_by: RankedBy | None = None
    fault: Fault | None = None
    is_silent: bool = False
    """Whether the fault is in its advice."""


class Attempt:
    """The work of one process. Its methods are given to `Pool.gather`."""

    def __init__(self, race: Race, batch: Batch, tasks: Tasks) -> None:
        self._race, self._batch, self._tasks = race, batch, tasks
        self._checks: DeferredChecks | None = None

    def score(self, members: Members) -> dict[str, Outcome]:
        """It may be called again, once the score has been told more about the labels."""
        if self._checks is None:
            with DeferredChecks() as self._checks:
                self._run(members)
        outcomes = self._measure(members)
        if not self._checks.passed():
            # On a device, only a pass in which each check is made at once shows whose error it is.
            for member in members.values():
                member.rewind()
            self._run(members)
            outcomes = self._measure(members)
        return outcomes

    def examine(self, done: set[str], members: Members) -> dict[str, first_look.Finding]:
        """Run the experts, and see how the score suits those that are not `done`."""
        with DeferredChecks() as self._checks:
            self._run(members)
        batch, score, findings = self._batch, self._race.scorer.score, {}
        for name, member in members.items():
            outputs, (x, y) = self._played.get(name), (batch.x, batch.y)
            if isinstance(outputs, OwnScores | Fault | None) or y is None:
                outputs, (x, y) = self._advice.get(name), batch.scored
            if name in done or isinstance(outputs, Fault | None) or not isinstance(y, Tensor):
                continue
            try:
                findings[name] = first_look.examine(name, member.expert, x, outputs, y, score)
            except Refusal as refusal:
                self._advice[name] = Fault.of(refusal, "labels")
        return findings

    def examine_refused_label(self, members: Members) -> dict[str, first_look.Finding]:
        return {
            name: first_look.examine_refused_label(members[name].expert, outputs, self._batch.y)
            for name, outputs in self._played.items()
        }

    def _run(self, members: Members) -> None:
        race, batch, tasks = self._race, self._batch, self._tasks
        train, early, advice = [], [], dict(tasks.known)
        for name, member in members.items():
            if name in tasks.train:
                member.is_playing, member.seconds = True, 0.0
                train.append(name)
                # Of an expert that we do not know, `play` may change the advice.
                if member.weighted is None and name in tasks.advise and name not in advice:
                    early.append(name)
        if early:
            advice |= run("advise", early, members, batch, batch.scored[:1])

        self._played = run("play", train, members, batch, (batch.x, batch.y), race.is_timed)
        self._losses: dict[str, Callable[[], Tensor]] = {}
        self._ranked_by: dict[str, RankedBy] = {}
        for name, played in self._played.items():
            if not isinstance(played, Fault):
                self._played[name] = outputs = played.outputs
                if played.loss is not None:
                    self._losses[name] = later(played.loss)
                if isinstance(outputs, OwnScores):
                    kind: RankedBy = "loss" if outputs.is_loss else "scores"
                    self._ranked_by[name] = "advice" if outputs.values is None else kind

        # Nobody has stepped, so the advice is still what it was.
        self._advice, late = {}, []
        for name, member in members.items():
            ranked_by = self._ranked_by.get(name)
            if name not in tasks.advise and ranked_by != "advice":
                continue
            # If its step gives scores, or yet may, its outputs need not suit the default score.
            ranked_by = ranked_by or race.roster.entries[name].ranked_by
            gives_scores = ranked_by == "scores" or (member.has_step and ranked_by is None)
            if not (gives_scores and race.scorer.is_default):
                self._advice[name] = advice.get(name)
                if name not in advice:
                    late.append(name)
        if late:
            self._advice |= run("advise", late, members, batch, batch.scored[:1])
        self._audits = {}
        if audited := tasks.audit and [name for name in tasks.audit if name in members]:
            self._audits = run("advise", audited, members, batch, (batch.x,))

    def _measure(self, members: Members) -> dict[str, Outcome]:
        batch, played = self._batch, self._played
        if self._ranked_by:
            played = {n: each for n, each in played.items() if self._ranked_by.get(n) != "advice"}
        jobs = [Job([*played.values(), *self._audits.values()], batch.y, False)]
        if batch.score_on is None and not self._tasks.count_classes:
            jobs[0].outputs.extend(self._advice.values())  # One job is quicker than two.
        else:
            jobs.append(Job([*self._advice.values()], batch.scored[1], self._tasks.count_classes))
        results = iter(self._race.scorer.measure(jobs, batch))

        outcomes = {}
        for name in members:
            outcomes[name] = Outcome(ranked_by=self._ranked_by.get(name))
        for part, names in ("own", played), ("audit", self._audits), ("advice", self._advice):
            for name, result in zip(names, results, strict=False):
                if isinstance(result, Fault):
                    outcomes[name].fault, outcomes[name].is_silent = result, part != "own"
                else:
                    setattr(outcomes[name], part, result)
        for name in self._played:
            outcome = outcomes[name]
            if name not in played:
                outcome.own = outcome.advice
            if outcome.own is not None:
                members[name].scores = outcome.own.scores
        for name, read in self._losses.items():
            if not math.isfinite(loss := read().item()) and outcomes[name].fault is None:
                source: Any = "step" if members[name].has_step else "expert"
                outcomes[name].fault = Fault(f"its training loss is {loss}", "diverged", source)
        return outcomes
