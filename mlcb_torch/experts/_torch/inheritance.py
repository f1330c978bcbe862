"""Starts one network from what another has learned."""

import copy
from dataclasses import replace

from torch import Tensor, nn, optim

from mlcb_torch.experts._torch.served import has_lazy_tensors
from mlcb_torch.experts._torch.trainer import Trainer

_STATE_HOLDS_A_RATE = (optim.ASGD, optim.LBFGS, optim.Rprop)
_CHOOSE_THE_STATE = ("amsgrad", "centered", "momentum", "fused", "capturable")


def inherit(child: Trainer, parent: Trainer) -> bool:
    """Tensors are paired by their order, as a layer of dropout, say, shifts their names."""
    mine, theirs = child.setup.model, parent.setup.model
    if has_lazy_tensors(mine) or has_lazy_tensors(theirs) or _shapes(mine) != _shapes(theirs):
        return False
    own = child.weights.find_own()
    pairs = list(zip(mine.parameters(), theirs.parameters(), strict=True))
    for new, old in pairs:
        # A frozen weight may be other experts' too, so it must be right as it is.
        if new is old if id(new) in own else not (new is old or new.equal(old.to(new))):
            return False
    average = parent.export()
    _copy(mine, theirs)
    child._served.mirror = None
    _copy(child._served.rebuild().copy, average)
    child._served.recipe = replace(parent._served.recipe)
    heir, donor = child.setup.optimizer, parent.setup.optimizer
    if _moments_fit(heir, donor):
        for new, old in pairs:
            if id(new) in own and old in donor.state:
                heir.state[new] = copy.deepcopy(donor.state[old])
    return True


def _copy(mine: nn.Module, theirs: nn.Module) -> None:
    for new, old in zip(_tensors(mine), _tensors(theirs), strict=True):
        if new is not old:
            new.copy_(old)


def _tensors(model: nn.Module) -> list[Tensor]:
    return [*model.parameters(), *model.buffers()]


def _shapes(model: nn.Module) -> list[object]:
    return [tensor.shape for tensor in _tensors(model)]


def _moments_fit(heir: optim.Optimizer, donor: optim.Optimizer) -> bool:
    kind = type(heir)
    is_known = kind.__module__.startswith("torch.optim") and kind not in _STATE_HOLDS_A_RATE
    groups = (*heir.param_groups, *donor.param_groups)
    options = {tuple(bool(group.get(key)) for key in _CHOOSE_THE_STATE) for group in groups}
    return is_known and kind is type(donor) and len(options) == 1
