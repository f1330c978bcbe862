"""One round: check, score, train, record."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from mlcb_torch._common import targets
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.refusal import Refusal
from mlcb_torch._diagnostics.blame import AT_ONCE, IF_BROKEN, IF_SOUND
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round import stages
from mlcb_torch._round.batch import Batch, as_outputs
from mlcb_torch._round.race import Race
from mlcb_torch._round.recovery import Scores, score_experts
from mlcb_torch._round.scoring import Job, Measurement
from mlcb_torch.bounds import Feedback
from mlcb_torch.results import RoundResult

_NOTHING_SERVED = Feedback(0, math.nan)
_STRIKES_IN_LEARNING = {
    **{"diverged": AT_ONCE, "refusal": AT_ONCE},
    **{"error": IF_BROKEN, "shortage": IF_SOUND},
}


class _Offer(NamedTuple):
    """What was served for this batch."""

    is_advice: bool
    """Whether it is the advisor's present advice, which is scored along with the experts."""
    known: Mapping[str, Any] = {}
    """Present advice that has been computed already, the advisor's first."""
    outputs: Any = None
    """Otherwise an earlier answer or a blend's, if there is one to score."""


def play_round(race: Race, batch: Batch, served: Any, served_by: str | None) -> RoundResult:
    roster, pool = race.roster, race.pool

    # Check. The batch has checked its own values.
    if race.serving.unsettled:
        race.serving.settle()
    if race.scorer.finds_no_label(batch.y):
        return _announce(race, (), served_by or roster.plan()[1], _NOTHING_SERVED)
    offer = _find_offer(race, batch, served)

    try:
        # Score. Nobody has learned from the batch yet, and all of this can be undone.
        scores = score_experts(race, batch, offer.is_advice, offer.known)
        measured, teach_blend = _score_offer(race, batch, offer, scores)
        if unsized := roster.unsized(scores.trainees):
            for name, size in pool.gather(unsized, partial(stages.sizes, batch)).items():
                roster.tell("tell_size", roster.entries[name].index, size)

        # Train.
        pool.expect_change(scores.trainees)
        learn = partial(stages.learn, batch, roster.regret_requests(scores.trainees), race.is_timed)
        steps = pool.gather(scores.trainees, learn)
    except BaseException:
        pool.rewind()
        raise
    finally:
        race.serving.period = object()

    # Record.
    ranked, advice = _feedback(race, batch, scores, steps)
    trained = tuple(filter(ranked.__contains__, scores.trainees))
    loss = _stand_in(race, ranked, trained) if measured is None else measured.feedback
    if race.is_timed:
        roster.tell_costs({n: s.seconds for n, s in steps.items() if not isinstance(s, Fault)})
    is_present = measured is not None and offer.is_advice and batch.score_on is None
    is_told = is_present and scores.advisor in advice and scores.advisor in trained
    roster.record(ranked, advice, scores.advisor if is_told else None, loss.mean)
    for name, step in steps.items():
        if isinstance(step, Fault):
            roster.fail(name, step.reason, _STRIKES_IN_LEARNING[step.kind], race.is_drawn(name))
    if roster.strikes:
        roster.clear_strikes(ranked)
    if scores.challenger is not None:
        roster.challenge(scores.challenger, advice if scores.challenger in advice else ranked)
    if measured is not None:
        race.watch.observe(race.rounds + 1, scores.advisor, measured)
    if teach_blend is not None:
        teach_blend()
    if race.scorer.is_unsettled and ranked and batch.scored[1] is not None:
        race.scorer.is_unsettled = False
    pool.end_round(trained)
    race.serving.period = object()
    is_blend = race.blend is not None and offer.known
    advisor = served_by or (next(iter(offer.known)) if is_blend else scores.advisor)
    return _announce(race, trained, advisor, loss)


