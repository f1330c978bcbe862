"""One pool spread over the ranks of a `torch.distributed` job.

Every rank runs the same selector on the same batches and so reaches the same decisions. Only the
experts are split: what crosses in a round is scores and advice.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import nn

from mlcb_torch._common.tensors import to_device
from mlcb_torch._round.batch import RoundData
from mlcb_torch._round.pool import Fault, Pool
from mlcb_torch._round.scoring import ScoreError, Scorer
from mlcb_torch.bounds import Feedback
from mlcb_torch.experts import Expert
from mlcb_torch.selector import Selector

__all__ = ["DistributedSelector"]

Builder = Callable[[], Expert]


class DistributedSelector(Selector):
    """A `Selector` whose experts live on different ranks.

    Every rank makes the same calls in the same order, from one thread, with the same batches.
    `state_dict()["experts"]` has this rank's experts only; `load_state_dict` needs at least those.

    Args:
        builders: For each name, a function that builds the expert. It is called on the expert's
            rank alone, and once more on the others for `best_model`.
        budget: As for `Selector`, and so are the other keywords.
        placement: Ranks by name, for experts that you want to place yourself.
    """

    def __init__(
        self,
        builders: Mapping[str, Builder],
        budget: int,
        *,
        placement: Mapping[str, int] | None = None,
        **options: Any,
    ) -> None:
        if not dist.is_initialized():
            raise RuntimeError("Call torch.distributed.init_process_group('gloo') first.")
        self._placement = dict(placement or {})
        for name, rank in self._placement.items():
            if rank not in range(ranks := dist.get_world_size()):
                raise ValueError(f"{name!r} is placed on rank {rank!r}; use 0 to {ranks - 1}.")
        super().__init__(cast(Mapping[str, Expert], builders), budget, **options)

    def add(self, name: str, expert: Builder) -> None:  # type: ignore[override]
        """Admit an expert, given the function that builds it."""
        super().add(name, cast(Expert, expert))

    def rank_of(self, name: str) -> int:
        """The rank that holds this expert."""
        return cast(_ShardedPool, self._pool).owners[self.row(name).name]

    def _new_pool(self, scorer: Scorer, fast: bool) -> Pool:
        return _ShardedPool(scorer, fast, self._placement)


class _ShardedPool(Pool):
    """Does its own experts' part of each request, then shares the answers with the other ranks."""

    def __init__(self, scorer: Scorer, fast: bool, placement: Mapping[str, int]) -> None:
        super().__init__(scorer, fast)
        self._rank, self._ranks = dist.get_rank(), dist.get_world_size()
        self._placement = placement
        self.owners: dict[str, int] = {}
        self._builders: dict[str, Builder] = {}

    def add(self, name: str, expert: Expert) -> None:
        if not callable(expert):
            raise TypeError(f"{name!r} must be a function that builds the expert, got {expert!r}.")
        owner = self._placement.get(name, _deal(len(self.owners), self._ranks))
        if owner == self._rank:
            super().add(name, expert())
        self.owners[name], self._builders[name] = owner, expert

    def remove(self, name: str) -> None:
        super().remove(name)
        del self.owners[name], self._builders[name]

    def advise(self, name: str, x: Any) -> Any:
        advice = super().advise(name, x) if self._owns(name) else None
        return self._from_owner(name, to_device(advice, torch.device("cpu")))

    def play(self, names: Sequence[str], data: RoundData) -> dict[str, Feedback | Fault]:
        mine = [name for name in names if self._owns(name)]
        try:
            outcomes: Mapping[str, Any] = super().play(mine, data)
        except ScoreError as error:
            outcomes = dict.fromkeys(mine, error)  # Every rank must raise it, or the rest hang.
        pooled = self._pooled(outcomes)
        for outcome in pooled.values():
            if isinstance(outcome, ScoreError):
                raise outcome
        return {name: pooled[name] for name in names}

    def sizes(self, names: Sequence[str], x: Any) -> dict[str, int]:
        return self._pooled(super().sizes([name for name in names if self._owns(name)], x))

    def learn(self, asked: Mapping[str, tuple[int, float]]) -> dict[str, float | Fault | None]:
        pooled = self._pooled(super().learn({n: asked[n] for n in asked if self._owns(n)}))
        return {name: pooled[name] for name in asked}

    def export(self, name: str) -> nn.Module:
        state = self._experts[name].state_dict() if self._owns(name) else None
        state = self._from_owner(name, state)
        if self._owns(name):
            return super().export(name)
        expert = self._builders[name]()
        expert.load_state_dict(state)
        return expert.export()

    def _owns(self, name: str) -> bool:
        return self.owners[name] == self._rank

    def _from_owner(self, name: str, value: Any) -> Any:
        box = [value]
        dist.broadcast_object_list(box, src=self.owners[name])
        return box[0]

    def _pooled(self, mine: Mapping[str, Any]) -> dict[str, Any]:
        parts: list[Any] = [None] * self._ranks
        dist.all_gather_object(parts, mine)
        return {name: value for part in parts for name, value in part.items()}


def _deal(position: int, ranks: int) -> int:
    """A rank for the expert at `position`: the sum of its digits in base `ranks`.

    It is as even as dealing in turn, which in a grid would put every expert with the winning
    learning rate on one rank.
    """
    total = 0
    while ranks > 1 and position:
        position, digit = divmod(position, ranks)
        total += digit
    return total % ranks
