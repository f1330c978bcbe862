"""One curve beside the leader's: its room to fall, the updates that it is owed, and its bounds.

No score has a known floor, so the leader's curve supplies the scale of what is left to gain.
"""

import math
from typing import NamedTuple

from mlcb_torch.bounds._curve import HUGE, TINY, Curve, ahead, level_at
from mlcb_torch.bounds._prior import CLIP, EAGERNESS, JITTER, MOST_OWED, SPAN, Prior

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


def outlook(leader: Curve, prior: Prior, slots: int) -> tuple[float, float]:
    """The margin, and the updates a round that can be spared without holding the leader back.

    The margin is how far under the leader's loss a curve might yet get. For an error rate it is
    near that rate: its variance is too, and shrinks as the rate falls.
    """
    deviation, falling = math.sqrt(leader["variance"]) + TINY, max(-leader["slope"], 0.0)
    fallen = min((leader["top"] - leader["level"]) / deviation, CLIP * CLIP)
    margin = prior.margin_of_noise * deviation / (fallen + 0.5) + prior.margin_of_slope * falling
    steepness = falling / (prior.stalled_slope * deviation)
    mature = leader["life"] / (leader["life"] + prior.mature_updates)
    stalled = mature * math.exp(-steepness * steepness)
    return margin, prior.spare_per_slot * (slots - 1) + prior.spare_when_stalled * stalled


def place(curve: Curve, race: Race, prior: Prior, size: float, margin: float, spare: float) -> None:
    """Bring a curve that has been tried up to this round. `size` is its relative size."""
    leader, rounds, experts, slots, rounds_left, drifts = race
    updates, behind = curve["updates"], curve["level"] - leader["level"]
    curve["size"] = size = size / (1 + updates / prior.size_memory)
    curve["room"] = room = min(margin + behind if behind > 0 else margin, curve["most_room"]) + TINY
    limit = max(CLIP * curve["peak"], room)
    curve["limit"] = limit if limit > 1 / HUGE else HUGE  # Scores that never varied set none.
    # The leader's variance counts as one batch, or a few lucky scores would look certain.
    variance = (curve["variance"] * updates + leader["variance"]) / (updates + 1)
    curve["noise"] = noise = variance + curve["examples"] * (JITTER * room) ** 2
    if updates == 1:
        curve["slope"] = -(prior.trend + prior.size_trend * size) * room
        curve["slope_variance"] = prior.first_spread**2 * (room * room / noise)
    # Where the data drifts, an expert that has become the best needs a run of updates to show it.
    curve["optimism"] = prior.optimism * (1 + prior.size_favour * size / 2) * (1 + drifts)

    cost = curve["cost"] / leader["cost"] if curve["cost"] and leader["cost"] else 1.0
    # What is owed is time. The floor below grows with the rounds, which a cheap expert adds to.
    curve["ahead"], share = max(rounds / 2, updates), 1 / (cost if cost > 1 else math.sqrt(cost))
    if rounds_left < math.inf:  # Explore early, and not at all in the last quarter.
        curve["ahead"] = rounds_left / cost
        share *= EAGERNESS * min(max(4 * rounds_left / (rounds + rounds_left) - 1, 0.0), 1.0)

    # A plateau looks hopeless until it ends, and usually comes before any progress.
    stuck = room / (room + (curve["top"] - curve["level"]))
    claim = share * spare * math.exp(prior.size_favour * size) * stuck * math.sqrt(stuck)
    waited, curve["rounds"] = max(rounds - curve["rounds"], 0.0), rounds
    owed = curve["owed"] + waited * min(claim, MOST_OWED * slots) / experts
    if drifts and behind == 0:  # What is served must keep learning too.
        owed = max(curve["owed"], updates - 1) + waited * MOST_OWED / 2
    curve["owed"] = max(owed, share * prior.least_owed * math.sqrt(rounds / experts))

    # All face the same data, so the leader shows what there was to learn after the same effort.
    curve["fall"] = fall = max(level_at(leader, updates * cost) - leader["level"], 0.0)
    lag, doubt = behind + curve["offset"] - fall, math.sqrt(noise * curve["level_variance"]) + TINY
    # One that has learned a tenth of what the leader had by then may repeat a tenth of the rest.
    learned = abs(leader["top"] - leader["level"] - fall) + 2 * doubt
    curve["pace"] = max(1 - lag / learned, 0.0) if lag > 0 else 1.0
    # A fair trial goes on for as long as it keeps up with the leader's past.
    keeps_up = (1 - math.tanh(lag / (doubt + fall / CLIP**2) / 2)) / 2
    is_worth_it = fall / (fall + prior.trial_fall * margin)
    curve["trial"] = share * prior.trial * leader["updates"] / experts * is_worth_it * keeps_up


