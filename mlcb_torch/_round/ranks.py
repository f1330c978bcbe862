"""A pool whose experts live on several ranks. Each does its own part, then shares the answers."""

import logging
import pickle
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from time import perf_counter as clock
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parameter import is_lazy

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.tensors import leaves, to_device
from mlcb_torch._round.batch import RoundData
from mlcb_torch._round.faults import Fault
from mlcb_torch._round.placement import Balancer, first_rank
from mlcb_torch._round.pool import Pending, Pool, Scored
from mlcb_torch._round.residence import Builder, Residence
from mlcb_torch._round.scoring import Measurement, Scorer
from mlcb_torch._round.wire import Parcel, exchange
from mlcb_torch.experts import Expert

log = logging.getLogger("mlcb_torch")

_CPU = torch.device("cpu")


class _Advice(NamedTuple):
    outputs: Any
    """On the CPU, for the journey."""
    device: torch.device | None


class ShardedPool(Pool):
    def __init__(self, scorer: Scorer, residence: Residence, placement: Mapping[str, int]) -> None:
        super().__init__(scorer, residence)
        self._rank, self._ranks = dist.get_rank(), dist.get_world_size()
        self._placement = placement
        self.owners: dict[str, int] = {}
        self._builders: dict[str, Builder] = {}
        self._fixed = set(placement)
        self._balancer = Balancer(self._ranks)
        self._seconds = [0.0] * self._ranks
        """How long each rank has trained in this round."""
        self._unshared: dict[int, Callable[[], Any]] = {}
        """This rank's answers that wait for the next exchange, by the number of the request."""
        self._shared: dict[int, Any] = {}
        self._requests = 0

    def add(self, name: str, expert: Expert | Builder) -> None:
        if not callable(expert):
            raise TypeError(f"{name!r} must be a function that builds the expert, got {expert!r}.")
        owner = self._placement.get(name, first_rank(len(self.owners), self._ranks))
        self._residence.choose_seed(name)
        if owner == self._rank:
            self._residence.add(name, expert)
            if not self._residence.parks:
                self._build(name)
        self.owners[name], self._builders[name] = owner, expert

    def remove(self, name: str) -> None:
        if self._owns(name):
            super().remove(name)
        self._residence.seeds.pop(name, None)
        self._balancer.forget(name)
        del self.owners[name], self._builders[name]

    def advise(self, names: Sequence[str], data: RoundData, x: Any) -> list[Any]:
        mine = self._mine(names)
        own: dict[str, Any] = {}

        def work() -> dict[str, Any]:
            own.update(zip(mine, Pool.advise(self, mine, data, x), strict=True))
            return {name: _packed(advice) for name, advice in own.items()}

        pooled = self._pooled(work)
        return [own[name] if name in own else self._unpacked(pooled[name]) for name in names]

    def score_advice(self, name: str, data: RoundData, count_classes: bool = False) -> Pending:
        """Only the scores travel, with the next exchange, so the other ranks need not wait."""
        request = self._requests = self._requests + 1
        if self._owns(name):
            try:
                self._unshared[request] = super().score_advice(name, data, count_classes)
            except Exception as error:
                reraise_interrupt(error)
                self._unshared[request] = partial(_raise, error)

        def result() -> Measurement | Fault:
            if request not in self._shared:
                self._pooled(dict)
            return self._shared[request]

        return result

    def play(
        self, names: Sequence[str], data: RoundData, audited: Collection[str] = ()
    ) -> dict[str, Scored | Fault]:
        pooled = self._timed(partial(super().play, self._mine(names), data, audited))
        return {name: pooled[name] for name in names}

    def learn(self, asked: Mapping[str, tuple[int, float]]) -> dict[str, float | Fault | None]:
        pooled = self._timed(partial(super().learn, {n: asked[n] for n in self._mine(asked)}))
        return {name: pooled[name] for name in asked}

    def sizes(self, names: Sequence[str], data: RoundData) -> dict[str, int]:
        sizes = self._pooled(partial(super().sizes, self._mine(names), data))
        return {name: sizes[name] for name in names}

    def skipped_label(self, name: str, outputs: Any, y: Any) -> int | None:
        return self._from_owner(name, partial(super().skipped_label, name, outputs, y))

    def repair(self, name: str, data: RoundData) -> str | None:
        return self._from_owner(name, partial(super().repair, name, data))

    def end_round(self, trained: Sequence[str], data: RoundData) -> None:
        balancer, seconds, self._seconds = self._balancer, self._seconds, [0.0] * self._ranks
        if self._ranks == 1:
            return
        if new := [name for name in trained if name not in balancer.weight_bytes]:
            balancer.weight_bytes |= self._pooled(partial(self._weight_bytes, self._mine(new)))
        if (move := balancer.next_move(trained, self.owners, seconds, self._fixed)) is not None:
            self._move(*move)

    def export(self, name: str) -> nn.Module:
        box = [self._residence.state_of(name) if self._owns(name) else None]
        dist.broadcast_object_list(box := to_device(box, _CPU), src=self.owners[name])
        if self._owns(name):
            return super().export(name)
        return self._residence.build(name, self._builders[name], box[0]).export()

    def load(self, states: Mapping[str, Any]) -> None:
        """An expert goes to a rank that has its state, as it may have moved before the saving."""
        offered = self._pooled(lambda: {self._rank: {n for n in self.owners if n in states}})
        for name, owner in self.owners.items():
            able = [rank for rank, names in offered.items() if name in names]
            if able and owner not in able:
                if self._rank == able[0]:
                    self._residence.add(name, self._builders[name])
                    self._residence.load(name, None)
                self._hand_over(name, able[0])

        def load_own() -> dict[Any, Any]:
            Pool.load(self, states)
            return {}

        self._pooled(load_own)

    def _build(self, name: str) -> None:
        """Now, so that a mistake shows at once, and as any other rank or one process would."""
        try:
            self._residence.fetch([name])
        except BaseException:
            self._residence.remove(name)
            raise
        self._residence.note_change(name)

    def _weight_bytes(self, names: list[str]) -> dict[str, int]:
        sizes = dict.fromkeys(names, 0)
        for name, member in zip(names, self._residence.fetch(names), strict=True):
            if (expert := member.weighted) is not None:
                weights = (*expert.trained_weights(), *expert.frozen_weights())
                sizes[name] = sum(w.numel() * w.element_size() for w in weights if not is_lazy(w))
        return sizes

    def _move(self, name: str, rank: int) -> None:
        """The owner lets go only once the expert stands on the other rank."""
        source, trouble, start = self.owners[name], None, clock()
        if self._rank == source:
            try:
                parcel = Parcel.of((to_device(self._residence.state_of(name), _CPU), None))
            except Exception as error:
                reraise_interrupt(error)
                parcel = Parcel.of((None, Fault.of(error).reason))
            parcel.send(rank)
        elif self._rank == rank:
            parcel = Parcel.receive(source)
            self._residence.add(name, self._builders[name])
            try:
                state, trouble = parcel.open()
                if trouble is None:
                    self._residence.load(name, state)
            except Exception as error:
                reraise_interrupt(error)
                trouble = f"{type(error).__name__}: {error}"
            if trouble is not None:
                self._residence.remove(name, keep_seed=True)
        trouble, seconds = self._pooled(lambda: {self._rank: (trouble, clock() - start)})[rank]
        if trouble is None:
            self._balancer.note_move(name, seconds)
            self._hand_over(name, rank)
            log.debug("Moved %r from rank %d to rank %d.", name, source, rank)
        else:
            self._fixed.add(name)
            log.warning(
                "The expert %r could not move to rank %d, and stays: %s", name, rank, trouble
            )

    def _hand_over(self, name: str, rank: int) -> None:
        if self._owns(name):
            self._residence.remove(name, keep_seed=True)
        self.owners[name] = rank

    def _owns(self, name: str) -> bool:
        return self.owners[name] == self._rank

    def _mine(self, names: Collection[str]) -> list[str]:
        return [name for name in names if self._owns(name)]

    def _from_owner(self, name: str, work: Callable[[], Any]) -> Any:
        return self._pooled(lambda: {name: work()} if self._owns(name) else {})[name]

    def _unpacked(self, advice: _Advice | Fault) -> Any:
        """On the kind of device that it was computed on: this rank's own one, where it has one."""
        if isinstance(advice, Fault):
            return advice
        if advice.device is None or advice.device == _CPU:
            return advice.outputs
        return to_device(advice.outputs, self._residence.device_like(advice.device))

    def _timed(self, work: Callable[[], Mapping[str, Any]]) -> dict[Any, Any]:
        """`_pooled` for training. Each rank's time travels with its answers, under its number."""
        start = clock()
        pooled = self._pooled(lambda: {**work(), self._rank: clock() - start})
        self._seconds = [before + pooled[rank] for rank, before in enumerate(self._seconds)]
        return pooled

    def _pooled(self, work: Callable[[], Mapping[Any, Any]]) -> dict[Any, Any]:
        """All ranks' answers. An error on one is raised on all, or the others would wait for it."""
        unshared, self._unshared = self._unshared, {}
        own_error: Exception | None = None
        try:
            message: Any = work(), {request: read() for request, read in unshared.items()}
        except Exception as error:
            message, own_error = _portable(error), error
        answers: dict[Any, Any] = {}
        self._shared = {}
        for part in exchange(message, self._rank, self._ranks):
            if isinstance(part, Exception):
                raise own_error or part
            answers |= part[0]
            self._shared |= part[1]
        return answers


def _packed(advice: Any) -> _Advice | Fault:
    if isinstance(advice, Fault):
        return advice
    tensors = leaves(advice)
    return _Advice(to_device(advice, _CPU), tensors[0].device if tensors else None)


def _raise(error: Exception) -> None:
    raise error


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