def _find_offer(race: Race, batch: Batch, served: Any) -> _Offer:
    (x, y), serving = batch.scored, race.serving
    is_wanted = served is not None or (race.serves and race.rounds % race.advise_every == 0)
    if y is None or not is_wanted:
        return _Offer(False)
    if served is None and race.blend is None:
        return _Offer(True)
    latest = serving.latest
    if latest is not None and latest.period is not serving.period:
        latest = None
    if race.blend is None:
        if latest is not None and served is latest.outputs:
            return _Offer(True, latest.advice)
        return _Offer(False, outputs=as_outputs(served))
    is_known = latest is not None and latest.x is not None and latest.x.matches(x)
    advice = latest.advice if latest is not None and is_known else serving.advice(batch, x)
    serving.settle()
    outputs = _or_bad_batch(race.blend.mix, advice) if served is None else as_outputs(served)
    return _Offer(False, advice, outputs)


def _score_offer(
    race: Race, batch: Batch, offer: _Offer, scores: Scores
) -> tuple[Measurement | None, Callable[[], None] | None]:
    """How what was served has scored, and the blend's step on it."""
    if offer.outputs is None:
        outcome = scores.outcomes.get(scores.advisor)
        return outcome and outcome.served, None
    y = batch.scored[1]
    job = Job([offer.outputs], y, race.watch.wants_classes(race.rounds))
    (measured,) = race.scorer.measure([job], batch)
    if isinstance(measured, Fault):
        # No single expert answers for what the user or a blend has served.
        raise ValueError(f"What was served cannot be scored: {measured.reason}") from measured.error
    if race.blend is None:
        return measured, None
    y = targets.skipping(y, race.scorer.skipped) if race.blend.has_default_loss else y
    return measured, _or_bad_batch(race.blend.prepare_step, offer.known, y)


def _feedback(
    race: Race, batch: Batch, scores: Scores, steps: Mapping[str, stages.Stepped | Fault]
) -> tuple[dict[str, Feedback], dict[str, Feedback]]:
    """What each is ranked by, and the scores of all comparable advice. Poor advice is repaired."""
    entries, failures = race.roster.entries, race.roster.failures
    ranked: dict[str, Feedback] = {}
    advice: dict[str, Feedback] = {}
    for name, outcome in scores.outcomes.items():
        if name not in entries or name in failures:
            continue
        entry, own, given = entries[name], outcome.own, outcome.advice
        if outcome.ranked_by not in (None, entry.ranked_by):
            race.note_ranked_by(name, outcome.ranked_by)
        given = given if isinstance(given, Feedback) else None
        if given is not None and (entry.ranked_by != "scores" or batch.score_on is not None):
            advice[name] = given
        if entry.is_fixed and given is not None:
            ranked[name] = given
        step = steps.get(name)
        if step is None or (isinstance(step, Fault) and step.kind != "diverged"):
            continue
        assert isinstance(own, Feedback)
        if outcome.is_repairable and not isinstance(step, Fault):
            audit = given if batch.score_on is None else outcome.audit
            repair = partial(_repair, race, batch)
            own = race.advice_check.ranked(name, own, audit, repair, race.search is not None)
        own = own if batch.score_on is None else given or own
        has_regret = not isinstance(step, Fault) and step.regret is not None
        ranked[name] = own._replace(regret=step.regret) if has_regret else own  # type: ignore[union-attr]
    return ranked, advice


def _repair(race: Race, batch: Batch, name: str) -> str | None:
    return race.pool.gather([name], partial(stages.repair, batch))[name]


def _stand_in(race: Race, ranked: Mapping[str, Feedback], trained: tuple[str, ...]) -> Feedback:
    """Where no advice was scored, the best-ranked of those who trained stands for it."""
    if len(trained) > 1:
        return ranked[min(trained, key=race.roster.ucb)]
    return ranked[trained[0]] if trained else _NOTHING_SERVED


def _announce(race: Race, trained: tuple[str, ...], advisor: str, loss: Feedback) -> RoundResult:
    race.rounds += 1
    result = RoundResult(race.rounds, trained, advisor, loss.mean, loss.examples)
    for observer in tuple(race.observers):
        observer(result)
    if race.search is not None:
        race.search.after_round(race, trained)
    return result


def _or_bad_batch(work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except Refusal:
        raise
    except Exception as error:
        reraise_interrupt(error)
        raise ValueError(f"What was served cannot be scored: {error}") from error
