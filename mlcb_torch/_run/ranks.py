"""What the processes of one run say to each other, beside the selector's own traffic."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
import torch.distributed as dist

from mlcb_torch import Expert, Selector
from mlcb_torch.distributed import DistributedSelector

Builders = Mapping[str, Callable[[], Expert]]


class Ranks:
    """A run in one process. Rank 0 leads: it alone reads and writes the run's folder."""

    rank, count = 0, 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def new_selector(self, builders: Builders, budget: int, **options: Any) -> Selector:
        return Selector({name: builder() for name, builder in builders.items()}, budget, **options)

    def highest(self, *values: int) -> list[int]:
        """Each value's maximum over the ranks, so that all act on it in the same round."""
        return list(values)

    def from_lead(self, value: Any) -> Any:
        return value

    def gather(self, own: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        """On the lead, the states of the other ranks' experts. Every rank must exhaust it."""
        return iter(())

    def scatter(self, saved: Mapping[str, Any]) -> Mapping[str, Any]:
        """The states of this rank's experts, given all of them on the lead."""
        return saved


class SeveralRanks(Ranks):
    """Experts travel one at a time, so the lead needs no room for the whole pool."""

    def __init__(self) -> None:
        self.rank, self.count = dist.get_rank(), dist.get_world_size()
        self._owners: dict[str, int] = {}

    def new_selector(self, builders: Builders, budget: int, **options: Any) -> Selector:
        selector = DistributedSelector(builders, budget, **options)
        self._owners = {name: selector.rank_of(name) for name in builders}
        return selector

    def highest(self, *values: int) -> list[int]:
        shared = torch.tensor(values, dtype=torch.int64)
        dist.all_reduce(shared, dist.ReduceOp.MAX)
        return shared.tolist()

    def from_lead(self, value: Any) -> Any:
        box = [value]
        dist.broadcast_object_list(box, src=0)
        return box[0]

    def gather(self, own: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        for name, owner in self._owners.items():
            if self.leads and owner:
                yield name, _receive(owner)
            elif not self.leads and owner == self.rank:
                dist.send_object_list([own[name]], dst=0)

    def scatter(self, saved: Mapping[str, Any]) -> Mapping[str, Any]:
        own = {}
        for name, owner in self._owners.items():
            if owner == self.rank:
                own[name] = saved[name] if self.leads else _receive(0)
            elif self.leads:
                dist.send_object_list([saved[name]], dst=owner)
        return own


def _receive(source: int) -> Any:
    box = [None]
    dist.recv_object_list(box, src=source)
    return box[0]
