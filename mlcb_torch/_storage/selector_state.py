"""A selector's state as a stored format, and the earlier formats brought up to it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

FORMAT = 5

RankedBy = Literal["advice", "scores", "loss"]
"""For an expert with a step of its own: the score of its advice, or what the step returns."""


class EntryState(TypedDict):
    index: int
    """The scheduler's name for it."""
    updates: int
    is_fixed: bool
    ranked_by: RankedBy | None
    params: dict[str, Any]


class StrikesState(TypedDict):
    """An expert's failures since it last trained without one."""

    count: int
    is_recent: bool
    """Whether one came in the round that is under way. A round counts once."""
    reason: str


class ChampionState(TypedDict):
    name: str
    batches: int
    examples: int
    bets: int
    wealth: Sequence[float]
    period_end: int
    stakes: Sequence[float]


class RosterState(TypedDict):
    entries: dict[str, EntryState]
    admitted: int
    """How many experts there have ever been."""
    failures: dict[str, str]
    strikes: dict[str, StrikesState]
    champion: ChampionState | None
    scheduler: dict[str, Any]


class ScorerState(TypedDict):
    name: str | None
    """None before format 5."""
    maximize: bool
    multi_label: bool | None
    """None until a batch has settled it."""
    skipped: int | None
    class_shares: dict[str, Any] | None


class GapState(TypedDict):
    updates: int
    first: float
    recent: float
    earlier: float
    excess: float
    squares: float
    next_check: int
    ranked_by_advice: bool


class SelectorState(TypedDict):
    format: int
    rounds: int
    budget: int
    roster: RosterState
    blend: dict[str, Any] | None
    experts: Mapping[str, Any]
    """None for one that is as its function builds it."""
    build_seeds: dict[str, int]
    advice_gaps: dict[str, GapState]
    score: ScorerState
    backbone: dict[str, Any] | None
    search: dict[str, Any] | None


def read_state(state: Any) -> SelectorState:
    """`state` in the present format."""
    if not isinstance(state, Mapping) or not {"format", "roster", "experts"} <= state.keys():
        raise ValueError("This is not a selector's state. Pass what state_dict() returned.")
    if state["format"] > FORMAT:
        raise ValueError(
            f"The state has format {state['format']}, but this version reads up to {FORMAT}. "
            "Upgrade mlcb_torch."
        )
    present: Any = dict(state) if state["format"] == FORMAT else _from_format_4(state)
    return present


def _from_format_4(state: Mapping[str, Any]) -> SelectorState:
    """Formats 1 to 3 differ from it only in lacking keys."""
    old, score = state["roster"], state.get("score", {})
    entries = {
        name: EntryState(
            index=index, updates=old["updates"][index], is_fixed=False, ranked_by=None, params={}
        )
        for name, index in old["index"].items()
    }
    return SelectorState(
        format=FORMAT,
        rounds=state["rounds"],
        budget=state["budget"],
        roster=RosterState(
            entries=entries,
            admitted=len(old["names"]),
            failures=old["failures"],
            strikes=old.get("mishaps", {}),
            champion=None,
            scheduler=old["scheduler"],
        ),
        blend=state.get("blend"),
        experts=state["experts"],
        build_seeds=state.get("build_seeds", {}),
        advice_gaps=state.get("advice_gaps", {}),
        score=ScorerState(
            name=None,
            maximize=False,
            multi_label=score.get("multi_label"),
            skipped=score.get("skipped"),
            class_shares=score.get("class_shares"),
        ),
        backbone=state.get("backbone"),
        search=None,
    )
