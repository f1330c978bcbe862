"""The default bound: a forecast of each expert's learning curve."""

import math
from collections.abc import Iterable

from mlcb_torch._common.checks import number
from mlcb_torch.bounds import _curve, _race
from mlcb_torch.bounds._curve import Curve
from mlcb_torch.bounds._prior import SPAN, Prior
from mlcb_torch.bounds._race import Race
from mlcb_torch.bounds.base import Bound, Feedback, Forecast, Interval

_USUAL_LOG_DELTA = math.log(0.05)
"""There, the deviations count as they were fitted."""
_LASTING = (
    *("life", "advice_lead", "advice_examples", "credit", "cost", "most_room", "placed"),
    *("gap", "pairs", "gap_noise", "last_gap", "paired_at", "leader_at"),
)
"""What a record keeps when drift mode drops its curve."""


class CurveForecast(Bound):
    """Follows the level and the slope of each expert's loss. It gives up the guarantee.

    The UCB is a little above the present loss of the expert's advice. The LCB is the lower end of
    the forecast for as many more updates as the run has had rounds. Any finite score will do:
    scaling or shifting all scores does the same to the intervals, and changes no choice.

    A flat curve may be a plateau, so updates that the leader can spare are dealt out to all. An
    expert that states a `regret_bound` gets none of those, and U(n)/n in place of the forecast.

    Args:
        patience: Multiplies the spare updates and the LCB's distance from the forecast. Raise it
            for a pool with slow starters.
        use_sizes: Whether larger models are at first expected to improve for longer. Turn it off
            for a pool whose small models are the likely winners.
    """

    bounded, splits_delta, ranks_sizes = False, False, True
    prior = Prior()
    head_start = prior.head_start

    def __init__(self, patience: float = 1.0, *, use_sizes: bool = True) -> None:
        if not isinstance(use_sizes, bool):
            raise TypeError(f"use_sizes must be True or False, got {use_sizes!r}.")
        self.patience = number("patience", patience, closed=True)
        self.use_sizes = use_sizes

    @property
    def heeds_sizes(self) -> bool:
        return self.use_sizes

    def new_record(self) -> Curve:
        return _curve.new_curve()

    def update(
        self, record: Curve, feedback: Feedback, delta: float, *, is_shared: bool = False
    ) -> None:
        """`is_shared` says that the batch is an outlier for the other experts too."""
        examples, mean, variance, regret = feedback
        _curve.observe(record, self.prior, mean, variance, examples, is_shared)
        if regret is not None:
            record["most_room"] = min(regret / record["updates"], _curve.HUGE / 2)
        if not record["placed"]:  # Outside a race, a curve is its own leader.
            margin, _ = _race.outlook(record, self.prior, 1)
            _race.place(record, Race(record, record["updates"], 1, 1), self.prior, 0.0, margin, 0.0)

    def compare_advice(self, record: Curve, own: Feedback, advice: float) -> None:
        _curve.compare_advice(record, own.mean, advice, own.examples)

    def interval(self, record: Curve, updates: int, regret: float | None, delta: float) -> Interval:
        width = math.sqrt(math.log(delta) / _USUAL_LOG_DELTA)
        lcb, mean, ucb = _race.interval(record, self.prior, width, self.patience)
        if regret is not None:
            # U says how much it may yet gain, so only the noise of its mean is in doubt. Allowing
            # more for that as the run goes on brings back an expert that had bad luck.
            variance = record["noise"] * record["level_variance"] * math.log1p(record["rounds"])
            variance *= 1 + SPAN / updates  # A few equal scores must not look certain.
            lcb = mean - width * self.patience * math.sqrt(variance) - regret / updates
        return Interval(lcb, mean, ucb)

    def forecast(self, record: Curve, advisor: Curve, rounds: int) -> Forecast:
        return Forecast(*_race.forecast(record, advisor, self.prior, rounds))

    def is_owed(self, record: Curve) -> bool:
        is_short: bool = record["updates"] < max(record["owed"], record["trial"])
        # An outlier calls for a second look, as it may be the start of a change.
        return (is_short or record["was_clipped"] > 0) and record["most_room"] == _curve.HUGE

    def leaders(self, slots: int) -> int:
        """How many of the slots go to the best advice."""
        return slots // 2

    def join(self, record: Curve, missed: float) -> None:
        """Take note of a newcomer, which is owed its part of the last rounds that it `missed`."""
        record["rounds"] = max(missed - 2 * self.prior.mature_updates, 0.0)
        record["is_late"] = float(missed > 0)

    def succeed(self, young: Curve, old: Curve, rounds: int) -> None:
        """In drift mode, `young`, which covers only the last `rounds`, takes the place of `old`."""
        young.update({key: old[key] for key in _LASTING})
        # Reckoned anew, spare updates would come in bursts, with none at all in between.
        young["owed"] = young["updates"] + max(old["owed"] - old["updates"], 0.0)
        young["rounds"] = float(rounds)

    def place(self, experts: Iterable[tuple[Curve, float]], race: Race) -> float:
        """Bring these records, each with its relative size, up to date. Returns the margin."""
        margin, spare = _race.outlook(race.leader, self.prior, race.slots)
        for record, size in experts:
            record["placed"] = 1.0
            _race.place(record, race, self.prior, size, margin, self.patience * spare)
        return margin
