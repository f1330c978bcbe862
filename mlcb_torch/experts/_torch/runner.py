"""One forward pass of a model or of its served copy."""

from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch._common.calling import call
from mlcb_torch._common.tensors import leaves, map_leaves


class Runner:
    def __init__(self, model: nn.Module, autocast: torch.dtype | None) -> None:
        self.autocast = autocast
        self.locate(model)

    def locate(self, model: nn.Module) -> None:
        self.device = next(model.parameters()).device

    def run(self, model: nn.Module, x: Any) -> Any:
        x = self.own_copy(x)
        if self.autocast is None:
            return call(model, x)
        with torch.autocast(self.device.type, self.autocast):
            outputs = call(model, x)
        return map_leaves(lambda t: t.float() if t.dtype == self.autocast else t, outputs)

    def own_copy(self, batch: Any) -> Any:
        """The pool shares the batch, and a model or a step may write into it."""
        if not isinstance(batch, Tensor):
            return map_leaves(self.own_copy, batch)
        batch = batch.detach() if batch.requires_grad else batch
        return batch.clone() if batch.device == self.device else batch.to(self.device)


def rows_of(batch: Any) -> int:
    """How many examples it has. It may be a list of texts, without any tensor."""
    rows = next((len(leaf) for leaf in leaves(batch) if leaf.ndim), 0)
    return rows or (len(batch) if isinstance(batch, list | tuple) else 0)
