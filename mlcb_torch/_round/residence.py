"""Where a pool's experts are: not yet built, in memory, or parked."""

import itertools
import os
import threading
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mlcb_torch._common.seeding import generator_states, restore_generators, seed_all
from mlcb_torch._round.parking import (
    ParkedState,
    ParkedTensors,
    ParkFolder,
    return_freed_memory,
    storage_key,
)
from mlcb_torch.experts import Expert
from mlcb_torch.experts.protocol import Joinable, JointSteps, Repairable, Weighted

Builder = Callable[[], Expert]
_revisions = itertools.count()
Park = str | os.PathLike[str] | None


@dataclass(slots=True, eq=False)
class Member:
    """An expert with the optional protocols that it follows, which are slow to test for."""

    expert: Expert
    weighted: Weighted | None
    repairable: Repairable | None
    steps: JointSteps | None

    def __reduce__(self) -> tuple[Any, ...]:
        """Joint steps are known by their identity, so a copy asks for them again."""
        return Member, (self.expert, None, None, None)

    @property
    def device(self) -> torch.device | None:
        return None if self.weighted is None else self.weighted.device


@dataclass(slots=True, eq=False)
class _Place:
    builder: Builder | None
    member: Member | None = None
    parked: ParkedTensors | ParkedState | None = None
    changed: bool = False
    """Whether it may be other than it was given or built."""
    revision: int = field(default_factory=lambda: next(_revisions))


