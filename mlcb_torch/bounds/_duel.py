"""A rival's difference from the leader on the batches that both saw.

Whatever makes a batch hard for all cancels out. The difference sets an offset on the rival's
curve, which counts as far as it is sharper than the two curves are.
"""

import math

from mlcb_torch.bounds._curve import TINY, Curve, leaning
from mlcb_torch.bounds._prior import CLIP, JUMP, PAIRS, SPAN, SURE, Prior


def pair(rival: Curve, leader: Curve, difference: float, unshared: float) -> float:
    """Take in the rival's mean score less the leader's, and return the new `unshared`.

    That is the part of two experts' noise which is left in their difference, over the whole pool.
    """
    pairs, most = rival["pairs"], max(rival["limit"], leader["limit"])
    noise = (rival["noise"] + leader["noise"]) / rival["examples"]
    if pairs == 0:
        rival["gap"], rival["gap_noise"] = rival["level"] - leader["level"], unshared * noise
    surprise = difference - rival["gap"]
    if abs(surprise) > most:
        surprise = math.copysign(most, surprise)
    if pairs > 0:
        deviation = math.sqrt(rival["gap_noise"] * (1 + 1 / pairs))
        is_outlier = rival["was_clipped"] + leader["was_clipped"] == 1
        lean = leaning(rival["gap_lean"], surprise, deviation, is_outlier)
        if abs(lean) > JUMP:
            pairs, lean = min(pairs, 1.0), lean / 2
        rival["gap_lean"], seen = lean, (rival["gap"] + surprise - rival["last_gap"]) ** 2 / 2
        rival["gap_noise"] += (seen - rival["gap_noise"]) / (SPAN + pairs / 2)
        unshared += (min(seen / noise, CLIP * CLIP * unshared + TINY) - unshared) / PAIRS
    rival["pairs"], rival["last_gap"] = pairs + 1, rival["gap"] + surprise
    rival["gap"] += surprise / (pairs + 1)
    return min(unshared, 1.0)


def reconcile(rival: Curve, leader: Curve, prior: Prior, margin: float, drifts: bool) -> float:
    """Let the pairs fade as far as the two experts have aged, and set the rival's offset.

    Returns how much lower the loss of its present advice could prove, if it were scored more.
    """
    ages = (rival["paired_at"] + 1) / (rival["life"] + 1)
    ages *= (rival["leader_at"] + 1) / (leader["life"] + 1)
    rival["paired_at"], rival["leader_at"] = rival["life"], leader["life"]
    pairs = rival["pairs"] * ages**prior.fading if ages < 1 else rival["pairs"]
    rival["pairs"] = pairs = min(pairs, PAIRS) if drifts else pairs
    rivals_variance = rival["noise"] * rival["level_variance"]
    if pairs < 1 / PAIRS:
        clear(rival)
    else:
        leaders_variance = leader["noise"] * leader["level_variance"]
        of_curves, of_pairs = rivals_variance + leaders_variance, rival["gap_noise"] / pairs
        by_curves = rival["level"] + rival["credit"] - leader["level"] - leader["credit"]
        # Curves that are far from the pairs have met batches of unlike difficulty.
        disagreement = rival["gap"] - by_curves
        of_curves += max(disagreement**2 - SURE**2 * (of_curves + of_pairs), 0.0)
        rival["trust"] = of_curves / (of_curves + of_pairs + TINY * TINY)
        rival["offset"] = rival["trust"] * disagreement
        rival["gap_deviation"] = math.sqrt(leaders_variance) + math.sqrt(of_pairs)
    paired = min(margin, math.sqrt(rival["gap_noise"])) / math.sqrt(pairs + 1)
    return float(SURE * (paired + (1 - rival["trust"]) * math.sqrt(rivals_variance)))


def outdate(rival: Curve, score: float) -> None:
    """Raise a level that the pairs and a new `score` both show to be far too low.

    The pairs will fade, and an idle curve must not fall back to what it was before a drift.
    """
    lift = min(rival["offset"], score - rival["level"] - rival["credit"])
    if lift > SURE * math.sqrt(rival["noise"] * rival["level_variance"]):
        rival["level"], rival["offset"] = rival["level"] + lift, rival["offset"] - lift
        rival["top"] = max(rival["top"], rival["level"])


def rebase(rival: Curve, leader: Curve) -> None:
    """Restate a duel as one with a new `leader`, whose own duel is not yet cleared."""
    rival["gap"] -= leader["gap"]
    rival["last_gap"] -= leader["gap"]
    rival["offset"] -= leader["offset"]
    rival["pairs"] *= leader["pairs"] / (rival["pairs"] + leader["pairs"])
    rival["leader_at"], rival["gap_lean"] = leader["life"], 0.0
    if rival["pairs"] == 0:
        clear(rival)


def depose(old: Curve, new: Curve) -> None:
    """Turn the new leader's duel into the old one's."""
    old["gap"], old["last_gap"], old["offset"] = -new["gap"], -new["last_gap"], -new["offset"]
    old["pairs"], old["trust"] = new["pairs"], new["trust"]
    old["gap_noise"], old["gap_deviation"] = new["gap_noise"], new["gap_deviation"]
    old["paired_at"], old["leader_at"] = old["life"], new["life"]


def clear(curve: Curve) -> None:
    curve["gap"] = curve["pairs"] = curve["gap_lean"] = curve["offset"] = curve["trust"] = 0.0
