"""Scores a round's experts, and is the one place that assigns blame and tries again.

An expert that has played is never run again because another failed: only newcomers to the plan,
and a stand-in for the advisor, are.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from mlcb_torch._diagnostics.blame import Suspect
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round.attempt import Attempt, Outcome, Tasks
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.offer import Offer
from mlcb_torch._round.race import Race
from mlcb_torch._round.roster import all_failed
from mlcb_torch._round.stages import Members

Outcomes = dict[str, Outcome]


class Scores(NamedTuple):
    trainees: list[str]
    """Those who have played the batch and await their step."""
    advisor: str
    challenger: str | None
    outcomes: Outcomes


def score_experts(race: Race, batch: Batch, offer: Offer) -> Scores:
    """Score those whom the plan names, and go on past those who fail."""
    outcomes: Outcomes = {}
    while True:
        scores, tasks = _plan(race, batch, offer, outcomes)
        new, faults = _try(race, batch, tasks), {}
        batch.confirm()
        for name, outcome in new.items():
            if outcome.fault is not None:
                faults[name] = outcome.fault
            for part in Outcome.__slots__ if name in outcomes else ():
                setattr(outcome, part, getattr(outcome, part) or getattr(outcomes[name], part))
        is_retry = bool(outcomes)
        outcomes |= new
        if not faults:
            break
        race.pool.rewind(faults)
        _assign_blame(race, batch, faults, outcomes)
    if is_retry:  # A retirement may have changed the whole plan.
        race.pool.rewind(outcomes.keys() - scores.trainees)
    if scores.trainees:
        race.blame.note_good(batch)
    elif all(name in outcomes and outcomes[name].is_silent for name in race.roster.ranking()):
        raise race.roster.nobody_can_answer()
    return scores


def _plan(race: Race, batch: Batch, offer: Offer, outcomes: Outcomes) -> tuple[Scores, Tasks]:
    """Who takes part in this round, and what is left to do for it."""
    roster, search = race.roster, race.search
    if search is not None and not roster.has_active() and not search.replace_failed(race):
        faults = {name: outcome.fault for name, outcome in outcomes.items() if outcome.fault}
        reasons = {name: fault.reason for name, fault in list(faults.items())[:1]}
        first = next((fault.error for fault in faults.values()), None)
        raise all_failed(reasons or roster.failures, for_good=True) from first
    train, advisor = roster.plan()
    while not all(map(race.traits.__contains__, train)):
        race.meet(train)  # One of them may turn out never to train.
        train, advisor = roster.plan()
    challenger = None if roster.champion is None else roster.challenger()
    advisor = next(iter(offer.known), advisor)
    if outcomes:
        train = [name for name in train if name not in outcomes or not outcomes[name].fault]
        silent = [name for name, outcome in outcomes.items() if outcome.is_silent]
        advisor = next(iter(roster.advisors(1, silent)), advisor) if advisor in silent else advisor
    scores = Scores(train, advisor, challenger, outcomes)

    due, advise = race.advice_check.due(train), []
    if batch.scored[1] is not None:
        advise += [*roster.fixed, *offer.known, *(due if batch.score_on is None else train)]
        # A search can keep the advisor idle for long, and a late label alone does not rank it.
        is_unchecked = search is not None and offer.outputs is not None and advisor not in train
        advise += [advisor] if offer.is_advice or challenger or is_unchecked else []
        advise += [challenger] if challenger else []
        for name in roster.contenders() if race.serves else ():
            has_room = race.pool.kept is None or len({*train, *advise, name}) <= race.pool.kept
            if has_room and roster.entries[name].ranked_by != "scores":
                advise.append(name)
    if outcomes:
        train = [name for name in train if name not in outcomes or not outcomes[name].own]
        advise = [
            n for n in advise if n not in silent and not (n in outcomes and outcomes[n].advice)
        ]
    audit = () if batch.score_on is None else [name for name in due if name in train]
    count_classes = offer.is_advice and race.watch.wants_classes(race.rounds)
    return scores, Tasks(train, advise, audit, offer.known, count_classes)


def _try(race: Race, batch: Batch, tasks: Tasks) -> Outcomes:
    """Between running the experts and scoring them, the score may have to learn of the labels."""
    pool, scorer, looks = race.pool, race.scorer, race.looks
    attempt, names = Attempt(race, batch, tasks), list(dict.fromkeys([*tasks.train, *tasks.advise]))
    if not scorer.reads_labels or batch.scored[1] is None:
        return pool.gather(names, attempt.score)
    shown, done = [*tasks.train, *race.roster.fixed], set() if scorer.is_unsettled else looks.done
    if done.issuperset(shown):
        outcomes = pool.gather(names, attempt.score)
    else:
        findings = pool.gather(names, partial(attempt.examine, done))
        if scorer.is_unsettled and findings:
            scorer.skipped = None
            scorer.expect_tags(next(iter(findings.values())).has_tags)
        scorer.skipped = looks.skipped_label(findings, scorer.skipped)
        outcomes = pool.gather(names, attempt.score)
        looks.note(findings, [n for n in shown if n in outcomes and not outcomes[n].fault])
    for name in tasks.train if scorer.skipped is None else ():
        if (fault := outcomes[name].fault) and (fault.source, fault.kind) == ("labels", "error"):
            findings = pool.gather(names, attempt.examine_refused_label)
            scorer.skipped = looks.skipped_label(findings, None)
            looks.note(findings, ())
            return outcomes if scorer.skipped is None else pool.gather(names, attempt.score)
    return outcomes


def _assign_blame(
    race: Race, batch: Batch, faults: Mapping[str, Fault], outcomes: Outcomes
) -> None:
    """Raises, with nothing changed, if the batch or the score is at fault."""
    roster, verdicts = race.roster, {}
    race.scorer.require_a_label(batch.y)
    # Advice comes first, as a score says more clearly than a loss what is wrong with a label.
    for name in sorted(faults, key=lambda name: not outcomes[name].is_silent):
        trains = not outcomes[name].is_silent
        unable = {n for n, each in outcomes.items() if each.is_silent or (trains and each.fault)}
        coped = {
            n for n, each in outcomes.items() if (each.own if trains else each.advice)
        } - unable
        others = [other for other in roster.ranking() if other not in unable]
        suspect = Suspect(
            name,
            faults[name],
            *roster.history(name),
            is_drawn=race.is_drawn(name),
            witnesses=sorted(others, key=lambda other: other not in coped),
            copes=partial(_copes, race, trains, coped),
            can_advise=partial(race.serving.can_advise, name),
        )
        verdicts[name] = race.blame.strikes_allowed(suspect, batch)
    for name, allowed in verdicts.items():
        roster.fail(name, faults[name].reason, allowed, quietly=race.is_drawn(name))


def _copes(race: Race, trains: bool, coped: set[str], name: str, batch: Batch) -> bool:
    """Whether an expert can train on a batch, or else have its advice scored. Nothing changes."""

    def trial(members: Members) -> Outcomes:
        if name in members and trains and not members[name].has_step:
            try:
                return Attempt(race, batch, Tasks(train=[name])).score(members)
            finally:
                members[name].rewind()
        advise = [] if batch.scored[1] is None else [name]
        return Attempt(race, batch, Tasks(advise=advise)).score(members)

    return name in coped or race.pool.gather([name], trial)[name].fault is None
