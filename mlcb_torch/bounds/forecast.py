"""The default bound: a forecast of each expert's learning curve."""

import math
from collections.abc import Iterable

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import _curve
from mlcb_torch.bounds._race import Race, RaceBound
from mlcb_torch.bounds.base import Feedback, Forecast, Interval, Record

_USUAL_LOG_DELTA = -6.0
"""About that of an expert's share of δ = 0.05. There, the deviations count as they were fitted."""


class CurveForecast(RaceBound):
    """Follows the level and the slope of each expert's loss. It gives up the guarantee.

    The UCB is a little above the present loss of the expert's advice. The LCB is the lower end of
    the forecast for as many more updates as the run has had rounds. Both depend on the expert's
    own scores alone, and scaling all scores scales the whole interval.

    A flat curve may be a plateau, so updates that the advisor can spare are dealt out to all. An
    expert that states a `regret_bound` gets none of those, and U(n)/n in place of the forecast.

    Args:
        patience: Multiplies the spare updates and the LCB's distance from the median. Raise it for
            a pool with slow starters.
        use_sizes: Whether larger models are at first expected to improve for longer. Turn it off
            for a pool whose small models are the likely winners.
    """

    bounded, non_negative, ranks_sizes = False, True, True

    def __init__(self, patience: float = 1.0, *, use_sizes: bool = True) -> None:
        if not isinstance(use_sizes, bool):
            raise TypeError(f"use_sizes must be True or False, got {use_sizes!r}.")
        self.patience = number("patience", patience, closed=True)
        self.use_sizes = use_sizes
        fitted = _curve.Prior()
        self._prior = fitted._replace(optimism=self.patience * fitted.optimism)
        self.head_start = math.exp(-fitted.head_start)

    @property
    def heeds_sizes(self) -> bool:
        return self.use_sizes

    def new_record(self) -> Record:
        return dict.fromkeys(_curve.KEYS, 0.0)

    def update(self, record: Record, feedback: Feedback, delta: float) -> None:
        _curve.observe(record, self._prior, feedback.mean, feedback.variance, feedback.examples, 1)
        if feedback.regret is not None:
            record["owed"] = -math.inf
            record["examples"] = record.get("examples", 0.0) + feedback.examples

    def compare_advice(self, record: Record, own: Feedback, advice: float) -> None:
        _curve.compare_advice(record, own.mean * own.examples, advice * own.examples)

    def interval(
        self, record: Record, updates: int, regret: float | None, delta: float
    ) -> Interval:
        width = math.sqrt(math.log(delta) / _USUAL_LOG_DELTA)
        if regret is None:
            return Interval(*_curve.interval(record, self._prior, width))
        # U says how much it may yet gain, so only the noise of its mean is in doubt. Allowing more
        # for that as the run goes on brings back an expert that had bad luck.
        mean, error = record["score"], width * _curve.standard_error(record)
        doubt = self.patience * error * math.sqrt(math.log1p(record["rounds"]))
        return Interval(mean - doubt - regret / updates, mean, mean + error)

    def forecast(self, record: Record, advisor: Record, rounds: int) -> Forecast:
        return Forecast(*_curve.forecast(record, advisor, self._prior, rounds))

    def is_owed(self, record: Record) -> bool:
        return record["updates"] < record["owed"]

    def leaders(self, slots: int) -> int:
        return slots // 2

    def succeed(self, young: Record, old: Record, rounds: int) -> None:
        # Reckoned anew, spare updates would come in bursts, with none at all in between.
        young["owed"] += young["updates"] + max(old["owed"] - old["updates"], 0.0)
        young["rounds"], young["drifts"] = rounds, old["drifts"]

    def place(self, experts: Iterable[tuple[Record, int]], race: Race) -> None:
        prior, slots = self._prior, race.slots
        spare = self.patience * _curve.spare_updates(
            race.advisor, race.advisors_updates, prior, slots
        )
        for record, size in experts:
            relative = _curve.relative_size(prior, *race.sizes.standing(size))
            if relative != record["size"]:
                _curve.resize(record, prior, relative)
            record["drifts"] = float(race.drifts)
            _curve.catch_up(record, prior, race.rounds, spare, slots, race.experts)
