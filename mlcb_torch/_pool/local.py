"""A pool whose experts all stay in this process's memory."""

import itertools
import zlib
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch._common.locks import Lock
from mlcb_torch._common.seeding import seed_from_global_state, seeded
from mlcb_torch._common.torch_private import writes_to
from mlcb_torch._pool.member import Builder, Member
from mlcb_torch._pool.protocol import Answer
from mlcb_torch._pool.states import ExpertStates, load_all_or_none
from mlcb_torch.experts import Expert

_revisions = itertools.count()


@dataclass(slots=True, eq=False)
class Place:
    builder: Builder | None
    member: Member | None = None
    changed: bool = False
    """Whether it may be other than it was given or built."""
    revision: int = field(default_factory=_revisions.__next__)


class LocalPool:
    """Builds an expert when it is first needed. No expert may train the `reserved` weights."""

    kept: int | None = None
    _spare_folder: Path | None = None
    """Where the present states wait during a load. None is the system's choice."""

    def __init__(self, fast: bool, reserved: Sequence[Tensor] = ()) -> None:
        self._fast, self._reserved = fast, list(reserved)
        self.seeds: dict[str, int] = {}
        self._places: dict[str, Place] = {}
        self._at_hand: OrderedDict[str, Member] = OrderedDict()
        """With parking, in the order of their last use."""
        self._holders: dict[int, str] = dict.fromkeys(map(id, reserved), "the backbone")
        """Who holds each expert object and trained tensor, by id."""
        self._drift_steps: int | None = None
        self._moving = Lock()
        """Held while an expert is built, parked or brought back."""

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._holders = dict.fromkeys(map(id, self._reserved), "the backbone")
        for name, place in self._places.items():
            place.revision = next(_revisions)
            if place.member is not None:
                self._admit(name, place.member)

    def add(self, name: str, given: Any) -> bool:
        with self._moving:
            if callable(given) and not isinstance(given, nn.Module | Expert):
                self.choose_seed(name)
                self._places[name] = Place(given)
                return False
            member = self._at_hand[name] = self._admit(name, self._as_member(name, given))
            self._places[name] = Place(None, member)
            return True

    def remove(self, name: str) -> None:
        with self._moving:
            self._drop(name)
            del self._places[name]
            self.seeds.pop(name, None)

    def gather(
        self,
        names: Sequence[str],
        work: Callable[[dict[str, Member]], dict[str, Answer]],
        serving: bool = False,
    ) -> dict[str, Answer]:
        members, at_hand = {}, self._at_hand
        for name in names:
            members[name] = at_hand.get(name) or self._bring(name)
        return work(members)

    def rewind(self, names: Collection[str] | None = None) -> None:
        for name, member in list(self._at_hand.items()):
            if names is None or name in names:
                member.rewind()

    def expect_change(self, names: Sequence[str]) -> None:
        for name in names:
            place = self._places[name]
            place.changed, place.revision = True, next(_revisions)

    def end_round(self, trained: Sequence[str]) -> None:
        pass

    def expect_drift(self, steps: int) -> None:
        with self._moving:
            self._drift_steps = steps
            for place in self._places.values():
                if place.member is not None:
                    self._announce_drift(place.member.expert)

    def export(self, name: str) -> nn.Module:
        return self.gather([name], dict)[name].expert.export()

    def states(self, turn: Any) -> Mapping[str, Any]:
        return ExpertStates(self, turn)

    def load(self, states: Mapping[str, Any], without: Collection[str] = ()) -> None:
        names = [name for name in self if name not in without]
        load_all_or_none(self, names, states, self._spare_folder)

    # For a sharded pool, and for saving.

    def choose_seed(self, name: str) -> None:
        """It follows `torch.manual_seed`, without using up any of the caller's numbers."""
        seed = zlib.crc32(name.encode(errors="replace"), seed_from_global_state())
        self.seeds.setdefault(name, seed)

    def build(self, name: str, builder: Builder, state: Any = None) -> Expert:
        """A new instance, which is not admitted."""
        with torch.inference_mode(False), torch.enable_grad(), seeded(self.seeds[name]):
            expert = builder()
            if state is not None:
                expert.load_state_dict(state)
        return expert

    def devices(self) -> list[torch.device]:
        return [member.weighted.device for member in self._at_hand.values() if member.weighted]

    def revision(self, name: str) -> Hashable:
        """Differs whenever this expert may have changed."""
        place = self._places[name]
        if place.builder is not None or place.member is None:
            return place.revision
        return place.revision, _outside_edits(place.member)

    def state_of(self, name: str) -> Any:
        """None for an expert that its function would build just as it is."""
        place = self._places[name]
        if place.member is None or (place.builder is not None and not place.changed):
            return None
        return place.member.expert.state_dict()

    def load_one(self, name: str, state: Any) -> None:
        with self._moving:
            place = self._places[name]
            if state is None and place.builder is not None:
                self._drop(name)
                place.changed, place.revision = False, next(_revisions)
            elif state is not None or place.changed:
                member = self.gather([name], dict)[name]
                self.expect_change([name])
                member.expert.load_state_dict(state)

    def _bring(self, name: str, state: Any = None) -> Member:
        with self._moving:
            place = self._places[name]
            if place.member is None:
                assert place.builder is not None
                built = self.build(name, place.builder, state)
                place.member = self._admit(name, self._as_member(name, built))
            self._at_hand[name] = place.member
            return place.member

    def _as_member(self, name: str, expert: Any) -> Member:
        if not isinstance(expert, Expert):
            raise TypeError(
                f"{name!r} is a {type(expert).__name__}, not an expert. "
                "Wrap a model as TorchExpert(model, optimizer)."
            )
        return Member(expert, self._fast)

    def _admit(self, name: str, member: Member) -> Member:
        weights = [] if member.weighted is None else member.weighted.trained_weights()
        parts = list(map(id, [member.expert, *weights]))
        if holder := next(filter(None, map(self._holders.get, parts)), None):
            raise ValueError(
                f"{name!r} shares trainable state with {holder}, so training one would "
                "change the other. Give each its own model, or freeze what they share."
            )
        self._holders.update(dict.fromkeys(parts, repr(name)))
        self._announce_drift(member.expert)
        return member

    def _announce_drift(self, expert: Any) -> None:
        if self._drift_steps is not None and hasattr(expert, "expect_drift"):
            expert.expect_drift(self._drift_steps)

    def _drop(self, name: str) -> None:
        place = self._places[name]
        if place.member is not None:
            self._holders = {i: by for i, by in self._holders.items() if by != repr(name)}
        place.member = None
        self._at_hand.pop(name, None)


def _outside_edits(member: Member) -> Hashable:
    """Differs once whoever holds the expert has written to its weights or set a learning rate."""
    weights = [] if member.weighted is None else member.weighted.trained_weights()
    held = getattr(member.expert, "optimizer", None)
    optimizers = held if isinstance(held, list | tuple) else [held]
    groups = [group for each in optimizers for group in getattr(each, "param_groups", ())]
    settings = [{key: value for key, value in group.items() if key != "params"} for group in groups]
    return tuple(map(writes_to, weights)), repr(settings)
