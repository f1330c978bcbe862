"""What was served for a round's batch: the present advice, an earlier answer, or a blend."""

from collections.abc import Callable, Mapping
from typing import Any

from mlcb_torch._common import targets
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.refusal import Refusal
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round.batch import Batch, as_outputs
from mlcb_torch._round.race import Race
from mlcb_torch._round.scoring import Job, Measurement


class Offer:
    is_advice = False
    """Whether it is the advisor's present advice, which is scored along with the experts."""
    outputs: Any = None
    """Otherwise what is to be scored, if anything."""
    known: Mapping[str, Any] = {}
    """Present advice that has been computed already, the advisor's first."""
    teach_blend: Callable[[], None] | None = None

    def __init__(self, race: Race, batch: Batch, served: Any) -> None:
        (x, y), latest = batch.scored, race.serving.latest
        is_wanted = served is not None or (race.serves and race.rounds % race.advise_every == 0)
        if y is None or not is_wanted:
            return
        if latest is not None and latest.period is not race.serving.period:
            latest = None
        if race.blend is not None:
            is_known = latest is not None and latest.x is not None and latest.x.matches(x)
            self.known = latest.advice if latest and is_known else race.serving.advice(batch, x)
            race.serving.settle()
            self.outputs = as_outputs(served)
            if served is None:
                self.outputs = _or_bad_batch(race.blend.mix, self.known)
        elif served is None:
            self.is_advice = True
        elif latest is not None and served is latest.outputs:
            self.is_advice, self.known = True, latest.advice
        else:
            self.outputs = as_outputs(served)

    def score(self, race: Race, batch: Batch) -> Measurement:
        """Of `outputs`. It also prepares the blend's step."""
        y, blend = batch.scored[1], race.blend
        job = Job([self.outputs], y, race.watch.wants_classes(race.rounds))
        (measured,) = race.scorer.measure([job], batch)
        if isinstance(measured, Fault):
            raise ValueError(_UNSCORABLE.format(measured.reason)) from measured.error
        if blend is not None:
            y = targets.skipping(y, race.scorer.skipped) if blend.has_default_loss else y
            self.teach_blend = _or_bad_batch(blend.prepare_step, self.known, y)
        return measured


_UNSCORABLE = "What was served cannot be scored: {}"


def _or_bad_batch(work: Callable[..., Any], *arguments: Any) -> Any:
    """No single expert answers for what a blend has served."""
    try:
        return work(*arguments)
    except Refusal:
        raise
    except Exception as error:
        reraise_interrupt(error)
        raise ValueError(_UNSCORABLE.format(error)) from error