def interval(
    curve: Curve, prior: Prior, width: float, patience: float
) -> tuple[float, float, float]:
    """The LCB, the advice's present loss and the UCB. `width` multiplies the deviations."""
    mean, noise = curve["level"] + curve["credit"] + curve["offset"], curve["noise"]
    deviation = math.sqrt(noise * curve["level_variance"])
    deviation += curve["trust"] * (curve["gap_deviation"] - deviation)
    caution = prior.caution * max(1 - prior.size_favour * curve["size"], 0.0)
    if curve["is_late"]:  # A newcomer must not take over by luck.
        caution += SPAN / max(curve["life"], 1.0)
    level, _, variance, _, _ = ahead(curve, prior, curve["ahead"])
    fall = curve["level"] - level + curve["pace"] * curve["fall"]
    fall += width * patience * curve["optimism"] * math.sqrt(noise * variance)
    # However steep it is now, it levels off within its room.
    lcb = mean + curve["room"] * math.expm1(-fall / curve["room"]) if fall > 0 else mean
    return lcb, mean, mean + width * caution * deviation


def forecast(
    curve: Curve, leader: Curve, prior: Prior, rounds: float
) -> tuple[float, float, float]:
    """The first decile, median and last decile of the advice's loss after `rounds` updates."""
    updates, room, noise = curve["updates"], curve["room"], curve["noise"]
    now = curve["level"] + curve["credit"] + curve["offset"]
    # One that has stopped falling far behind the leader is ever less likely to catch up.
    deviation = math.sqrt(noise * curve["level_variance"])
    fallen = max(level_at(curve, updates / SPAN) - curve["level"] - 2 * deviation, 0.0)
    enough = prior.least_learning * max(curve["level"] - leader["level"], 0.0)
    able = max(min(fallen / (enough + TINY), 1.0), 1 / (1 + (updates / SPAN) ** 2))

    # The rest is in the log of the room. Its own curve is carried on, and drawn to the leader's.
    level, _, variance, _, _ = ahead(curve, prior, max(rounds - updates, 0.0))
    own = -able * max(curve["level"] - level, 0.0) / room
    to_come = leader["level"] - ahead(leader, prior, max(rounds - leader["updates"], 0.0))[0]
    leaders = math.log(min(leader["room"] / room, 1.0)) - max(to_come, 0.0) / leader["room"]
    gap, span = min(leaders - own, 0.0), math.log(max(rounds / updates, 1.0))
    centre = own - gap * math.expm1(-prior.closing * span * able)
    unsure = prior.band_of_closing * gap * math.expm1(-prior.closing * span)
    radius = _DECILE * math.hypot(unsure, min(math.sqrt(noise * variance) / room, 1.0))
    # Noise alone can be wider than the room, which is nil for an expert that never learns.
    least, value = _DECILE * deviation, now + room * math.expm1(centre)
    low = min(now + room * math.expm1(centre - radius), value - least)
    # More training seldom makes an expert worse than it is.
    high = min(now + room * math.expm1(min(centre + radius, 1.0)), now + 2 * least)
    return low, value, max(high, value + least)
