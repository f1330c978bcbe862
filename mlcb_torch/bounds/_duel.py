"""A rival's difference from the leader on the batches that both saw.

Whatever makes a batch hard for all cancels out. The difference sets an offset on the rival's
curve, which counts as far as it is sharper than the two curves are.
"""

import math

from mlcb_torch.bounds._curve import TINY, Curve, credit, has_jumped, leaning, limit

_FADING = 4.0
"""A pair's weight goes as this power of the two experts' ages, since both keep learning."""
_MOST_PAIRS_IN_DRIFT = 60.0
_UNSHARED_SPAN = 50.0


def pair(rival: Curve, leader: Curve, difference: float, unshared: float, drifts: bool) -> float:
    """Take in the rival's mean score less the leader's, and return the new `unshared`.

    That is the part of two experts' noise which is left in their difference.
    """
    noise = (rival["noise"] + leader["noise"]) / rival["examples"]
    ages = (rival["paired_at"] + 1) / (rival["life"] + 1)
    ages *= (rival["leader_at"] + 1) / (leader["life"] + 1)
    pairs, surprise = rival["pairs"] * min(ages, 1.0) ** _FADING, difference - rival["gap"]
    if rival["pairs"] > 0:
        most = max(limit(rival), limit(leader))
        surprise = min(max(surprise, -most), most)
        deviation = math.sqrt(unshared * noise * (1 + 1 / (pairs + TINY)))
        rival["gap_lean"] = leaning(rival["gap_lean"], surprise, deviation)
        if has_jumped(rival["gap_lean"]):
            pairs, rival["gap_lean"] = min(pairs, 1.0), rival["gap_lean"] / 2
        seen = min(surprise * (surprise / noise) * pairs / (pairs + 1), 8 * unshared)
        unshared = min(max(unshared + (seen - unshared) / _UNSHARED_SPAN, 1e-6), 1.0)
    rival["pairs"] = pairs = (min(pairs, _MOST_PAIRS_IN_DRIFT) if drifts else pairs) + 1
    rival["gap"] += surprise / pairs
    rival["paired_at"], rival["leader_at"] = rival["life"], leader["life"]

    by_curves = rival["level"] + credit(rival) - leader["level"] - credit(leader)
    leaders_variance = leader["noise"] * leader["level_variance"]
    of_curves, of_pairs = (
        rival["noise"] * rival["level_variance"] + leaders_variance,
        unshared * noise / pairs,
    )
    # Curves that are far from the pairs have met batches of unlike difficulty.
    disagreement = rival["gap"] - by_curves
    of_curves += max(disagreement**2 - 9 * (of_curves + of_pairs), 0.0)
    rival["trust"] = of_curves / (of_curves + 1.5 * of_pairs + TINY * TINY)
    rival["offset"] = rival["trust"] * disagreement
    rival["gap_deviation"] = math.sqrt(leaders_variance) + math.sqrt(of_pairs)
    return unshared


def rebase(rival: Curve, leader: Curve) -> None:
    """Restate a duel as one with a new `leader`, whose own duel is not yet cleared."""
    rival["gap"] -= leader["gap"]
    rival["pairs"] *= leader["pairs"] / (rival["pairs"] + leader["pairs"] + TINY)
    rival["offset"] -= leader["offset"]
    rival["leader_at"], rival["gap_lean"] = leader["life"], 0.0
    if rival["pairs"] == 0:
        clear(rival)


def depose(old: Curve, new: Curve) -> None:
    """Turn the new leader's duel into the old one's."""
    old["gap"], old["offset"] = -new["gap"], -new["offset"]
    old["pairs"], old["trust"] = new["pairs"], new["trust"]
    old["gap_deviation"] = new["gap_deviation"]
    old["paired_at"], old["leader_at"] = old["life"], new["life"]
    clear(new)


def clear(curve: Curve) -> None:
    curve["gap"] = curve["pairs"] = curve["gap_lean"] = curve["offset"] = curve["trust"] = 0.0
