"""What the processes of one run say to each other, beside the selector's own traffic."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
import torch.distributed as dist

from mlcb_torch import Selector
from mlcb_torch.distributed import DistributedSelector

_POLL_SECONDS, _POLL_SHARE = 0.1, 0.02
"""Ranks ask each other whether to stop or save this often, or after this share of their rounds."""


class Ranks:
    """A run in one process. Rank 0 leads: it alone reads and writes the run's folder."""

    rank, count = 0, 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def agree(self, stop_signal: int, save: bool) -> tuple[int, bool]:
        """Called before each round. All ranks hear of one rank's wish in the same round."""
        return stop_signal, save

    def from_lead(self, value: Any) -> Any:
        return value

    @contextmanager
    def gathered(self, own: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
        """On the lead, the states of all ranks' experts, each fetched when it is looked up."""
        yield own

    def scatter(self, saved: Mapping[str, Any], selector: Selector) -> Mapping[str, Any]:
        """The states of this rank's experts, given all of them on the lead."""
        return saved


class SeveralRanks(Ranks):
    """Experts travel one at a time, so the lead needs no room for the whole pool."""

    def __init__(self) -> None:
        self.rank, self.count = dist.get_rank(), dist.get_world_size()
        self._calls = self._last_poll = self._next_poll = 0
        self._polled_at = time.monotonic()

    def agree(self, stop_signal: int, save: bool) -> tuple[int, bool]:
        """A poll takes as long as a small round, so each one also settles when the next will be."""
        self._calls += 1
        if self._calls < self._next_poll:
            return 0, False
        now = time.monotonic()
        pace = (self._calls - self._last_poll) / max(now - self._polled_at, 1e-9)
        wait = int(min(_POLL_SECONDS * pace, _POLL_SHARE * self._calls))
        wishes = torch.tensor([stop_signal, save, -wait], dtype=torch.int64)
        dist.all_reduce(wishes, dist.ReduceOp.MAX)
        stop_signal, must_save, negated_wait = wishes.tolist()
        self._last_poll, self._polled_at = self._calls, now
        self._next_poll = self._calls - negated_wait
        return stop_signal, bool(must_save)

    def from_lead(self, value: Any) -> Any:
        box = [value]
        dist.broadcast_object_list(box, src=0)
        return box[0]

    @contextmanager
    def gathered(self, own: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
        if not self.leads:
            self._serve(own)
            yield own
            return
        by_rank: list[Any] = [None] * self.count
        dist.gather_object(_revisions(own), by_rank, dst=0)
        places = {n: (rank, held[n]) for rank, held in enumerate(by_rank) for n in held}

        def fetch(name: str) -> Any:
            if name in by_rank[0]:
                return own[name]
            self.from_lead(name)
            return _receive(places[name][0])

        try:
            yield _LazyStates(places, fetch)
        finally:
            self.from_lead(None)

    def scatter(self, saved: Mapping[str, Any], selector: Selector) -> Mapping[str, Any]:
        names: Sequence[str] = self.from_lead(list(saved))
        owners = {name: cast(DistributedSelector, selector).rank_of(name) for name in names}
        own = [name for name in names if owners[name] == self.rank]
        if not self.leads:
            return {name: _receive(0) for name in own}
        for name in names:
            if owners[name]:
                dist.send_object_list([saved[name]], dst=owners[name])
        return _LazyStates(dict.fromkeys(own), saved.__getitem__)

    def _serve(self, own: Mapping[str, Any]) -> None:
        dist.gather_object(revisions := _revisions(own), dst=0)
        while (name := self.from_lead(None)) is not None:
            if name in revisions:
                dist.send_object_list([own[name]], dst=0)


class _LazyStates(Mapping[str, Any]):
    def __init__(self, revisions: Mapping[str, Any], fetch: Callable[[str], Any]) -> None:
        self._revisions, self._fetch = revisions, fetch

    def revision(self, name: str) -> Any:
        return self._revisions[name]

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return self._fetch(name)

    def __contains__(self, name: object) -> bool:
        return name in self._revisions

    def __iter__(self) -> Iterator[str]:
        return iter(self._revisions)

    def __len__(self) -> int:
        return len(self._revisions)


def _revisions(states: Any) -> dict[str, Any]:
    """By these the lead tells which experts it need not fetch and write again."""
    revision = getattr(states, "revision", lambda name: time.monotonic_ns())
    return {name: revision(name) for name in states}


def _receive(source: int) -> Any:
    box = [None]
    dist.recv_object_list(box, src=source)
    return box[0]
