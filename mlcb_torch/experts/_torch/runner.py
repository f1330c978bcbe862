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
        x = self._own_copy(x)
        if self.autocast is None:
            return call(model, x)
        with torch.autocast(self.device.type, self.autocast):
            outputs = call(model, x)
        return map_leaves(lambda t: t.float() if t.dtype == self.autocast else t, outputs)

    def _own_copy(self, x: Any) -> Any:
        """The pool shares the batch, and a model may write into its input."""
        if not isinstance(x, Tensor):
            return map_leaves(self._own_copy, x)
        x = x.detach() if x.requires_grad else x
        return x.clone() if x.device == self.device else x.to(self.device)


def rows_of(batch: Any) -> int:
    """How many examples it has. It may be a list of texts, without any tensor."""
    return next((len(leaf) for leaf in leaves(batch) if leaf.ndim), None) or len(batch)
