"""A pool whose experts live on several ranks. Each does its own part, then shares the answers."""

import logging
import pickle
from collections.abc import Callable, Collection, Mapping, Sequence
from time import perf_counter as clock
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parameter import is_lazy

from mlcb_torch._common.tensors import leaves, to_device
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._pool.local import LocalPool
from mlcb_torch._pool.member import Builder, Member
from mlcb_torch._pool.placement import Balancer, first_rank
from mlcb_torch._pool.protocol import Answer
from mlcb_torch.experts import Expert

log = logging.getLogger("mlcb_torch")

_CPU = torch.device("cpu")


class ShardedPool:
    """`local` holds this rank's experts. All ranks make the same calls in the same order."""

    def __init__(self, local: LocalPool, placement: Mapping[str, int]) -> None:
        self._local, self._placement = local, placement
        self.kept, self.seeds = local.kept, local.seeds
        self._rank, self._ranks = dist.get_rank(), dist.get_world_size()
        self.owners: dict[str, int] = {}
        self._builders: dict[str, Builder] = {}
        self._staying = set(placement)
        self._balancer = Balancer(self._ranks)
        self._seconds = [0.0] * self._ranks
        """How long each rank has worked in this round."""

    def add(self, name: str, given: Expert | Builder) -> bool:
        if not callable(given):
            raise TypeError(f"{name!r} must be a function that builds the expert, got {given!r}.")
        self.owners[name] = self._placement.get(name, first_rank(len(self.owners), self._ranks))
        self._builders[name] = given
        self._local.choose_seed(name)
        if self._owns(name):
            self._local.add(name, given)
        if self.kept is not None:
            return False
        try:  # Built now, so that a mistake shows at once.
            self.gather([name], dict.fromkeys)
        except BaseException:
            self.remove(name)
            raise
        self.expect_change([name])
        return True

    def remove(self, name: str) -> None:
        if self._owns(name):
            self._local.remove(name)
        self.seeds.pop(name, None)
        self._balancer.forget(name)
        del self.owners[name], self._builders[name]

    def gather(
        self,
        names: Sequence[str],
        work: Callable[[dict[str, Member]], dict[str, Answer]],
        serving: bool = False,
    ) -> dict[str, Answer]:
        answers: dict[str, Answer] = {}

        def own_part() -> tuple[dict[str, Any], float]:
            start = clock()
            answers.update(self._local.gather(list(filter(self._owns, names)), work, serving))
            return {name: _packed(answer) for name, answer in answers.items()}, clock() - start

        for rank, (part, seconds) in enumerate(self._from_all(own_part)):
            self._seconds[rank] += 0.0 if serving else seconds
            if rank != self._rank:
                answers |= {name: self._unpacked(*packed) for name, packed in part.items()}
        return {name: answers[name] for name in names if name in answers}

    def rewind(self, names: Collection[str] | None = None) -> None:
        self._local.rewind(names)

    def expect_change(self, names: Sequence[str]) -> None:
        self._local.expect_change(list(filter(self._owns, names)))

    def end_round(self, trained: Sequence[str]) -> None:
        balancer, seconds = self._balancer, list(self._seconds)
        if self._ranks > 1:
            if new := [name for name in trained if name not in balancer.weight_bytes]:
                balancer.weight_bytes |= self.gather(new, _weight_bytes)
            if move := balancer.next_move(trained, self.owners, seconds, self._staying):
                self._move(*move)
        self._seconds = [0.0] * self._ranks

    def expect_drift(self, steps: int) -> None:
        self._local.expect_drift(steps)

    def export(self, name: str) -> nn.Module:
        box = [self._local.state_of(name) if self._owns(name) else None]
        dist.broadcast_object_list(box := to_device(box, _CPU), src=self.owners[name])
        if self._owns(name):
            return self._local.export(name)
        return self._local.build(name, self._builders[name], box[0]).export()

    def states(self, turn: Any) -> Mapping[str, Any]:
        return self._local.states(turn)

    def load(self, states: Mapping[str, Any], without: Collection[str] = ()) -> None:
        """An expert goes to a rank that has its state, as it may have moved before the saving."""
        offered = self._from_all(lambda: {name for name in self.owners if name in states})
        for name, owner in self.owners.items():
            able = [rank for rank, names in enumerate(offered) if name in names]
            if able and owner not in able:
                if self._rank == able[0]:
                    self._local.add(name, self._builders[name])
                self._hand_over(name, able[0])
        self._from_all(lambda: self._local.load(states, without))

    def _move(self, name: str, rank: int) -> None:
        """The owner lets go only once the expert stands on the other rank."""
        source, trouble, start = self.owners[name], None, clock()
        box: list[Any] = [None, None]
        if self._rank == source:
            try:
                box[0] = to_device(self._local.state_of(name), _CPU)
            except Exception as error:
                box[1] = Fault.of(error).reason
            dist.send_object_list(box, dst=rank)
        elif self._rank == rank:
            dist.recv_object_list(box, src=source)
            self._local.add(name, self._builders[name])
            try:
                if (trouble := box[1]) is None:
                    self._local.load_one(name, box[0])
            except Exception as error:
                trouble = Fault.of(error).reason
            if trouble is not None:
                self._let_go(name)
        trouble, seconds = self._from_all(lambda: (trouble, clock() - start))[rank]
        if trouble is None:
            self._balancer.note_move(name, seconds)
            self._hand_over(name, rank)
            log.debug("Moved %r from rank %d to rank %d.", name, source, rank)
        else:
            self._staying.add(name)
            log.warning(
                "The expert %r could not move to rank %d, and stays: %s", name, rank, trouble
            )

    def _hand_over(self, name: str, rank: int) -> None:
        if self._owns(name):
            self._let_go(name)
        self.owners[name] = rank

    def _let_go(self, name: str) -> None:
        seed = self.seeds[name]
        self._local.remove(name)
        self.seeds[name] = seed

    def _owns(self, name: str) -> bool:
        return self.owners[name] == self._rank

    def _unpacked(self, answer: Any, device_type: str) -> Any:
        """On the kind of device that it was computed on: this rank's own one, where it has one."""
        if device_type == "cpu":
            return answer
        own = (device for device in self._local.devices() if device.type == device_type)
        return to_device(answer, next(own, torch.device(device_type)))

    def _from_all(self, work: Callable[[], Any]) -> list[Any]:
        """Each rank's result. An error on one is raised on all, or the others would wait for it."""
        own_error: Exception | None = None
        try:
            message = work()
        except Exception as error:
            message, own_error = _portable(error), error
        results: list[Any] = [None] * self._ranks
        dist.all_gather_object(results, message)
        for result in results:
            if isinstance(result, Exception):
                raise own_error or result
        return results


def _weight_bytes(members: dict[str, Member]) -> dict[str, int]:
    sizes = dict.fromkeys(members, 0)
    for name, member in members.items():
        if (expert := member.weighted) is not None:
            weights = (*expert.trained_weights(), *expert.frozen_weights())
            sizes[name] = sum(w.numel() * w.element_size() for w in weights if not is_lazy(w))
    return sizes


def _packed(answer: Any) -> tuple[Any, str]:
    """On the CPU for the journey, and the kind of device that it came from."""
    device = next((leaf.device for leaf in leaves(answer) if not leaf.is_cpu), _CPU)
    return answer if device == _CPU else to_device(answer, _CPU), device.type


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
