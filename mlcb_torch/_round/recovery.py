"""Scores a round's experts, and is the one place that assigns blame and tries again.

An expert that has played is never run again because another failed: only newcomers to the plan,
and a stand-in for the advisor, are.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from mlcb_torch._diagnostics.blame import Suspect
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._diagnostics.first_look import Finding
from mlcb_torch._round.attempt import Attempt, Outcome, Tasks
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.race import Race
from mlcb_torch._round.stages import Members
from mlcb_torch.bounds import Feedback


class Scores(NamedTuple):
    trainees: list[str]
    """Those who have played the batch and await their step."""
    advisor: str
    challenger: str | None
    outcomes: dict[str, Outcome]


def score_experts(
    race: Race, batch: Batch, scores_advisor: bool, known: Mapping[str, Any]
) -> Scores:
    """Score those whom the plan names. `known` is present advice that has been computed already."""
    outcomes: dict[str, Outcome] = {}
    failed: dict[str, Fault] = {}
    silent: set[str] = set()
    played: list[str] = []
    while True:
        if race.search is not None and not race.roster.has_active():
            _replace_failed(race, failed)
        plan, challenger = _plan(race, batch, scores_advisor, known, failed, silent)
        tasks = _what_is_left(plan, outcomes) if outcomes else plan
        attempt = Attempt(race.scorer, race.roster.entries, batch, tasks)
        new = _try(race, batch, tasks, attempt)
        batch.confirm()
        played += tasks.train
        faults = {}
        for name, outcome in new.items():
            if isinstance(outcome.advice, Fault):
                faults[name] = outcome.advice
                silent.add(name)
            elif isinstance(outcome.own, Fault):
                faults[name] = outcome.own
            outcomes[name] = _merged(outcomes[name], outcome) if name in outcomes else outcome
        if not faults:
            if len(played) > len(plan.train):  # A retirement may have changed the whole plan.
                race.pool.rewind(set(played) - set(plan.train))
            if scores_advisor and not plan.train and len(silent) >= len(race.roster.ranking()):
                raise race.roster.nobody_can_answer()
            if plan.train:
                race.blame.note_good(batch)
            advisor = plan.advisor or race.roster.plan()[1]
            return Scores(list(plan.train), advisor, challenger, outcomes)
        race.pool.rewind(faults)
        failed |= faults
        _assign_blame(race, batch, faults, failed, silent, outcomes)


def _plan(
    race: Race,
    batch: Batch,
    scores_advisor: bool,
    known: Mapping[str, Any],
    failed: Mapping[str, Fault],
    silent: set[str],
) -> tuple[Tasks, str | None]:
    """All that this round is to score, and the champion's challenger."""
    roster = race.roster
    train, advisor = roster.plan()
    while not race.met.issuperset(train):
        race.meet(train)  # One of them may turn out never to train.
        train, advisor = roster.plan()
    if failed:
        train = [name for name in train if name not in failed]
    challenger = None if roster.champion is None else roster.challenger()
    if batch.scored[1] is None:
        if roster.fixed:
            race.warn_once("%r never trains, so it cannot be ranked without y.", roster.fixed[0])
        if challenger is not None:
            race.warn_once(
                "Without y, %r is challenged only in rounds in which it trains.", advisor
            )
        return Tasks(train, timed=race.is_timed), challenger

    due = race.advice_check.due(train)
    advise = [*roster.fixed, *known, *(due if batch.score_on is None else train)]
    if challenger is not None:
        advise += [advisor, challenger]
    serving: str | None = next(iter(known), advisor) if scores_advisor else None
    if serving in silent:
        serving = next(iter(roster.advisors(1, silent)), None)
    if serving is not None:
        advise.append(serving)
    for name in roster.contenders() if race.serves else ():
        has_room = race.pool.kept is None or len({*train, *advise, name}) <= race.pool.kept
        if has_room and roster.entries[name].ranked_by != "scores":
            advise.append(name)
    if silent:
        advise = [name for name in advise if name not in silent]
    count_classes = serving is not None and race.watch.wants_classes(race.rounds)
    audit = () if batch.score_on is None else due
    return Tasks(train, advise, audit, serving, count_classes, known, race.is_timed), challenger


def _what_is_left(plan: Tasks, outcomes: Mapping[str, Outcome]) -> Tasks:
    none = Outcome()
    train = [name for name in plan.train if outcomes.get(name, none).own is None]
    advise = [name for name in plan.advise if outcomes.get(name, none).advice is None]
    if plan.advisor is not None and outcomes.get(plan.advisor, none).served is None:
        advise.append(plan.advisor)
    audit = [name for name in plan.audit if name in train]
    return plan._replace(train=train, advise=advise, audit=audit)


