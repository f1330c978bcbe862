"""Takes a race's state, and loads one wholly or not at all."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from mlcb_torch._pool.states import naming_misfit
from mlcb_torch._round.race import Race
from mlcb_torch._storage.selector_state import FORMAT, SelectorState, read_state
from mlcb_torch.experts import Expert


def take_state(race: Race, experts: Mapping[str, Any]) -> SelectorState:
    return SelectorState(
        format=FORMAT,
        rounds=race.rounds,
        budget=race.budget,
        roster=race.roster.state_dict(),
        blend=None if race.blend is None else race.blend.state_dict(),
        experts=experts,
        build_seeds=dict(race.pool.seeds),
        advice_gaps=race.advice_check.state_dict(),
        score=race.scorer.state_dict(),
        backbone=None if race.backbone is None else race.backbone.state_dict(),
        search=None if race.search is None else race.search.state_dict(),
    )


def load_state(race: Race, stored: Mapping[str, Any]) -> None:
    state = read_state(stored)
    _check_fits(race, state)
    leaving = list(filter(race.is_drawn, race.roster.entries))
    drawn, become_saved_search = _saved_candidates(race, state)
    _check_same_pool(race.roster.entries.keys() - leaving | drawn.keys(), state)
    with race.serving.lock:  # Nobody is served by a pool that is half loaded.
        before, fixed = take_state(race, {}), [n for n in race.roster.fixed if n not in leaving]
        try:
            _load_all_but_experts(race, state)
            race.pool.load(state["experts"], without=leaving)
        except BaseException:
            _load_all_but_experts(race, before)
            raise
        finally:
            race.serving.period = object()
        for name in leaving:
            race.pool.remove(name)
            race.forget(name)
        for name, expert in drawn.items():
            race.pool.add(name, expert)
        become_saved_search()
        if race.backbone is not None:
            race.backbone.load_state_dict(state["backbone"])
        race.serving.unsettled.clear()
        race.meet(list(drawn))
        for name in fixed:  # It may have been saved before it was built.
            race.roster.watch(name)


def _check_fits(race: Race, state: SelectorState) -> None:
    if state["budget"] != race.budget:
        raise ValueError(
            f"The state was saved with budget {state['budget']}, but this selector has "
            f"{race.budget}. Build it with the same budget."
        )
    parts = {
        "backbone": (state["backbone"], race.backbone),
        "Space": (state["search"], race.search),
    }
    for part, (saved, own) in parts.items():
        if (saved is None) != (own is None):
            then, now = ("no", "one") if saved is None else ("a", "none")
            raise ValueError(
                f"The state was saved with {then} {part}, but this selector has {now}. Build it "
                "as it was."
            )
    if race.backbone is not None:
        race.backbone.check_fits(state["backbone"])
    race.scorer.check_fits(state["score"])


def _saved_candidates(
    race: Race, state: SelectorState
) -> tuple[dict[str, Expert], Callable[[], None]]:
    """The search's, newly built and loaded. They are not yet in the pool."""
    if race.search is None or state["search"] is None:
        return {}, lambda: None
    drawn, become_saved_search = race.search.restore(state["search"])
    for name, expert in drawn.items():
        saved = state["experts"][name]
        with naming_misfit(name):
            expert.load_state_dict(saved)
    return drawn, become_saved_search


def _check_same_pool(names: Collection[str], state: SelectorState) -> None:
    if (saved := state["roster"]["entries"].keys()) != set(names):
        missing, extra = sorted(saved - set(names)), sorted(set(names) - saved)
        raise ValueError(
            f"The pool has changed since the state was saved (missing: {missing}, new: "
            f"{extra}). Load it into the same pool, then add or remove experts."
        )


def _load_all_but_experts(race: Race, state: SelectorState) -> None:
    race.roster.load_state_dict(state["roster"])
    if race.blend is not None:
        race.blend.load_state_dict(state["blend"] or {})
    race.pool.seeds.update(state["build_seeds"])
    race.advice_check.load_state_dict(state["advice_gaps"])
    race.scorer.load_state_dict(state["score"])
    race.rounds = state["rounds"]
