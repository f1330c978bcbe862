"""Which of a model's weights are an expert's own, and which are frozen and may be shared."""

import warnings
import weakref
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from mlcb_torch._common.torch_private import writes_to
from mlcb_torch._storage.plain_values import to_plain
from mlcb_torch.experts._torch.adapters import NamedAdapter
from mlcb_torch.experts._torch.modes import Modes

_ALWAYS_COPIED = 2**16
"""So many frozen values cost a state next to nothing."""
_EVERYONES: "weakref.WeakSet[Weights]" = weakref.WeakSet()


def stepped_by(optimizers: list[Optimizer]) -> list[Tensor]:
    if len(optimizers) == 1 and len(groups := optimizers[0].param_groups) == 1:
        return groups[0]["params"]
    return [w for each in optimizers for group in each.param_groups for w in group["params"]]


def inner_optimizers(optimizer: Optimizer) -> dict[str, Optimizer]:
    """Those that it wraps, by attribute. SAM's own `state_dict` leaves their moments out."""
    return {name: each for name, each in vars(optimizer).items() if isinstance(each, Optimizer)}


class Weights:
    """A weight is the expert's own once it can change, and stays so if it is frozen later."""

    def __init__(self, model: nn.Module, optimizers: list[Optimizer]) -> None:
        self.model, self._optimizers = model, optimizers
        if set(map(id, stepped_by(optimizers))).isdisjoint(map(id, model.parameters())):
            raise ValueError(
                "The optimizer holds none of this model's parameters. "
                "Build it from model.parameters()."
            )
        self.adapter = NamedAdapter.find(model, stepped_by(optimizers))
        self.modes = Modes(model)
        self.own: dict[int, Tensor] = {}
        """By id, as of the last `settle`."""
        self.ids = set(map(id, model.parameters()))
        self._lent: set[int] = set()
        _EVERYONES.add(self)

    def find_own(self) -> dict[int, Tensor]:
        stepped = set(map(id, stepped_by(self._optimizers))) - self.of_other_adapters()
        known = self.own.keys() | map(id, self.adapter.weights if self.adapter else ())
        return {
            id(weight): weight
            for weight in self.model.parameters()
            if id(weight) in known or (weight.requires_grad and id(weight) in stepped)
        }

    def trainable(self) -> list[Tensor]:
        """Its own weights, and any other that is not frozen, as that might be trained elsewhere."""
        own, others = self.find_own(), self.of_other_adapters()
        weights = (w for w in self.model.parameters() if id(w) not in others)
        return [weight for weight in weights if weight.requires_grad or id(weight) in own]

    def frozen(self) -> list[Tensor]:
        """Those that nobody is expected to change, as of the last `settle`."""
        changing = self.own.keys() | self.of_other_adapters()
        return [weight for weight in self.model.parameters() if id(weight) not in changing]

    def settle(self) -> None:
        self.own, self.ids = self.find_own(), set(map(id, self.model.parameters()))
        for key in self._lent & self.own.keys():
            # A state that was given out has this memory, and must keep its values.
            self.own[key].data = self.own[key].data.clone()
        self._lent -= self.own.keys()

    def adopt(self, weights: Iterable[Tensor]) -> None:
        """Count these as its own, from the next `settle` on."""
        self.own |= {id(weight): weight for weight in weights}

    def warn_if_shared(self, thawed: list[Tensor]) -> None:
        if len(self._unshared(thawed)) < len(thawed):
            warnings.warn(
                "An expert has begun to train weights that another expert's model has too, so that "
                "model changes without being trained. Give each its own copy of what it trains.",
                stacklevel=2,
            )

    def frozen_for_state(self, frozen: dict[str, Tensor]) -> dict[str, Tensor]:
        """A backbone is too dear to copy, so a state has its very memory.

        What may be a target network, which the model or its user will write to, is copied: up to
        twice the trained size of what no other expert has, those shaped like trained weights first.
        """
        own = [weight for weight in self.find_own().values() if not is_lazy(weight)]
        shapes, room = {w.shape for w in own}, 2 * sum(map(Tensor.numel, own)) + _ALWAYS_COPIED
        given, alone = {}, self._unshared(frozen.values())
        for weight in sorted(frozen.values(), key=lambda w: (w.shape not in shapes, w.numel())):
            if id(weight) in given:
                continue
            if id(weight) in alone and not weight.is_meta and (room := room - weight.numel()) >= 0:
                given[id(weight)] = to_plain(weight)
            else:
                given[id(weight)] = weight.detach()
                self._lent.add(id(weight))
        return {name: given[id(weight)] for name, weight in frozen.items()}

    def warn_if_lent(self, changed: list[Tensor]) -> None:
        if not self._lent.isdisjoint(map(id, changed)):
            warnings.warn(
                "A model has written to a large or shared frozen weight, whose memory its earlier "
                "state_dict() shares, so that state now has the new value. Saved files are whole.",
                stacklevel=2,
            )

    def of_other_adapters(self) -> set[int]:
        return set() if self.adapter is None else self.adapter.of_others(self.model)

    def outside(self) -> list[Tensor]:
        """What the optimizer steps besides the model, such as a loss's temperature."""
        inside = set(map(id, self.model.parameters()))
        return [weight for weight in stepped_by(self._optimizers) if id(weight) not in inside]

    def _unshared(self, weights: Iterable[Tensor]) -> set[int]:
        """The ids of those that no other expert's model has."""
        ids = set(map(id, weights))
        for other in list(_EVERYONES) if ids else ():
            ids -= set() if other is self else other.ids
        return ids


class FrozenCheck:
    """Finds frozen weights that a model changes itself, as it may a codebook or a mean teacher."""

    def __init__(self, frozen: list[Tensor], by_sums: bool) -> None:
        self._frozen, self._writes = frozen, list(map(writes_to, frozen))
        self._summed = [w for w in frozen if by_sums and w.dtype.itemsize > 1 and not w.is_sparse]
        self._before = self._sums() if self._summed else None

    def changed(self) -> list[Tensor]:
        if self._before is not None:
            differs = (self._sums() != self._before).tolist()
            return [weight for weight, moved in zip(self._summed, differs, strict=True) if moved]
        return [w for w, n in zip(self._frozen, self._writes, strict=True) if writes_to(w) != n]

    def _sums(self) -> Tensor:
        sums = [w.detach().real.sum(dtype=torch.float32) for w in self._summed]
        return torch.stack([each.to(sums[0].device) for each in sums])
