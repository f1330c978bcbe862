"""A model's averaged twin."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mlcb_torch._common.tensors import is_finite
from mlcb_torch.experts._torch.modules import buffer_slots, copy_module, put_buffer

_HALF_PRECISION = (torch.bfloat16, torch.float16)


class WeightAverage:
    """Keeps `twin`, a copy of the model in eval mode, at the running average of its weights.

    Parameters and float statistics are averaged. Other buffers are copied: counters, boolean
    masks, and masks of −∞, which averaging would turn into NaN. Half-precision tensors are
    accumulated in fp32, as a small step would otherwise round to nothing.
    """

    def __init__(self, model: nn.Module) -> None:
        self.twin = copy_module(model).eval()
        self._parameters: list[Tensor] = []
        self._statistics = []
        self._copied = []
        averaged: list[Tensor] = []
        for source, target in zip(model.parameters(), self.twin.parameters(), strict=True):
            if _can_average(source):
                self._parameters.append(source)
                averaged.append(target)
        saved = {id(tensor) for tensor in self.twin.state_dict(keep_vars=True).values()}
        seen = set()
        for slot, twin_slot in zip(buffer_slots(model), buffer_slots(self.twin), strict=True):
            buffer = twin_slot[0][twin_slot[1]]
            # A buffer that is not saved is a cache, which may change its shape.
            if buffer is None or not _can_average(buffer) or id(buffer) not in saved:
                self._copied.append((slot, twin_slot))
            elif id(buffer) not in seen:
                seen.add(id(buffer))
                self._statistics.append(slot)
                averaged.append(buffer)
        self._targets = averaged
        self._widened = [i for i, tensor in enumerate(averaged) if tensor.dtype in _HALF_PRECISION]
        self._sums = list(averaged)
        for index in self._widened:
            self._sums[index] = averaged[index].detach().float()

    def absorb(self, weight: float) -> None:
        """Move the average towards the model by `weight`. Call with gradients off."""
        if weight == 0:
            return
        sources: list[Any] = self._parameters + [home[name] for home, name in self._statistics]
        for index in self._widened:
            sources[index] = sources[index].float()
        if sources:
            torch._foreach_lerp_(self._sums, sources, weight)
        for index in self._widened:
            self._targets[index].copy_(self._sums[index])
        for (home, name), twin_slot in self._copied:
            put_buffer(*twin_slot, home[name])

    def state_dict(self) -> dict[str, Any]:
        return {"twin": self.twin.state_dict(), "fp32": [self._sums[i] for i in self._widened]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.twin.load_state_dict(state["twin"])
        for index, saved in zip(self._widened, state["fp32"], strict=True):
            self._sums[index].copy_(saved)


def _can_average(tensor: Tensor) -> bool:
    if not (tensor.is_floating_point() or tensor.is_complex()) or tensor.layout != torch.strided:
        return False
    return 0 not in tensor.stride() and is_finite(tensor)
