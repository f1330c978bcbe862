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
from mlcb_torch._round.roster import Entry
from mlcb_torch._round.scoring import Job, Measurement, Scorer
from mlcb_torch._round.stages import Members, run
from mlcb_torch._storage.selector_state import RankedBy
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts.protocol import OwnScores


class Tasks(NamedTuple):
    train: Sequence[str] = ()
    """These play the batch. Afterwards each must learn or be rewound."""
    advise: Sequence[str] = ()
    """Their advice is scored, on `score_on` if there is one."""
    audit: Sequence[str] = ()
    """With `score_on`, those whose advice is scored on the training batch too."""
    advisor: str | None = None
    """The one of `advise` whose advice is served."""
    count_classes: bool = False
    known: Mapping[str, Any] = {}
    """Advice that has been computed already."""
    timed: bool = False


@dataclass(slots=True)
class Outcome:
    """What one expert scored. None where it was not asked, or cannot be scored in that way."""

    own: Feedback | Fault | None = None
    """Its training pass, or what its step says that it is to be ranked by."""
    advice: Feedback | Fault | None = None
    audit: Feedback | None = None
    served: Measurement | None = None
    """The advisor's `advice` in full."""
    ranked_by: RankedBy | None = None
    is_repairable: bool = False


class Attempt:
    """The work of one process. Its methods are given to `Pool.gather`."""

    def __init__(
        self, scorer: Scorer, entries: Mapping[str, Entry], batch: Batch, tasks: Tasks
    ) -> None:
        self._scorer, self._entries, self._batch, self._tasks = scorer, entries, batch, tasks
        self._checks: DeferredChecks | None = None
        self._played: dict[str, Any] = {}
        self._advice: dict[str, Any] = {}
        self._audits: dict[str, Any] = {}
        self._ranked_by: dict[str, RankedBy] = {}
        self._losses: dict[str, Callable[[], Tensor]] = {}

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
        batch, findings = self._batch, {}
        for name, member in members.items():
            outputs, (x, y) = self._played.get(name), (batch.x, batch.y)
            if isinstance(outputs, OwnScores | Fault | None) or y is None:
                outputs, (x, y) = self._advice.get(name), batch.scored
            if name in done or isinstance(outputs, Fault | None) or not isinstance(y, Tensor):
                continue
            try:
                x, score = (
                    batch.on(member.weighted and member.weighted.device, x),
                    self._scorer.score,
                )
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
        batch, tasks = self._batch, self._tasks
        train, advise, later_on = [], [], []
        for name, member in members.items():
            if name in tasks.train:
                train.append(name)
                member.seconds = 0.0
            if member.has_step:
                later_on.append(name)  # Its step says whether its advice can be scored.
            elif name in tasks.known:
                self._advice[name] = tasks.known[name]
            elif name in tasks.advise:
                advise.append(name)
        if advise:
            self._advice |= run("advise", advise, members, batch, batch.scored[:1])
        if tasks.audit:
            audited = [name for name in tasks.audit if name in members]
            self._audits = run("advise", audited, members, batch, (batch.x,))
        for name in train:
            members[name].is_playing = True
        self._played = run("play", train, members, batch, (batch.x, batch.y), tasks.timed)
        for name, played in self._played.items():
            if not isinstance(played, Fault):
                self._played[name] = outputs = played.outputs
                if played.loss is not None:
                    self._losses[name] = later(played.loss)
                if isinstance(outputs, OwnScores):
                    self._ranked_by[name] = _kind_of(outputs)
                    later_on.append(name)
        if later_on:
            self._advise_after_steps(list(dict.fromkeys(later_on)), members)

    def _advise_after_steps(self, names: list[str], members: Members) -> None:
        """No step has been taken yet, so the advice is still what it was."""
        wanted = []
        for name in names:
            ranked_by = self._ranked_by.get(name, self._entries[name].ranked_by)
            # Outputs that nobody meant for the default score may not suit it.
            can_be_scored = ranked_by in ("advice", "loss") or not self._scorer.is_default
            is_needed = name in self._tasks.advise or self._ranked_by.get(name) == "advice"
            if not (can_be_scored and is_needed):
                self._advice.pop(name, None)
            elif name in self._tasks.known:
                self._advice[name] = self._tasks.known[name]
            elif name not in self._advice or members[name].has_step:
                wanted.append(name)
        self._advice |= run("advise", wanted, members, self._batch, self._batch.scored[:1])

    def _measure(self, members: Members) -> dict[str, Outcome]:
        batch, tasks, advice = self._batch, self._tasks, self._advice
        played = self._played
        if self._ranked_by:
            played = {n: each for n, each in played.items() if self._ranked_by.get(n) != "advice"}
        on_batch = [*played.values(), *self._audits.values()]
        if batch.score_on is None and not tasks.count_classes:
            jobs = [Job([*on_batch, *advice.values()], batch.y)]
        else:
            jobs = [Job(on_batch, batch.y)]
            jobs.append(Job(list(advice.values()), batch.scored[1], tasks.count_classes))
        results = iter(self._scorer.measure(jobs, batch))

        outcomes = {}
        for name, member in members.items():
            outcomes[name] = Outcome(is_repairable=member.repairable is not None)
        for name, result in zip(played, results, strict=False):
            outcomes[name].own = _kept_for_learning(members[name], result)
        for name, result in zip(self._audits, results, strict=False):
            if isinstance(result, Fault):
                outcomes[name].advice = result
            else:
                outcomes[name].audit = result.feedback
        for name, result in zip(advice, results, strict=True):
            outcome, is_fault = outcomes[name], isinstance(result, Fault)
            outcome.advice = outcome.advice or (result if is_fault else result.feedback)  # type: ignore[union-attr, assignment]
            if name == tasks.advisor and isinstance(result, Measurement):
                outcome.served = result
            if name in self._played and name not in played:
                outcome.own = _kept_for_learning(members[name], result)
        for name, ranked_by in self._ranked_by.items():
            outcomes[name].ranked_by, outcomes[name].is_repairable = ranked_by, False
        for name, read in self._losses.items():
            if not math.isfinite(loss := read().item()) and isinstance(
                outcomes[name].own, Feedback
            ):
                source: Any = "step" if members[name].has_step else "expert"
                outcomes[name].own = Fault(f"its training loss is {loss}", "diverged", source)
        return outcomes


def _kept_for_learning(member: Any, result: Measurement | Fault) -> Feedback | Fault:
    if isinstance(result, Fault):
        return result
    member.scores = result.scores
    return result.feedback


def _kind_of(scores: OwnScores) -> RankedBy:
    return "advice" if scores.values is None else "loss" if scores.is_loss else "scores"
