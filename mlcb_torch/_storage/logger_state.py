"""The logger's state. The names of these fields are a stored format: keep them, or migrate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

STATE_FORMAT = 3
"""A field that an earlier format lacks starts at its default."""


@dataclass(slots=True)
class Progress:
    """Where the curves have got to."""

    step: int
    """The selector's latest round."""
    next_point: int = 0
    points_to_census: int = 0
    """The points until the whole pool is read again."""
    finished_at: int = -1
    examples: int = 0
    example_loss: float = 0.0
    """These two are the run's totals at the last point."""
    leader: str = ""
    lowest_lcb: float = -math.inf
    lowest_forecast: float = math.inf
    """These three are as the whole pool was last read."""


@dataclass(slots=True)
class EventFiles:
    token: str
    """Ends the names of this run's files. A resumed run inherits it."""
    sizes: dict[str, int] = field(default_factory=dict)
    """Of the files that may still grow, in bytes, by their paths within the log folder."""
    newest: str = ""
    """The name of the last file to be begun. Names sort by time."""


@dataclass(slots=True)
class RunTotals:
    rounds: int = 0
    unscored: int = 0
    """Rounds whose batch had no label, which add nothing to the regret."""
    loss: float = 0.0
    """Of the rounds' means, as in the paper's regret."""
    examples: int = 0
    example_loss: float = 0.0
    width: float = 0.0
    """Of the trained experts' mean width UCB − LCB: the second term of Δ(T)."""
    top_m: float = 0.0
    slots: int = 1
    updates: int = 0
    """Of all experts, any from before the logger was attached included."""
    members: list[str] = field(default_factory=list)
    """The experts with a known L*_k that have been in the pool, best first."""
    all_optima_known: bool = True
    bound: float = 0.0
    """Δ(T) as it was last shown."""


@dataclass(slots=True)
class ExpertTotals:
    updates: int = 0
    advised: int = 0
    width_sum: float = 0.0
    """Of its width over its updates, up to the last reading."""
    width: float = 0.0
    read_at: int = 0
    due: int = 0
    """These two are its updates at the last reading of its width, and at the next."""


class LastPoint(NamedTuple):
    """An expert as its curves last showed it."""

    rounds: int = 0
    updates: int = 0
    advised: int = 0
    ucb: float = 0.0
    advising: bool = False


@dataclass(slots=True)
class Shown:
    """What TensorBoard has been given, so that it is not written again."""

    charted: dict[str, None] = field(default_factory=dict)
    """The experts in the pool that get curves."""
    ever_charted: int = 0
    overlaid: dict[str, str] = field(default_factory=dict)
    """Those of them that have a TensorBoard run of their own, with that run once it is named."""
    written: dict[str, LastPoint] = field(default_factory=dict)
    leader_at: int = 0
    advisor: str = ""
    ranked_at: int = 0
    ranked: tuple[str, list[str], int, bool] | None = None
    """The last leaderboard's leader, sorted names, failures, and whether regret was estimated."""


Standing = tuple[float, float, float, int, int]
"""An expert's LCB, mean, UCB, updates and rounds advised."""


@dataclass(slots=True)
class History:
    """Samples of the whole run for its picture, each with its round."""

    totals: list[tuple[int, dict[str, float]]] = field(default_factory=list)
    pools: list[tuple[int, dict[str, Standing]]] = field(default_factory=list)


@dataclass(slots=True)
class LoggerState:
    progress: Progress
    events: EventFiles
    run: RunTotals = field(default_factory=RunTotals)
    experts: dict[str, ExpertTotals] = field(default_factory=dict)
    shown: Shown = field(default_factory=Shown)
    history: History = field(default_factory=History)

    def stored(self) -> dict[str, Any]:
        """A copy in the types that `torch.load(weights_only=True)` accepts."""
        written = {name: tuple(point) for name, point in self.shown.written.items()}
        return {
            "format": STATE_FORMAT,
            "progress": _as_dict(self.progress),
            "events": _as_dict(self.events),
            "tally": {
                "sums": _as_dict(self.run),
                "accounts": {name: _as_dict(each) for name, each in self.experts.items()},
            },
            "dashboard": _as_dict(self.shown) | {"written": written},
            "history": _as_dict(self.history),
        }

    @classmethod
    def read(cls, stored: Mapping[str, Any], rounds: int) -> Self:
        """The state that `stored` holds, which must be that of a selector after `rounds`."""
        if not isinstance(stored, Mapping) or not {"format", "progress", "events"} <= stored.keys():
            raise ValueError("This is not a logger's state. Pass what its state_dict() returned.")
        if stored["format"] > STATE_FORMAT:
            raise ValueError(
                f"The logger's state has format {stored['format']}, but this version reads up to "
                f"{STATE_FORMAT}. Upgrade mlcb_torch."
            )
        if (step := stored["progress"]["step"]) != rounds:
            raise ValueError(
                f"The logger's state is from round {step}, but the selector is at round {rounds}. "
                "Save the two states together, and load the selector's first."
            )
        shown = Shown(**_copied(stored["dashboard"]))
        if stored["format"] < 3:
            shown.overlaid = dict.fromkeys(shown.overlaid, "")
        shown.written = {name: LastPoint(*point) for name, point in shown.written.items()}
        return cls(
            Progress(**stored["progress"]),
            EventFiles(**_copied(stored["events"])),
            RunTotals(**_copied(stored["tally"]["sums"])),
            {name: ExpertTotals(**each) for name, each in stored["tally"]["accounts"].items()},
            shown,
            History(**_copied(stored["history"])),
        )


def _as_dict(record: Any) -> dict[str, Any]:
    return _copied({item.name: getattr(record, item.name) for item in fields(record)})


def _copied(values: Mapping[str, Any]) -> dict[str, Any]:
    """One level down is enough: what the lists and dicts hold is never changed in place."""
    return {k: v.copy() if isinstance(v, list | dict) else v for k, v in values.items()}
