"""Scores one expert on a batch outside the rounds, as for a validation set."""

import math
from functools import partial

import torch

from mlcb_torch._common.refusal import Refusal
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round import stages
from mlcb_torch._round.attempt import Attempt, Tasks
from mlcb_torch._round.batch import Batch
from mlcb_torch._round.race import Race
from mlcb_torch._round.scoring import NO_LABEL, Job
from mlcb_torch.results import Evaluation


def evaluate(race: Race, name: str, batch: Batch) -> Evaluation:
    """By the measure that it is ranked by. If only its step can tell, that is run and undone."""
    ranked_by = race.roster.find(name).ranked_by
    outputs = race.pool.gather([name], partial(stages.advise, batch, batch.x))[name]
    batch.confirm()
    if batch.y is None or (ranked_by == "scores" and race.scorer.is_default):
        attempt = Attempt(race, batch, Tasks(train=[name]))
        try:
            with torch.inference_mode(False):
                outcome = race.pool.gather([name], attempt.score)[name]
        finally:
            race.pool.rewind([name])
        scored = outcome.fault or outcome.own
        outputs = None if isinstance(outputs, Fault) else outputs
    else:
        (scored,) = race.scorer.measure([Job([outputs], batch.y)], batch)
    assert scored is not None
    if not isinstance(scored, Fault):
        return Evaluation(scored.feedback.mean, scored.feedback.examples, outputs)
    if NO_LABEL in scored.reason:
        return Evaluation(math.nan, 0, outputs)
    error = Refusal if scored.kind == "refusal" else ValueError
    raise error(f"The expert {name!r} cannot be scored: {scored.reason}") from scored.error
