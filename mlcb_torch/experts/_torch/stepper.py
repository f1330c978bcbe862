"""From a loss to new weights."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from mlcb_torch._common.checks import number
from mlcb_torch._common.tensors import snapshot
from mlcb_torch.experts._torch.adam import try_lean_step


class Stepper:
    """An optimizer with what surrounds its step: loss scaling, clipping and the rate schedule."""

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        lr_scheduler: LRScheduler | None,
        clip_grad_norm: float | None,
        scaler: torch.amp.GradScaler | None,
    ) -> None:
        if not hasattr(optimizer, "param_groups"):
            raise TypeError(
                "optimizer must be a torch optimizer, such as "
                f"torch.optim.Adam(model.parameters()), got {optimizer!r}."
            )
        self._optimizer, self._lr_scheduler, self._scaler = optimizer, lr_scheduler, scaler
        stepped = set(map(id, self.weights()))
        self._unstepped = [weight for weight in model.parameters() if id(weight) not in stepped]
        if stepped.isdisjoint(map(id, model.parameters())):
            raise ValueError(
                "The optimizer holds none of this model's parameters. "
                "Build it from model.parameters()."
            )
        if lr_scheduler is not None and getattr(lr_scheduler, "optimizer", None) is not optimizer:
            raise ValueError("lr_scheduler must be a scheduler built on this expert's optimizer.")
        self._clip = None if clip_grad_norm is None else number("clip_grad_norm", clip_grad_norm)
        closure = inspect.signature(optimizer.step).parameters.get("closure")
        self._needs_closure = closure is not None and closure.default is closure.empty
        """Whether the optimizer, like L-BFGS, evaluates the loss itself."""
        if self._needs_closure and scaler is not None:
            raise ValueError(
                f"{type(optimizer).__name__} cannot be used with autocast=torch.float16, which "
                "scales the loss. Use torch.bfloat16."
            )

    @property
    def reads_loss(self) -> bool:
        """Whether a step needs this model's own loss, not only its gradients."""
        plateau = isinstance(self._lr_scheduler, ReduceLROnPlateau)
        return plateau or self._needs_closure or self._scaler is not None

    def weights(self) -> list[Tensor]:
        groups = self._optimizer.param_groups
        if len(groups) == 1:
            return groups[0]["params"]
        return [weight for group in groups for weight in group["params"]]

    def root(self, loss: Tensor) -> Tensor | None:
        """Where the backward pass starts, if there is to be one."""
        if self._needs_closure or not loss.requires_grad:
            return None
        self.drop_gradients()
        return loss if self._scaler is None else self._scaler.scale(loss)

    def step(self, loss: Tensor, evaluate: Callable[[], Tensor], lean: bool) -> list[Tensor]:
        """Use the gradients, free them, and return what moved. Gradients must be off."""
        optimizer, weights = self._optimizer, self.weights()
        if self._needs_closure:
            optimizer.step(lambda: self._reevaluate(evaluate))  # type: ignore[arg-type, return-value]
        elif self._scaler is not None and loss.requires_grad:
            self._scaler.unscale_(optimizer)
            self._clip_gradients()
            self._scaler.step(optimizer)
            self._scaler.update()
        else:
            self._clip_gradients()
            if not (lean and try_lean_step(optimizer)):
                optimizer.step()
        moved = [weight for weight in weights if weight.grad is not None]
        self.drop_gradients()
        if isinstance(self._lr_scheduler, ReduceLROnPlateau):
            self._lr_scheduler.step(loss.item())
        elif self._lr_scheduler is not None:
            self._lr_scheduler.step()
        return moved

    def drop_gradients(self) -> None:
        for weight in self.weights() + self._unstepped:
            weight.grad = None

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        parts = self._parts()
        if state.keys() != parts.keys():
            raise ValueError(f"it was saved with {sorted(state)} but now has {sorted(parts)}")
        for name, part in parts.items():
            # An optimizer would keep the tensors that it is given and go on to write into them.
            part.load_state_dict(snapshot(state[name]))

    def _parts(self) -> dict[str, Any]:
        parts = {
            "optimizer": self._optimizer,
            "lr_scheduler": self._lr_scheduler,
            "grad_scaler": self._scaler,
        }
        return {name: part for name, part in parts.items() if part is not None}

    def _clip_gradients(self) -> None:
        if self._clip is not None:
            nn.utils.clip_grad_norm_(self.weights(), self._clip)

    def _reevaluate(self, evaluate: Callable[[], Tensor]) -> Tensor:
        self.drop_gradients()
        with torch.enable_grad():
            loss = evaluate()
            loss.backward()
        self._clip_gradients()
        return loss.detach()
