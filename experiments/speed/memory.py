"""What an expert holds beyond its model and optimizer."""

import gc
from typing import NamedTuple

import torch

from experiments.speed import library
from experiments.speed.workloads import BUDGET, CNN
from mlcb_torch import Selector


class Memory(NamedTuple):
    copies: float
    """Extra tensor bytes per expert, in copies of its weights."""
    gradients: int


def measure() -> Memory:
    batches = CNN.blocks(1)[0]
    before = _live_tensor_bytes()
    experts = library.pool(CNN)
    selector = Selector(experts, BUDGET)
    for x, y in batches:
        selector.update(x, y)
    weights = sum(t.nbytes for e in experts.values() for t in e.model.state_dict().values())
    states = [state for e in experts.values() for state in e.optimizer.state.values()]
    optimizers = sum(tensor.nbytes for state in states for tensor in state.values())
    extra = _live_tensor_bytes() - before - weights - optimizers
    gradients = sum(w.grad is not None for e in experts.values() for w in e.model.parameters())
    return Memory(extra / weights, gradients)


def _live_tensor_bytes() -> int:
    gc.collect()
    tensors = (o for o in gc.get_objects() if type(o) in (torch.Tensor, torch.nn.Parameter))
    storages = {s.data_ptr(): s.nbytes() for s in (t.untyped_storage() for t in tensors)}
    return sum(storages.values())
