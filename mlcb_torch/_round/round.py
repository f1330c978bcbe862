"""One round: check, score, train, record."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from mlcb_torch._diagnostics.blame import STRIKES_IN_LEARNING
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round import stages
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.offer import Offer
from mlcb_torch._round.race import Race
from mlcb_torch._round.recovery import Scores, score_experts
from mlcb_torch._round.scoring import Measurement
from mlcb_torch.bounds import Feedback
from mlcb_torch.results import RoundResult

Steps = Mapping[str, stages.Stepped | Fault]

_NOTHING_SERVED = Feedback(0, math.nan)


def play_round(race: Race, batch: Batch, served: Any, served_by: str | None) -> RoundResult:
    # Check. `Batch` has checked the values.
    if race.serving.unsettled:
        race.serving.settle()
    if race.scorer.finds_no_label(batch.y):
        return _announce(race, (), served_by or race.roster.plan()[1], _NOTHING_SERVED)

    try:
        # Score. Nobody has learned from the batch yet, so all of this can be undone.
        offer = Offer(race, batch, served)
        scores = score_experts(race, batch, offer)
        measured = scores.outcomes[scores.advisor].advice if offer.is_advice else None
        if offer.outputs is not None:
            measured = offer.score(race, batch)

        # Train.
        steps = _train(race, batch, scores.trainees)

        # Record.
        trained, loss = _record(race, batch, offer, measured, scores, steps)
    except BaseException:
        race.pool.rewind()
        raise
    finally:
        race.serving.period = object()  # Advice that was given so far no longer holds.
    return _announce(race, trained, served_by or scores.advisor, loss)


def _train(race: Race, batch: Batch, trainees: list[str]) -> Steps:
    roster, pool = race.roster, race.pool
    if unsized := roster.unsized(trainees):
        for name, size in pool.gather(unsized, partial(stages.sizes, batch)).items():
            roster.tell("tell_size", roster.entries[name].index, size)
    pool.expect_change(trainees)
    requests = roster.regret_requests(trainees)
    return pool.gather(trainees, partial(stages.learn, batch, requests, race.is_timed))


def _record(
    race: Race, batch: Batch, offer: Offer, served: Measurement | None, scores: Scores, steps: Steps
) -> tuple[tuple[str, ...], Feedback]:
    """Tell the scheduler and the watchers. Returns who has trained, and the served loss."""
    roster, advisor = race.roster, scores.advisor
    ranked, advice = _feedback(race, batch, scores, steps)
    trained = tuple(filter(ranked.__contains__, scores.trainees))
    if served is not None:
        loss = served.feedback
        race.watch.observe(race.rounds + 1, advisor, served)
    else:  # The best-ranked of those who trained stands in.
        loss = ranked[min(trained, key=roster.ucb)] if trained else _NOTHING_SERVED

    for name, step in steps.items() if race.is_timed else ():
        if not isinstance(step, Fault):
            roster.tell_cost(name, step.seconds)
    if offer.is_advice and batch.score_on is None and advisor in advice and advisor in trained:
        roster.tell("tell_advice", roster.entries[advisor].index, ranked[advisor], loss.mean)
    roster.record(ranked, advice, loss.mean)
    for name, step in steps.items():
        if isinstance(step, Fault):
            roster.fail(name, step.reason, STRIKES_IN_LEARNING[step.kind], race.is_drawn(name))
    if roster.strikes:
        roster.clear_strikes(ranked)

    if scores.challenger is not None:
        roster.challenge(scores.challenger, advice if scores.challenger in advice else ranked)
    if offer.teach_blend is not None:
        offer.teach_blend()
    if batch.scored[1] is None:
        race.warn_of_idlers()
    elif ranked:
        race.scorer.is_unsettled = False
    race.pool.end_round(trained)
    return trained, loss


def _feedback(
    race: Race, batch: Batch, scores: Scores, steps: Steps
) -> tuple[dict[str, Feedback], dict[str, Feedback]]:
    """What each is ranked by, and the scores of all comparable advice. Poor advice is repaired."""
    ranked: dict[str, Feedback] = {}
    advice: dict[str, Feedback] = {}
    for name, outcome in scores.outcomes.items():
        if (entry := race.roster.entries.get(name)) is None or name in race.roster.failures:
            continue
        if outcome.ranked_by not in (None, entry.ranked_by):
            race.note_ranked_by(name, outcome.ranked_by)
        if outcome.advice and (entry.ranked_by != "scores" or batch.score_on):
            advice[name] = outcome.advice.feedback
            if entry.is_fixed:
                ranked[name] = advice[name]
        step = steps.get(name)
        if step is None or outcome.own is None:
            continue
        own = outcome.own.feedback
        if isinstance(step, Fault):
            if step.kind == "diverged":  # It has stepped all the same.
                ranked[name] = own
            continue
        if entry.ranked_by is None and race.traits[name].is_repairable:
            audit = outcome.audit if batch.score_on else outcome.advice
            repair, quietly = partial(_repair, race, batch), race.search is not None
            own = race.advice_check.ranked(name, own, audit and audit.feedback, repair, quietly)
        own = advice.get(name, own) if batch.score_on else own
        ranked[name] = own if step.regret is None else own._replace(regret=step.regret)
    return ranked, advice


def _repair(race: Race, batch: Batch, name: str) -> str | None:
    return race.pool.gather([name], partial(stages.repair, batch))[name]


def _announce(race: Race, trained: tuple[str, ...], advisor: str, loss: Feedback) -> RoundResult:
    race.rounds += 1
    result = RoundResult(race.rounds, trained, advisor, loss.mean, loss.examples)
    for observer in tuple(race.observers):
        observer(result)
    if race.search is not None:
        race.search.after_round(race, trained)
    return result
