"""The default rule's constants. docs/reference/method.md says what each of them does."""

from typing import NamedTuple


class Prior(NamedTuple):
    """As fitted by `python -m experiments.benchmark.fit`. None of them has the score's unit."""

    # The margin: how far under the leader's loss a curve might yet get.
    margin_of_noise: float = 0.55
    """Times the variance of an example's score, over the leader's whole fall."""
    margin_of_slope: float = 1.6
    """Times the leader's fall per e-fold of updates."""

    # A curve. Its slopes are per e-fold of updates, as parts of its room to fall.
    trend: float = 0.04
    """A typical slope."""
    spread: float = 0.16
    """The standard deviation of a slope about the trend."""
    first_spread: float = 0.9
    """The same at the first update."""
    reversion: float = 1.0
    """How fast a slope returns to the trend."""

    # Its bounds.
    optimism: float = 1.1
    """The LCB's distance from the forecast, in standard deviations."""
    caution: float = 0.7
    """The UCB's distance from the present loss, in standard deviations."""
    head_start: float = 0.1
    """In margins: how far an LCB must lie under the leader's to take its slot."""

    # The updates that an expert is owed whatever its LCB.
    spare_per_slot: float = 0.4
    """The spare updates a round for each slot but the first."""
    spare_when_stalled: float = 4.9
    """Those that a flat and mature leader adds."""
    stalled_slope: float = 0.032
    """In standard deviations of an example's score."""
    mature_updates: float = 700.0
    least_owed: float = 0.42
    """Times the root of an equal split of the rounds, so that one batch writes nobody off."""
    trial: float = 1.6
    """Times the leader's updates over K, for a rival that is no worse at the same age."""
    trial_fall: float = 2.5
    """In margins: the leader's fall since that age which earns the rival half of this."""

    # What a relative size of 1 does.
    size_trend: float = 0.13
    """It adds this to the trend."""
    size_favour: float = 0.7
    """It adds this to the log of the spare updates, and takes this part off the caution."""
    size_memory: float = 1300.0
    """The updates after which it counts half as much."""

    # The forecast on the leaderboard, which has no say in who trains.
    catching_up: float = 0.8
    """The part of the leader's fall since its own age that a rival is expected to repeat."""
    band_of_fall: float = 0.4
    band_of_margin: float = 0.1
    """These two add to the band's deviation."""
