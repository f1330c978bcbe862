"""A pool that keeps only its most recently used experts at hand."""

import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mlcb_torch._common.locks import Lock
from mlcb_torch._pool.local import LocalPool
from mlcb_torch._pool.member import Member
from mlcb_torch._pool.parking import (
    ParkedState,
    ParkedTensors,
    ParkFolder,
    return_freed_memory,
    storage_key,
)
from mlcb_torch._pool.protocol import Answer

log = logging.getLogger("mlcb_torch")


class ParkedPool(LocalPool):
    """An expert made of weights is parked by moving its tensors to `park`.

    One that holds more, such as frozen weights of its own, is dropped and later built again, if a
    function was given for it.
    """

    kept: int

    def __init__(
        self, park: str | os.PathLike[str], kept: int, fast: bool, reserved: Sequence[Tensor] = ()
    ) -> None:
        if not (isinstance(park, os.PathLike) or park == "cpu"):
            raise ValueError(
                f"park must be None, 'cpu' or a folder as a pathlib.Path, got {park!r}."
            )
        super().__init__(fast, reserved)
        self.kept, self._folder = kept, None
        if isinstance(park, os.PathLike):
            self._spare_folder = Path(park).absolute()
            self._folder = ParkFolder(self._spare_folder)
        self._parked: dict[str, ParkedTensors | ParkedState] = {}
        self._in_use: dict[bool, Sequence[str]] = {False: (), True: ()}
        """Those last gathered for a round, and for serving. Neither sends the other's away."""
        self._choosing = Lock()
        """Held only for a moment, so that an advisor at hand never waits for the disk."""
        self._is_disk_full = False

    def __getstate__(self) -> dict[str, Any]:
        for parked in self._parked.values():
            if isinstance(parked, ParkedTensors):
                parked.make_readable()
        return vars(self)

    def remove(self, name: str) -> None:
        with self._moving:
            parked = self._parked.get(name)
            if self._places[name].builder is None and isinstance(parked, ParkedTensors):
                parked.come_back()  # It is the user's again.
            super().remove(name)

    def gather(
        self,
        names: Sequence[str],
        work: Callable[[dict[str, Member]], dict[str, Answer]],
        serving: bool = False,
    ) -> dict[str, Answer]:
        at_hand = self._at_hand
        with self._choosing:
            self._in_use[serving] = names
            missing = [name for name in names if name not in at_hand]
        if missing or not serving:
            with self._moving:
                self._make_room(len(missing))
                for name in names:
                    self._bring(name)
                    at_hand.move_to_end(name)
        members = {name: at_hand[name] for name in names}
        return work(members)

    def state_of(self, name: str) -> Any:
        with self._moving:
            parked = self._parked.get(name)
            if parked is None:
                return super().state_of(name)
            if isinstance(parked, ParkedState):
                return parked.state()
            parked.come_back()
            try:
                return super().state_of(name)
            finally:
                parked.leave()
                return_freed_memory()

    def _bring(self, name: str, state: Any = None) -> Member:
        parked = self._parked.get(name)
        if isinstance(parked, ParkedTensors):
            parked.come_back()
        member = super()._bring(name, parked.state() if isinstance(parked, ParkedState) else None)
        self._parked.pop(name, None)
        return member

    def _drop(self, name: str) -> None:
        super()._drop(name)
        self._parked.pop(name, None)

    def _make_room(self, wanted: int) -> None:
        if len(self._at_hand) + wanted <= self.kept:
            return
        movable = {name: each for name, each in self._at_hand.items() if not each.is_fixed}
        excess = len(movable) + wanted - self.kept
        for name, member in movable.items():
            with self._choosing:
                if excess <= 0:
                    return
                if member.is_playing or any(name in used for used in self._in_use.values()):
                    continue
                del self._at_hand[name]
            try:
                with torch.inference_mode(False):
                    self._park(name, member)
            except BaseException as error:
                self._at_hand[name] = member
                if not isinstance(error, OSError):
                    raise
                if not self._is_disk_full:
                    log.warning("%s", error)
                self._is_disk_full = True
                return
            excess, self._is_disk_full = excess - 1, False
            return_freed_memory()

    def _park(self, name: str, member: Member) -> None:
        place = self._places[name]
        # Asked first, as it makes the expert let go of what it can do without.
        own = None if member.weighted is None else member.weighted.own_tensors()
        if place.builder is not None and not place.changed:
            self._drop(name)
        elif place.builder is not None and self._gains_by_dropping(member):
            parked = ParkedState(member.expert.state_dict(), self._folder)
            self._drop(name)
            self._parked[name] = parked
        elif own is not None:
            self._parked[name] = ParkedTensors(own, self._folder, readable=place.builder is None)

    def _gains_by_dropping(self, member: Member) -> bool:
        if member.weighted is None:
            return self._folder is not None
        if self._folder is None and member.weighted.device.type == "cpu":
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
