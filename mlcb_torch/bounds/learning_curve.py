"""The default bound of version 0.1, which runs stored by that version go on under."""

import copy
import math
from collections.abc import Iterable
from typing import NamedTuple, Self

from mlcb_torch._common.checks import number
from mlcb_torch.bounds._race import Race, RaceBound
from mlcb_torch.bounds.base import Feedback, Interval, Record

# Stored runs rely on these. The search that chose them is not in the repository.
_LATEST_POWER = 8
_SURE_ERRORS = 2.0
_UNSEEN_SCORES = 2.0
_ONE_ERROR_AT = 6.0
_MISSED_SHARE = 0.5
_STALLED_AT = 0.05
_LEAST_PROMISE, _MOST_PROMISE, _LEAST_CLAIM = 0.1, 2.0, 0.5
_WIDENING, _WIDEST = 0.5, 3.0


class _Terms(NamedTuple):
    """How much each reason for doubt counts in the LCB."""

    error: float
    waiting: float
    prior: float
    progress: float
    ahead: float
    spare: float
    stalled: float
    most_progress: float = math.inf


# A saved run keeps the edition that it began with, so that it resumes exactly after an upgrade.
_EDITIONS = {
    1: _Terms(error=1, waiting=1, prior=0, progress=1, ahead=1, spare=0.25, stalled=3),
    2: _Terms(
        error=0.5,
        waiting=0.5,
        prior=0.75,
        progress=8,
        ahead=2,
        spare=2 / 3,
        stalled=0.75,
        most_progress=0.1,
    ),
}


class LearningCurve(RaceBound):
    """Estimates each expert's U from its own progress. It gives up the guarantee.

    The mean lets an expert's clumsy first updates fade, and the UCB is about one standard error
    above it. The LCB is a fraction of the mean: a smaller one while the curve still falls, and
    the longer `MLCB` has passed the expert over. Scaling all scores scales the whole interval.

    A small model's curve tends to level off early and a large one's late. So less is expected of
    a model that is smaller than the advisor, and it needs more evidence to take the lead.

    An expert that states a `regret_bound` gets U(n)/n in place of the estimate.

    Args:
        patience: Multiplies what is allowed for progress and for waiting. Raise it for a pool
            with slow starters.
        use_sizes: Turn it off for a pool whose small models are the likely winners.
    """

    bounded, non_negative = False, True
    edition = 2
    use_sizes = True

    def __init__(self, patience: float = 1.0, *, use_sizes: bool = True) -> None:
        if not isinstance(use_sizes, bool):
            raise TypeError(f"use_sizes must be True or False, got {use_sizes!r}.")
        self.patience = number("patience", patience, closed=True)
        self.use_sizes = use_sizes

    @property
    def heeds_sizes(self) -> bool:
        """Edition 1 knows nothing of sizes."""
        return self.use_sizes and self.edition > 1

    def in_edition(self, edition: int) -> Self:
        """This bound as a saved run had it. A copy, since schedulers may share a bound."""
        bound = copy.copy(self)
        bound.edition = edition
        return bound

    def new_record(self) -> Record:
        # Three means weigh update n by 1 (life), by n (recent) and by n⁸ (latest).
        return dict.fromkeys(
            (
                *("updates", "life", "life_square", "life_weight"),
                *("recent", "recent_square", "recent_weight", "recent_noise"),
                *("latest", "latest_weight", "latest_noise"),
                *("mean", "error", "progress"),
                # The rounds, and an equal split of all updates so far, of the spare ones, and of
                # those before this expert joined.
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
        # A record has the keys of `note_size` only once that has seen it.
        ucb = mean + radius * record.get("widening", 1.0)
        error = radius / mean if mean > 0 else 0.0
        waiting = self.patience * record["fair"] / updates**2
        if regret is not None:
            return Interval(mean * math.exp(-error - waiting) - regret / updates, mean, ucb)
        terms = _EDITIONS[self.edition]
        # Size scales only what is allowed without evidence, so a small model can prove itself.
        unproven = terms.waiting * waiting + self.patience * terms.prior / math.sqrt(updates)
        doubt = terms.error * error + record.get("promise", 1.0) * unproven
        # Its progress so far, carried on to the length of the run. The cap ranks all who learn
        # briskly by their means: a slow learner's long descent would otherwise outbid a better one.
        ahead = terms.progress + terms.ahead * math.log(max(record["rounds"] / updates, 1.0))
        doubt += self.patience * min(record["progress"], terms.most_progress) * ahead
        # A flat curve may be a plateau, so every expert is owed some updates whatever its loss.
        owed = self.patience * (terms.spare * record["spare"] + _MISSED_SHARE * record["missed"])
        return Interval(mean * math.exp(-doubt) / (1 + (owed / updates) ** 4), mean, ucb)

    def leaders(self, slots: int) -> int:
        return slots // 2

    def join(self, record: Record, missed: float) -> None:
        record["missed"] = missed

    def place(self, experts: Iterable[tuple[Record, int]], race: Race) -> None:
        rounds, slots = float(race.rounds), race.slots
        turns, spare = rounds / race.experts, self.spare_slots(race.advisor, slots)
        for record, size in experts:
            self.note_size(record, size, race.advisors_size, race.sizes.largest)
            record["rounds"], record["fair"] = rounds, turns * slots
            # What a stalled advisor adds is shared equally, so no small model is written off.
            record["spare"] = turns * (spare + slots // 2 * (record["claim"] - 1))

    def note_size(self, record: Record, size: int, advisors_size: int, largest: float) -> None:
        """Set the factors on its doubt, its owed updates and its UCB's radius. 0 is unknown."""
        ratio = size / advisors_size if size and advisors_size else 1.0
        promise = record["promise"] = min(max(ratio, _LEAST_PROMISE), _MOST_PROMISE)
        record["claim"] = max(promise, _LEAST_CLAIM)
        record["widening"] = min(1 + _WIDENING * math.log(largest / size), _WIDEST) if size else 1.0

    def spare_slots(self, advisor: Record, slots: int) -> float:
        """What exploring may use: half of the slots, and more once the advisor has stalled."""
        if advisor["mean"] == 0:
            return slots // 2
        may_gain = advisor["progress"] + _SURE_ERRORS * advisor["error"] / advisor["mean"]
        stalled = _EDITIONS[self.edition].stalled
        return slots // 2 + stalled / slots / (1 + min(may_gain / _STALLED_AT, 1e6) ** 2)
