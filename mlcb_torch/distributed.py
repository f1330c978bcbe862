"""One pool spread over the ranks of a `torch.distributed` job.

Every rank runs the same selector on the same batches and so reaches the same decisions. Only the
experts are split: what crosses in a round is scores, and advice where `predict` asks for it.
"""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn, cast

import torch.distributed as dist

from mlcb_torch._pool.local import LocalPool
from mlcb_torch._pool.protocol import Pool
from mlcb_torch._pool.sharded import ShardedPool
from mlcb_torch.experts import Expert
from mlcb_torch.search.protocol import Search
from mlcb_torch.selector import Selector

__all__ = ["DistributedSelector"]

Builder = Callable[[], Expert]


class DistributedSelector(Selector):
    """A `Selector` whose experts live on different ranks, and move when the busy ones crowd.

    Every rank makes the same calls in the same order, from one thread, with the same batches.
    `state_dict()["experts"]` and `save` have this rank's experts only. For `load_state_dict`, some
    rank must have each expert's state.

    Args:
        builders: For each name, a function that builds the expert. It is called on the expert's
            rank, on any that it moves to, and on the others for `best_model`.
        budget: As for `Selector`, and so are the other keywords.
        placement: Ranks by name, for experts that you want to place yourself. These never move.
    """

    def __init__(
        self,
        builders: Mapping[str, Builder],
        budget: int,
        *,
        placement: Mapping[str, int] | None = None,
        **options: Any,
    ) -> None:
        if isinstance(builders, Search):
            raise ValueError(
                "A Space cannot be spread over ranks: its candidates start from each other's "
                "weights. Search in one process, or give a dict of functions that build experts."
            )
        if not dist.is_initialized():
            raise RuntimeError("Call torch.distributed.init_process_group('gloo') first.")
        if "cpu:" not in dist.get_backend_config():
            raise RuntimeError(
                f"The ranks exchange their scores on the CPU, but the process group has only "
                f"{dist.get_backend_config()}. Call init_process_group('gloo'), or "
                "init_process_group('cpu:gloo,cuda:nccl') if your own code needs NCCL."
            )
        self._placement = dict(placement or {})
        for name, rank in self._placement.items():
            if rank not in range(ranks := dist.get_world_size()):
                raise ValueError(f"{name!r} is placed on rank {rank!r}; use 0 to {ranks - 1}.")
        super().__init__(builders, budget, **options)

    def rank_of(self, name: str) -> int:
        """The rank that holds this expert now."""
        return cast(ShardedPool, self._race.pool).owners[self.row(name).name]

    def __getstate__(self) -> NoReturn:
        raise TypeError(
            "A DistributedSelector is tied to its ranks. Save its state_dict() instead."
        )

    def _whole_pool(self, local: LocalPool) -> Pool:
        return ShardedPool(local, self._placement)
