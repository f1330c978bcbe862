"""The default bound: where an expert's learning curve is now, and how far it may yet fall."""

import math

from mlcb_torch._checks import number
from mlcb_torch.bounds.base import Bound, Feedback, Interval, Record

# Chosen on the tuning half of experiments/benchmark; docs/benchmark.md explains each.
_LATEST_POWER = 8
_SURE_ERRORS = 2.0
_UNSEEN_SCORES = 2.0
_ONE_ERROR_AT = 6.0
_SPARE_SHARE, _MISSED_SHARE = 0.25, 0.5
_STALLED_SLOTS, _STALLED_AT = 3.0, 0.05


class LearningCurve(Bound):
    """Estimates each expert's U from its own progress. It gives up the guarantee.

    The mean lets an expert's clumsy first updates fade, and the UCB is about one standard error
    above it. The LCB is a fraction of the mean: a smaller one while the curve still falls, and
    the longer `MLCB` has passed the expert over. Scaling all scores scales the whole interval.

    An expert that states a `regret_bound` gets U(n)/n in place of the estimate.

    Args:
        patience: Multiplies what is allowed for progress and for waiting. Raise it for a pool
            with slow starters.
    """

    def __init__(self, patience: float = 1.0) -> None:
        self.patience = number("patience", patience, closed=True)

    def new_record(self) -> Record:
        # Three means weigh update n by 1 (life), by n (recent) and by n⁸ (latest).
        return dict.fromkeys(
            (
                *("updates", "life", "life_square", "life_weight"),
                *("recent", "recent_square", "recent_weight", "recent_noise"),
                *("latest", "latest_weight", "latest_noise"),
                *("mean", "error", "progress"),
                # `MLCB` keeps these: the rounds, and an equal split of all updates so far, of the
                # spare ones, and of those before this expert joined.
                *("rounds", "fair", "spare", "missed"),
            ),
            0.0,
        )

    def update(self, record: Record, feedback: Feedback, delta: float) -> None:
        examples, score = feedback.examples, feedback.mean
        square = feedback.variance + score * score
        updates = record["updates"] = record["updates"] + 1

        record["life_weight"] += examples
        share = examples / record["life_weight"]
        life = record["life"] = record["life"] + share * (score - record["life"])
        record["life_square"] += share * (square - record["life_square"])

        # A mean's "noise" is one over its effective number of examples.
        weight = examples * updates
        record["recent_weight"] += weight
        share = weight / record["recent_weight"]
        recent = record["recent"] = record["recent"] + share * (score - record["recent"])
        record["recent_square"] += share * (square - record["recent_square"])
        noise = (1 - share) ** 2 * record["recent_noise"] + share * share / examples
        record["recent_noise"] = noise

        weight = examples * updates**_LATEST_POWER
        record["latest_weight"] += weight
        share = weight / record["latest_weight"]
        record["latest"] += share * (score - record["latest"])
        latest_noise = (1 - share) ** 2 * record["latest_noise"] + share * share / examples
        record["latest_noise"] = latest_noise

        # A few lucky scores must not look certain, so allow for unseen ones of the size that makes
        # up the loss: 1 for 0-1 error, and the most that is possible while all have been 0.
        unseen = _UNSEEN_SCORES * (record["life_square"] / life if life > 0 else 1.0)
        variance = max(0.0, record["recent_square"] - recent * recent) + unseen * unseen * noise
        record["error"] = math.sqrt(variance * noise)
        # The latest mean takes over only when it is surely lower, as it is after a plateau.
        surely = record["latest"] + _SURE_ERRORS * math.sqrt(variance * latest_noise)
        record["mean"] = min(recent, surely)
        record["progress"] = life / recent - 1 if life > recent > 0 else 0.0

    def interval(
        self, record: Record, updates: int, regret: float | None, delta: float
    ) -> Interval:
        mean = record["mean"]
        radius = record["error"] * math.sqrt(-math.log(delta) / _ONE_ERROR_AT)
        doubt = radius / mean if mean > 0 else 0.0
        doubt += self.patience * record["fair"] / updates**2
        if regret is not None:
            return Interval(mean * math.exp(-doubt) - regret / updates, mean, mean + radius)
        # Its progress so far, carried on to the length of the run.
        ahead = 1 + math.log(max(record["rounds"] / updates, 1.0))
        doubt += self.patience * record["progress"] * ahead
        # A flat curve may be a plateau, so every expert is owed some updates whatever its loss.
        owed = self.patience * (_SPARE_SHARE * record["spare"] + _MISSED_SHARE * record["missed"])
        return Interval(mean * math.exp(-doubt) / (1 + (owed / updates) ** 4), mean, mean + radius)

    def spare_slots(self, advisor: Record, slots: int) -> float:
        """What exploring may use: half of the slots, and more once the advisor has stalled."""
        if advisor["mean"] == 0:
            return slots // 2
        may_gain = advisor["progress"] + _SURE_ERRORS * advisor["error"] / advisor["mean"]
        return slots // 2 + _STALLED_SLOTS / slots / (1 + min(may_gain / _STALLED_AT, 1e6) ** 2)
