"""Which of a model's weights are an expert's own, and which are frozen and may be shared."""

import warnings
import weakref
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from mlcb_torch.experts._torch.adapters import NamedAdapter
from mlcb_torch.experts._torch.modes import Modes

_EVERYONES: "weakref.WeakSet[Weights]" = weakref.WeakSet()


def stepped_by(optimizer: Optimizer) -> list[Tensor]:
    groups = optimizer.param_groups
    if len(groups) == 1:
        return groups[0]["params"]
    return [weight for group in groups for weight in group["params"]]


class Weights:
    """A weight is the expert's own once it can change, and stays so if it is frozen later."""

    def __init__(self, model: nn.Module, optimizer: Optimizer) -> None:
        self.model, self._optimizer = model, optimizer
        if set(map(id, stepped_by(optimizer))).isdisjoint(map(id, model.parameters())):
            raise ValueError(
                "The optimizer holds none of this model's parameters. "
                "Build it from model.parameters()."
            )
        self.adapter = NamedAdapter.find(model, stepped_by(optimizer))
        self.modes = Modes(model)
        self.own: dict[int, Tensor] = {}
        """By id, as of the last `settle`."""
        self._lent: set[int] = set()
        _EVERYONES.add(self)

    def find_own(self) -> dict[int, Tensor]:
        stepped = set(map(id, stepped_by(self._optimizer))) - self.of_other_adapters()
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

    def settle(self) -> None:
        self.own = self.find_own()
        for key in self._lent & self.own.keys():
            # A state that was given out has this memory, and must keep its values.
            self.own[key].data = self.own[key].data.clone()
        self._lent -= self.own.keys()

    def adopt(self, weights: Iterable[Tensor]) -> None:
        """Count these as its own, from the next `settle` on."""
        self.own |= {id(weight): weight for weight in weights}

    def warn_if_shared(self, thawed: Iterable[Tensor]) -> None:
        ids = set(map(id, thawed))
        others = [other for other in _EVERYONES if other is not self]
        if any(not ids.isdisjoint(map(id, other.model.parameters())) for other in others):
            warnings.warn(
                "An expert has begun to train weights that another expert's model has too, so that "
                "model changes without being trained. Give each its own copy of what it trains.",
                stacklevel=2,
            )

    def lend(self, frozen: Tensor) -> Tensor:
        """The same memory, for a state."""
        self._lent.add(id(frozen))
        return frozen.detach()

    def of_other_adapters(self) -> set[int]:
        return set() if self.adapter is None else self.adapter.of_others(self.model)

    def outside(self) -> list[Tensor]:
        """What the optimizer steps besides the model, such as a loss's temperature."""
        inside = set(map(id, self.model.parameters()))
        return [weight for weight in stepped_by(self._optimizer) if id(weight) not in inside]


class FrozenCheck:
    """Finds frozen weights that a model changes itself, as it may a codebook or a mean teacher."""

    def __init__(self, weights: Weights) -> None:
        exempt = weights.own.keys() | weights.of_other_adapters()
        self._frozen = [
            weight
            for weight in weights.model.parameters()
            if id(weight) not in exempt and weight.dtype.itemsize > 1 and not weight.is_sparse
        ]
        self._before = self._sums()

    def changed(self) -> list[Tensor]:
        if not self._frozen:
            return []
        differs = (self._sums() != self._before).tolist()
        return [weight for weight, moved in zip(self._frozen, differs, strict=True) if moved]

    def _sums(self) -> Tensor:
        sums = [w.detach().real.sum(dtype=torch.float32) for w in self._frozen]
        return torch.stack([each.to(sums[0].device) for each in sums]) if sums else torch.empty(0)
