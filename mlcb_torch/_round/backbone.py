"""A frozen module that all experts sit on, run once for each batch."""

import copy
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from mlcb_torch._common.calling import call
from mlcb_torch._common.index_guard import guarding_indices
from mlcb_torch._common.readback import DeferredChecks
from mlcb_torch._common.tensors import detached, map_leaves
from mlcb_torch._diagnostics.faults import Fault
from mlcb_torch._round.batch import Batch, InputMemo

_REMEMBERED = 8
"""How many predictions may come between a batch's own and its update."""


class WithBackbone(nn.Module):
    """An expert's model, as `head`, on a copy of the `backbone` that it was trained on."""

    def __init__(self, backbone: nn.Module, head: nn.Module) -> None:
        super().__init__()
        # Whoever gets it may move, cast or train it, while the selector goes on with its own.
        self.backbone, self.head = copy.deepcopy(backbone), head

    def forward(self, *inputs: Any, **named: Any) -> Any:
        if len(inputs) == 1 and not named:
            return call(self.head, call(self.backbone, inputs[0]))
        return call(self.head, self.backbone(*inputs, **named))


class Backbone:
    def __init__(self, module: nn.Module) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"backbone must be an nn.Module, got {module!r}.")
        self.module = module.eval()  # Dropout would make each pass differ, and BatchNorm learn.
        self._recent: deque[tuple[InputMemo, Any]] = deque(maxlen=_REMEMBERED)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Backbone, (self.module,)

    def through(self, raw: Batch) -> Batch:
        """The batch as the experts get it."""
        checks = [raw.confirm]
        x, score_on = self._features(raw, raw.x, checks), raw.score_on
        if score_on is not None:
            score_on = self._features(raw, score_on[0], checks), score_on[1]
        return Batch(x, raw.y, score_on, "The backbone's output", checks)

    def state_dict(self) -> dict[str, Any]:
        """Its own tensors and not copies, as they never change."""
        return dict(self.module.state_dict())

    def check_fits(self, state: Any) -> None:
        def shapes(weights: dict[str, Any]) -> dict[str, Any]:
            return {name: getattr(value, "shape", None) for name, value in weights.items()}

        if shapes(state) != shapes(self.state_dict()):
            raise ValueError(
                "The saved state does not fit the backbone. Build it as it was when the state was "
                "saved."
            )

    def load_state_dict(self, state: Any) -> None:
        with self._lock:
            self._recent.clear()
            self.module.load_state_dict(state)

    def _features(self, raw: Batch, x: Any, checks: list[Callable[[], Any]]) -> Any:
        """Adds to `checks` what must still be read from the device."""
        if x is None:
            return None
        with self._lock:
            for memo, features in reversed(self._recent):
                if memo.matches(x):
                    return features
        # What a prediction computes may be trained on later, which inference mode would forbid.
        with torch.inference_mode(False), DeferredChecks() as deferred:
            unseen = [InputMemo(x)] if raw.y is None else []
            features = self._run(raw, x)

        def confirm() -> None:
            if not deferred.passed():
                self._run(raw, x)  # This time it raises.
            with self._lock:
                if unseen:
                    self._recent.append((unseen.pop(), features))

        checks.append(confirm)
        return features

    def _run(self, raw: Batch, x: Any) -> Any:
        weight = next(self.module.parameters(), None)
        device = None if weight is None else weight.device
        if self.module.training:  # The user has it too, perhaps as a part of a larger model.
            self.module.eval()
        try:
            with guarding_indices(device), torch.no_grad():
                # On a copy, as the backbone may write into its input or hand it on as it is.
                return detached(call(self.module, map_leaves(torch.clone, raw.on(device, x))))
        except Exception as error:
            if (fault := Fault.of(error)).kind in ("shortage", "refusal"):
                raise
            raise ValueError(
                f"The backbone failed on this batch, and nothing was changed. ({fault.reason})"
            ) from error
