"""A selector's state as a format, and its experts' states taken and loaded one at a time."""

import tempfile
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypedDict

import torch
from torch import Tensor

from mlcb_torch._round.advice_check import GapState
from mlcb_torch._round.parking import storage_key
from mlcb_torch._round.residence import Residence
from mlcb_torch._round.scoring import ScorerState
from mlcb_torch._round.standings import StandingsState

STATE_FORMAT = 4


class SelectorState(TypedDict):
    format: int
    rounds: int
    budget: int
    roster: StandingsState
    blend: dict[str, Any] | None
    experts: Mapping[str, Any]
    """None for one that is as its function builds it."""
    build_seeds: dict[str, int]
    advice_gaps: dict[str, GapState]
    score: ScorerState
    backbone: dict[str, Any] | None


def read_state(state: Any, budget: int, has_backbone: bool) -> SelectorState:
    """`state` in the present format. Raises if it is not of a selector like this one."""
    if not isinstance(state, Mapping) or not {"format", "roster", "experts"} <= state.keys():
        raise ValueError("This is not a selector's state. Pass what state_dict() returned.")
    if state["format"] > STATE_FORMAT:
        raise ValueError(
            f"The state has format {state['format']}, but this version reads up to "
            f"{STATE_FORMAT}. Upgrade mlcb_torch."
        )
    if state["budget"] != budget:
        raise ValueError(
            f"The state was saved with budget {state['budget']}, but this selector has "
            f"{budget}. Build it with the same budget."
        )
    if (state.get("backbone") is not None) != has_backbone:
        then, now = ("no", "one") if has_backbone else ("a", "none")
        raise ValueError(
            f"The state was saved with {then} backbone, but this selector has {now}. Build it as "
            "it was."
        )
    # What format 4 added has these values in the earlier ones.
    roster = {"mishaps": {}, **state["roster"]}
    return SelectorState(
        format=STATE_FORMAT,
        rounds=state["rounds"],
        budget=budget,
        roster=roster,  # type: ignore[typeddict-item]
        blend=state.get("blend"),
        experts=state["experts"],
        build_seeds=state.get("build_seeds", {}),
        advice_gaps=state.get("advice_gaps", {}),
        score=state.get("score", ScorerState(multi_label=None, class_shares=None)),
        backbone=state.get("backbone"),
    )


class ExpertStates(Mapping[str, Any]):
    """The experts' present states, each made when it is looked up."""

    def __init__(self, residence: Residence, turn: AbstractContextManager[Any]) -> None:
        self._residence, self._turn = residence, turn

    def __getitem__(self, name: str) -> Any:
        with self._turn:
            return self._residence.state_of(name)

    def __contains__(self, name: object) -> bool:
        return name in self._residence

    def __iter__(self) -> Iterator[str]:
        return iter(self._residence)

    def __len__(self) -> int:
        return len(list(self._residence))

    def revision(self, name: str) -> Hashable:
        """Differs whenever this expert may have changed."""
        return self._residence.revision(name)


def all_states(states: Mapping[str, Any]) -> dict[str, Any]:
    """Each expert's state, on the CPU. Frozen weights that several share stay shared."""
    on_cpu: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}

    def once(tensor: Tensor) -> Tensor:
        if tensor.is_cpu:
            return tensor
        view = (storage_key(tensor), tensor.storage_offset(), tensor.shape, tensor.stride())
        if view not in on_cpu:
            on_cpu[view] = tensor, tensor.cpu()  # The original is held, so its key is not reused.
        return on_cpu[view][1]

    taken = dict(states)
    for state in taken.values():
        if isinstance(state, dict) and "frozen" in state:
            state["frozen"] = {name: once(tensor) for name, tensor in state["frozen"].items()}
    return taken


def load_experts(residence: Residence, states: Mapping[str, Any]) -> None:
    """Load them all or none. What they were waits on disk, as the pool may fill the memory."""
    spare = None if residence.folder is None else residence.folder.parent
    with tempfile.TemporaryDirectory(dir=spare) as folder:
        earlier: dict[str, tuple[Path, dict[str, Any]]] = {}
        try:
            for name in residence:
                earlier[name] = _set_aside(
                    residence.state_of(name), Path(folder, str(len(earlier)))
                )
                _load(residence, name, states)
        except BaseException:
            for name, (path, frozen) in earlier.items():
                state = torch.load(path, map_location="cpu", weights_only=True)
                residence.load(name, state | frozen if frozen else state)
            raise


def _set_aside(state: Any, path: Path) -> tuple[Path, dict[str, Any]]:
    frozen = (
        {"frozen": state.pop("frozen")} if isinstance(state, dict) and "frozen" in state else {}
    )
    try:
        torch.save(state, path)
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"Loading needs room in {path.parent.parent} to keep the present state until the new "
            f"one is known to fit. Make room there, or set TMPDIR. ({error})"
        ) from error
    return path, frozen


def _load(residence: Residence, name: str, states: Mapping[str, Any]) -> None:
    try:
        residence.load(name, states[name])
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The saved state does not fit the expert {name!r}. "
            f"Build it as it was when the state was saved. ({error})"
        ) from error
