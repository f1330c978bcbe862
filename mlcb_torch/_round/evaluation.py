"""Scores one expert on a batch outside the rounds, as for a validation set."""

import math
from functools import partial
from typing import Any

import torch

from mlcb_torch._common.refusal import Refusal
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round import stages
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.race import Race
from mlcb_torch._round.scoring import NO_LABEL, Job
from mlcb_torch.results import Evaluation


def evaluate(race: Race, name: str, batch: Batch) -> Evaluation:
    ranked_by = race.roster.find(name).ranked_by
    outputs = judged = race.pool.gather([name], partial(stages.advise, batch, batch.x))[name]
    batch.confirm()
    if batch.y is None or (ranked_by == "scores" and race.scorer.is_default):
        judged = race.pool.gather([name], partial(_own_scores, batch))[name]
        outputs = None if isinstance(outputs, Fault) else outputs
    (scored,) = race.scorer.measure([Job([judged], batch.y)], batch)
    if not isinstance(scored, Fault):
        return Evaluation(scored.feedback.mean, scored.feedback.examples, outputs)
    if NO_LABEL in scored.reason:
        return Evaluation(math.nan, 0, outputs)
    error = Refusal if scored.kind == "refusal" else ValueError
    raise error(f"The expert {name!r} cannot be scored: {scored.reason}") from scored.error


def _own_scores(batch: Batch, members: stages.Members) -> dict[str, Any]:
    """What each one's step gives: on its served weights, or else in a play that is undone."""
    found = {}
    for name, member in members.items():
        expert = member.expert
        try:
            with torch.inference_mode(False):
                found[name] = getattr(expert, "play_served", expert.play)(batch.x, batch.y)
        except Exception as error:
            found[name] = Fault.of(error)
        finally:
            expert.rewind()
    return found