def _merged(earlier: Outcome, later: Outcome) -> Outcome:
    whole, part = (earlier, later) if later.own is None else (later, earlier)
    whole.advice = later.advice or earlier.advice
    whole.served = whole.served or part.served
    return whole


def _try(race: Race, batch: Batch, tasks: Tasks, attempt: Attempt) -> dict[str, Outcome]:
    """Between running the experts and scoring them, the score may have to learn of the labels."""
    pool, scorer, looks = race.pool, race.scorer, race.looks
    names = list(dict.fromkeys((*tasks.train, *tasks.advise)))
    shown = (*tasks.train, *race.roster.fixed)
    is_new = scorer.is_unsettled or not looks.done.issuperset(shown)
    if is_new and scorer.reads_labels and batch.scored[1] is not None:
        done = set() if scorer.is_unsettled else looks.done
        findings = pool.gather(names, partial(attempt.examine, done))
        if scorer.is_unsettled and findings:
            scorer.skipped = None
            scorer.expect_tags(next(iter(findings.values())).has_tags)
        scorer.skipped = looks.skipped_label(findings, scorer.skipped)
        outcomes = pool.gather(names, attempt.score)
        sound = [name for name in shown if name in outcomes and _is_sound(outcomes[name])]
        looks.note(dict.fromkeys(set(sound) - done, Finding()) | findings, sound)
    else:
        outcomes = pool.gather(names, attempt.score)
    for name in tasks.train:
        fault = outcomes[name].own
        if isinstance(fault, Fault) and fault.source == "labels" and _may_be_padding(race, batch):
            findings = pool.gather(names, attempt.examine_refused_label)
            scorer.skipped = looks.skipped_label(findings, None)
            looks.note(findings, ())
            return outcomes if scorer.skipped is None else pool.gather(names, attempt.score)
    return outcomes


def _may_be_padding(race: Race, batch: Batch) -> bool:
    return race.scorer.reads_labels and race.scorer.skipped is None and isinstance(batch.y, Tensor)


def _is_sound(outcome: Outcome) -> bool:
    return not isinstance(outcome.own, Fault) and not isinstance(outcome.advice, Fault)


def _assign_blame(
    race: Race,
    batch: Batch,
    faults: Mapping[str, Fault],
    failed: Mapping[str, Fault],
    silent: set[str],
    outcomes: Mapping[str, Outcome],
) -> None:
    """Raises, with nothing changed, if the batch or the score is at fault."""
    roster, verdicts = race.roster, {}
    race.scorer.require_a_label(batch.y)
    # Advice comes first, as a score says more clearly than a loss what is wrong with a label.
    for name, fault in sorted(faults.items(), key=lambda pair: pair[0] not in silent):
        in_training = name not in silent
        unable = failed if in_training else silent
        # Those who have just coped need no trial.
        coped = [
            other
            for other, outcome in outcomes.items()
            if other not in unable
            and isinstance(outcome.own if in_training else outcome.advice, Feedback)
        ]
        others = [other for other in roster.ranking() if other not in unable]
        has_trained, strikes = roster.entries[name].updates > 0, roster.strikes.get(name)
        suspect = Suspect(
            name,
            fault,
            has_trained,
            strikes=0 if strikes is None else strikes["count"],
            is_new_draw=not has_trained and race.is_drawn(name),
            witnesses=list(dict.fromkeys(coped + others)),
            copes=partial(_copes, race, in_training, coped),
            can_advise=partial(race.serving.can_advise, name),
        )
        verdicts[name] = race.blame.strikes_allowed(suspect, batch)
    for name, allowed in verdicts.items():
        roster.fail(name, faults[name].reason, allowed, quietly=race.is_drawn(name))


def _copes(race: Race, in_training: bool, coped: list[str], name: str, batch: Batch) -> bool:
    """Whether an expert can train on a batch, or else have its advice scored. Nothing changes."""

    def trial(members: Members) -> dict[str, bool]:
        if name not in members:
            return {}
        if in_training and not members[name].has_step:
            tasks = Tasks(train=[name])
        elif batch.scored[1] is None:
            return {name: True}
        else:
            tasks = Tasks(advise=[name])
        try:
            attempt = Attempt(race.scorer, race.roster.entries, batch, tasks)
            return {name: _is_sound(attempt.score(members)[name])}
        finally:
            if tasks.train:
                members[name].rewind()

    return name in coped or race.pool.gather([name], trial)[name]


def _replace_failed(race: Race, failed: Mapping[str, Fault]) -> None:
    assert race.search is not None
    error = race.roster.nobody_can_answer()
    if not race.search.replace_failed(race):
        raise error from next((fault.error for fault in failed.values()), None)
