"""One curve beside the leader's: its room to fall, the updates that it is owed, and its bounds.

No score has a known floor, so the leader's curve supplies the scale of what is left to gain.
"""

import math
from typing import NamedTuple

from mlcb_torch.bounds._curve import TINY, Curve, ahead, credit, level_at
from mlcb_torch.bounds._prior import Prior

_JITTER = 0.03
"""The least noise of a batch's mean, as a part of the room, however steady the scores seem."""
_MOST_OWED = 0.8
"""As a part of an equal split of the budget, so that the best always get more than that."""
_EAGERNESS = 3.0
"""The factor on what is owed in the first half of a run whose end is known."""
_DECILE = 1.2816


class Race(NamedTuple):
    """Where a run stands."""

    leader: Curve
    """The best of those that train."""
    rounds: float
    experts: int
    slots: int
    rounds_left: float = math.inf
    drifts: bool = False
    """Whether the data may change. `rounds` then counts from the oldest evidence in use."""


def margin(leader: Curve, prior: Prior) -> float:
    """How far under the leader's loss a curve might yet get. For error rates, about that loss."""
    deviation = math.sqrt(leader["variance"])
    fall = min(leader["top"] - leader["level"], 16 * deviation) + deviation / 2 + TINY
    noisy = prior.margin_of_noise * deviation * (deviation / fall)
    return float(noisy + prior.margin_of_slope * max(-leader["slope"], 0.0) + TINY)


def spare_updates(leader: Curve, prior: Prior, slots: int) -> float:
    """How many updates a round can go to plateaus without holding the leader back."""
    steepness = -leader["slope"] / (prior.stalled_slope * math.sqrt(leader["variance"]) + TINY)
    flat = math.exp(-(min(max(steepness, 0.0), 9.0) ** 2))
    mature = leader["life"] / (leader["life"] + prior.mature_updates)
    return float(prior.spare_per_slot * (slots - 1) + prior.spare_when_stalled * flat * mature)


def place(curve: Curve, race: Race, prior: Prior, size: float, margin: float, spare: float) -> None:
    """Bring a curve that has been tried up to this round. `size` is its relative size."""
    leader, updates = race.leader, curve["updates"]
    behind = curve["level"] - leader["level"]
    curve["size"] = size = size / (1 + updates / prior.size_memory)
    curve["room"] = room = max(min(max(behind, 0.0) + margin, curve["most_room"]), TINY)
    # The leader's variance counts as one batch, or a few lucky scores would look certain.
    variance = (curve["variance"] * updates + leader["variance"]) / (updates + 1)
    curve["noise"] = noise = variance + curve["examples"] * (_JITTER * room) ** 2
    if updates == 1:
        curve["slope"] = -(prior.trend + prior.size_trend * size) * room
        curve["slope_variance"] = prior.first_spread**2 * (room * room / noise)
    # Where the data drifts, an expert that has become the best needs a run of updates to show it.
    curve["optimism"] = prior.optimism * (2.0 if race.drifts else 1.0)

    cost = curve["cost"] / leader["cost"] if curve["cost"] and leader["cost"] else 1.0
    curve["ahead"], share = max(race.rounds, updates), 1 / max(cost, 1.0)
    if race.rounds_left < math.inf:  # Explore early, and not at all in the last quarter.
        curve["ahead"], over = (
            race.rounds_left / cost,
            race.rounds / (race.rounds + race.rounds_left),
        )
        share *= _EAGERNESS * min(max(3 - 4 * over, 0.0), 1.0)

    # A plateau looks hopeless until it ends, and usually comes before any progress.
    stuck = room / (room + (curve["top"] - curve["level"]))
    claim = share * spare * math.exp(prior.size_favour * size) * stuck * math.sqrt(stuck)
    waited = max(race.rounds - curve["rounds"], 0.0)
    curve["owed"] += waited * min(claim, _MOST_OWED * race.slots) / race.experts
    least = prior.least_owed * math.sqrt(race.rounds / race.experts)
    curve["owed"], curve["rounds"] = max(curve["owed"], share * least), race.rounds

    # A fair trial: it goes on while it does as well as the leader did for the same effort.
    fall = max(level_at(leader, updates * cost) - leader["level"], 0.0)
    doubt = math.sqrt(noise * curve["level_variance"]) + fall / 16 + TINY
    is_level = 1 / (1 + math.exp(min((behind - fall) / doubt, 30.0)))
    is_worth_it = fall / (fall + prior.trial_fall * margin)
    curve["trial"] = share * prior.trial * leader["updates"] / race.experts * is_worth_it * is_level


def interval(
    curve: Curve, prior: Prior, width: float, patience: float
) -> tuple[float, float, float]:
    """The LCB, the advice's present loss and the UCB. `width` multiplies the deviations."""
    mean = curve["level"] + credit(curve) + curve["offset"]
    deviation = math.sqrt(curve["noise"] * curve["level_variance"])
    deviation += curve["trust"] * (curve["gap_deviation"] - deviation)
    caution = prior.caution * max(1 - prior.size_favour * curve["size"], 0.0)
    level, _, variance, _, _ = ahead(curve, prior, curve["ahead"])
    hope = width * patience * curve["optimism"] * math.sqrt(curve["noise"] * variance)
    fall, room = max(curve["level"] - level + hope, 0.0), max(curve["room"], deviation)
    return mean + room * math.expm1(-fall / room), mean, mean + width * caution * deviation


def forecast(
    curve: Curve, leader: Curve, prior: Prior, rounds: float
) -> tuple[float, float, float]:
    """The first decile, median and last decile of the advice's loss after `rounds` updates."""
    now = curve["level"] + credit(curve) + curve["offset"]
    deviation = math.sqrt(curve["noise"] * curve["level_variance"])
    # All face the same data, so the leader shows how much there was left to learn at this age.
    then, room = level_at(leader, curve["updates"]), curve["room"]
    missed = max(rounds - max(leader["updates"], curve["updates"]), 0.0)
    last = min(ahead(leader, prior, missed)[0], leader["level"])
    fall = max(then - last, 0.0) if curve["updates"] < rounds else 0.0
    fall = room * -math.expm1(-fall / room) if fall > room / 2 else fall
    # An expert that has learned a tenth of what the leader had may repeat a tenth of the rest.
    learned = max(leader["top"] - then, 0.0) + 2 * deviation + TINY
    pace = min(max(1 - (curve["level"] - then) / learned, 0.0), 1.0)
    value = now - prior.catching_up * pace * fall
    radius = _DECILE * math.sqrt(
        deviation**2
        + (prior.band_of_fall * fall) ** 2 * (0.25 + 0.75 * pace)
        + (prior.band_of_margin * min(margin(leader, prior), room)) ** 2
    )
    return value - radius, value, value + radius
