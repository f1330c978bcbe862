"""Starts one network from what another has learned."""

from dataclasses import replace

from torch import Tensor, nn, optim

from mlcb_torch._common.tensors import map_leaves
from mlcb_torch.experts._torch.averaged.served import has_lazy_tensors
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
    with parent.serving() as donor, child.served.lock:
        assert donor.copy is not None
        # The child's copy is made while its model holds the parent's average.
        is_as_trained = not (donor.copy.precomputes or donor.average.tables)
        _copy(mine, donor.copy.model if is_as_trained else donor.export().train())
        child.served.copy = None
        child.served.rebuild()
        child.served.recipe = replace(donor.recipe)
        _copy(mine, theirs)
    for heir, giver in zip(child.setup.optimizers, parent.setup.optimizers, strict=False):
        held = {id(weight) for group in heir.param_groups for weight in group["params"]}
        for new, old in pairs if _moments_fit(heir, giver) else ():
            if id(new) in own and id(new) in held and giver.state.get(old):
                heir.state[new] = map_leaves(Tensor.clone, giver.state[old])
        if any(new.dtype != old.dtype or new.device != old.device for new, old in pairs):
            heir.load_state_dict(heir.state_dict())  # Which casts to the weights.
    for schedule in child.updater.schedules:
        schedule.skip(child.served.recipe.count)
    return True


def _copy(mine: nn.Module, theirs: nn.Module) -> None:
    for new, old in zip(_tensors(mine), _tensors(theirs), strict=True):
        if new is not old and 0 not in new.stride():
            new.copy_(old)


def _tensors(model: nn.Module) -> list[Tensor]:
    return [*model.parameters(), *model.buffers()]


def _shapes(model: nn.Module) -> list[object]:
    return [tensor.shape for tensor in _tensors(model)]


def _moments_fit(heir: optim.Optimizer, giver: optim.Optimizer) -> bool:
    kind = type(heir)
    is_known = kind.__module__.startswith("torch.optim") and kind not in _STATE_HOLDS_A_RATE
    groups = (*heir.param_groups, *giver.param_groups)
    options = {tuple(bool(group.get(key)) for key in _CHOOSE_THE_STATE) for group in groups}
    return is_known and kind is type(giver) and len(options) == 1
