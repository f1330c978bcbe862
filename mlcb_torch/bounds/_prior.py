"""The default rule's constants. None has the score's unit. docs/reference/method.md has more."""

from typing import NamedTuple


class Prior(NamedTuple):
    """docs/results/benchmark.md says how these were fitted."""

    # The margin: how far under the leader's loss a curve might yet get.
    margin_of_noise: float = 0.58
    """Times the variance of an example's score, over the leader's whole fall."""
    margin_of_slope: float = 0.7
    """Times the leader's fall per e-fold of updates."""

    # A curve. Its slopes are per e-fold of updates, as parts of its room to fall.
    trend: float = 0.02
    """A typical slope."""
    spread: float = 0.11
    """The standard deviation of a slope about the trend."""
    first_spread: float = 0.52
    """The same at the first update."""
    reversion: float = 0.5
    """How fast a slope returns to the trend."""

    # Its bounds.
    optimism: float = 0.85
    """The LCB's distance from the forecast, in standard deviations."""
    caution: float = 1.0
    """The UCB's distance from the present loss, in standard deviations."""
    head_start: float = 0.17
    """In margins: how far an LCB must lie under the leader's to take its slot."""
    fading: float = 2.5
    """A paired difference weighs as this power of the two experts' ages, since both still learn."""

    # The updates that an expert is owed whatever its LCB.
    spare_per_slot: float = 0.34
    """The spare updates a round for each slot but the first."""
    spare_when_stalled: float = 5.4
    """Those that a flat and mature leader adds."""
    stalled_slope: float = 0.025
    """In standard deviations of an example's score."""
    mature_updates: float = 380.0
    least_owed: float = 0.33
    """Times the root of an equal split of the rounds, so that one batch writes nobody off."""
    trial: float = 2.4
    """Times the leader's updates over K, for a rival that is no worse at the same age."""
    trial_fall: float = 3.2
    """In margins: the leader's fall since that age which earns the rival half of this."""

    # Sizes.
    size_ratio: float = 0.3
    """A relative size is a model's rank in the pool, plus this times the log of its ratio."""
    size_trend: float = 0.18
    """What a relative size of 1 adds to the trend."""
    size_favour: float = 0.73
    """What it adds to the log of the spare updates, and the part that it takes off the caution."""
    size_memory: float = 1500.0
    """The updates after which size counts half as much."""

    # The forecast on the leaderboard, which has no say in who trains.
    closing: float = 0.31
    """How fast a forecast closes in on the leader's, per e-fold of updates not yet made."""
    band_of_closing: float = 0.84
    """The part of that way which is in doubt."""
    least_learning: float = 0.25
    """The part of its distance from the leader that a curve must have fallen of late to do so."""


# These guard against odd scores or limit a cost. They were set by reasoning, and not fitted.

CLIP = 4.0
"""A surprise counts for at most this many times the largest one before it."""
SPAN = 8.0
"""So many scores tell a change from chance. A curve with fewer is new."""
JUMP = 1.3
"""A level has jumped when its last `SPAN` surprises average this many standard deviations."""
SURE = 3.0
"""So many standard deviations are not chance."""
WILD = 100.0
"""So many show that a new curve began with an outlier."""
JITTER = 0.03
"""The least noise of a batch's mean, as a part of the room, however steady the scores seem."""
PAIRS = 60.0
"""The paired differences that the pool's noise is averaged over, and all that drift mode keeps."""
CREDIT_EXAMPLES = 2000.0
"""On so many, the advice gets half the credit for its lead over the training pass."""
MOST_OWED = 0.8
"""As a part of an equal split of the budget, so that the best always get more than that."""
EAGERNESS = 3.0
"""The factor on what is owed in the first half of a run whose end is known."""
CONTENDERS_PER_SLOT = 0.25
"""A round, for two slots at most. A forward pass is a third of an update, so it adds little."""