class Residence:
    """Builds and fetches experts on demand. With `park`, only the last `kept` used stay at hand.

    An expert made of weights is parked by moving its tensors. One that holds more, such as frozen
    weights of its own, is dropped and later built again, if a function was given for it.
    """

    def __init__(self, park: Park, kept: int, fast: bool, reserved: Sequence[Tensor] = ()) -> None:
        if not (park is None or isinstance(park, os.PathLike) or park == "cpu"):
            raise ValueError(
                f"park must be None, 'cpu' or a folder as a pathlib.Path, got {park!r}."
            )
        self.parks, self._kept, self._fast = park is not None, kept, fast
        self.folder = ParkFolder(Path(park).absolute()) if isinstance(park, os.PathLike) else None
        self._reserved = list(reserved)
        self.seeds: dict[str, int] = {}
        """Of the global generators while a function builds its expert."""
        self._places: dict[str, _Place] = {}
        self._at_hand: dict[str, Member] = {}
        """With parking, in the order of their last use."""
        self._holders: dict[int, str] = dict.fromkeys(map(id, reserved), "the backbone")
        """Who holds each expert object and trained tensor, by id."""
        self._lock = threading.RLock()

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def choose_seed(self, name: str) -> None:
        """It follows `torch.manual_seed`, without using up any of the caller's numbers."""
        self.seeds.setdefault(name, zlib.crc32(name.encode(errors="replace"), _global_seed()))

    def add(self, name: str, given: Any, build_now: bool = False) -> None:
        is_function = callable(given) and not isinstance(given, torch.nn.Module | Expert)
        place = _Place(given if is_function else None, changed=build_now)
        with self._lock:
            if build_now or not is_function:
                place.member = self._admit(name, given() if is_function else given)
                self._at_hand[name] = place.member
            if is_function:
                self.choose_seed(name)
            self._places[name] = place

    def remove(self, name: str, keep_seed: bool = False) -> None:
        with self._lock:
            place = self._places[name]
            if place.builder is None and isinstance(place.parked, ParkedTensors):
                place.parked.come_back()  # It is the user's again.
            self._drop(name)
            del self._places[name]
            if not keep_seed:
                self.seeds.pop(name, None)

    def build(self, name: str, builder: Builder, state: Any = None) -> Expert:
        """A new instance, which is not admitted."""
        with torch.inference_mode(False), torch.enable_grad(), _seeded(self.seeds[name]):
            expert = builder()
            if state is not None:
                expert.load_state_dict(state)
        return expert

    def fetch(self, names: Sequence[str]) -> list[Member]:
        """These experts, ready for use until others are fetched."""
        at_hand = self._at_hand
        if not self.parks:
            try:
                return [at_hand[name] for name in names]
            except KeyError:
                pass
        with self._lock:
            if self.parks:
                self._make_room(names)
            for name in names:
                member = self._bring(name)
                if self.parks:
                    at_hand.pop(name, None)
                at_hand[name] = member
            return [at_hand[name] for name in names]

    def params(self, name: str) -> dict[str, Any]:
        member = self._places[name].member
        return dict(getattr(member and member.expert, "params", None) or {})

    def note_change(self, name: str) -> None:
        place = self._places[name]
        place.changed, place.revision = True, next(_revisions)

    def revision(self, name: str) -> Hashable:
        place = self._places[name]
        if place.builder is not None or place.member is None:
            return place.revision
        return place.revision, _outside_edits(place.member)

    def device_like(self, device: torch.device) -> torch.device:
        """A device of that type which an expert here is on, or else the type's present one."""
        own = (member.device for member in self._at_hand.values())
        return next((d for d in own if d and d.type == device.type), torch.device(device.type))

    def state_of(self, name: str) -> Any:
        """None for an expert that its function would build just as it is."""
        with self._lock:
            place = self._places[name]
            if place.builder is not None and not place.changed:
                return None
            if isinstance(place.parked, ParkedState):
                return place.parked.state()
            assert place.member is not None
            if place.parked is None:
                return place.member.expert.state_dict()
            place.parked.come_back()
            try:
                return place.member.expert.state_dict()
            finally:
                place.parked.leave()
                return_freed_memory()

    def load(self, name: str, state: Any) -> None:
        with self._lock:
            place = self._places[name]
            if state is None and place.builder is not None:
                self._drop(name)
                place.changed, place.revision = False, next(_revisions)
            elif state is not None or place.changed:
                (member,) = self.fetch([name])
                self.note_change(name)
                member.expert.load_state_dict(state)

    def prepare_for_copy(self) -> None:
        for place in self._places.values():
            if isinstance(place.parked, ParkedTensors):
                place.parked.make_readable()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("_lock", "_holders")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._lock = threading.RLock()
        self._holders = dict.fromkeys(map(id, self._reserved), "the backbone")
        for name, place in self._places.items():
            place.revision = next(_revisions)
            if place.member is not None:
                place.member = self._admit(name, place.member.expert)
                if name in self._at_hand:
                    self._at_hand[name] = place.member

    def _admit(self, name: str, expert: Any) -> Member:
        if not isinstance(expert, Expert):
            raise TypeError(
                f"{name!r} is a {type(expert).__name__}, not an expert. "
                "Wrap a model as TorchExpert(model, optimizer)."
            )
        weighted = expert if isinstance(expert, Weighted) else None
        parts = [expert, *(() if weighted is None else weighted.trained_weights())]
        for part in parts:
            if (holder := self._holders.get(id(part))) is not None:
                raise ValueError(
                    f"{name!r} shares trainable state with {holder}, so training one would "
                    "change the other. Give each its own model, or freeze what they share."
                )
        self._holders.update(dict.fromkeys(map(id, parts), repr(name)))
        repairable = expert if isinstance(expert, Repairable) else None
        steps = expert.joint_steps() if self._fast and isinstance(expert, Joinable) else None
        return Member(expert, weighted, repairable, steps)

    def _bring(self, name: str) -> Member:
        place = self._places[name]
        if place.member is None:
            assert place.builder is not None
            state = place.parked.state() if isinstance(place.parked, ParkedState) else None
            place.member = self._admit(name, self.build(name, place.builder, state))
        elif isinstance(place.parked, ParkedTensors):
            place.parked.come_back()
        place.parked = None
        return place.member

    def _make_room(self, wanted: Sequence[str]) -> None:
        idle = [name for name in self._at_hand if name not in wanted]
        for name in idle[: max(0, len(idle) + len(wanted) - self._kept)]:
            with torch.inference_mode(False):
                self._park(name)
            return_freed_memory()

    def _park(self, name: str) -> None:
        place, member = self._places[name], self._at_hand[name]
        own = None if member.weighted is None else member.weighted.own_tensors()
        if place.builder is not None and not place.changed:
            self._drop(name)
        elif place.builder is not None and self._gains_by_dropping(member):
            parked = ParkedState(member.expert.state_dict(), self.folder)
            self._drop(name)
            place.parked = parked
        elif own is not None:
            place.parked = ParkedTensors(own, self.folder, readable=place.builder is None)
        self._at_hand.pop(name, None)

    def _gains_by_dropping(self, member: Member) -> bool:
        if member.weighted is None:
            return self.folder is not None
        if self.folder is None and member.weighted.device.type == "cpu":
            return False
        if not (frozen := member.weighted.frozen_weights()):
            return False
        others = (place.member for place in self._places.values() if place.member is not member)
        shared = {
            storage_key(weight)
            for other in others
            if other is not None and other.weighted is not None
            for weight in other.weighted.frozen_weights()
        }
        private = sum(weight.nbytes for weight in frozen if storage_key(weight) not in shared)
        return 2 * private > sum(weight.nbytes for weight in frozen)

    def _drop(self, name: str) -> None:
        place = self._places[name]
        if place.member is not None:
            self._holders = {i: by for i, by in self._holders.items() if by != repr(name)}
        place.member = place.parked = None
        self._at_hand.pop(name, None)


def _outside_edits(member: Member) -> Hashable:
    """Differs once whoever holds the expert has written to its weights or set a learning rate."""
    weights = [] if member.weighted is None else member.weighted.trained_weights()
    groups = getattr(getattr(member.expert, "optimizer", None), "param_groups", ())
    settings = [{key: value for key, value in group.items() if key != "params"} for group in groups]
    return tuple(getattr(weight, "_version", None) for weight in weights), repr(settings)


def _global_seed() -> int:
    return zlib.crc32(torch.get_rng_state().numpy().tobytes())


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """What a function builds must not depend on when, nor disturb the caller's random numbers."""
    before = generator_states()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=gpus):
        seed_all(seed)
        try:
            yield
        finally:
            restore_generators(before)
