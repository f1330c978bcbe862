"""Any `nn.Module` with any torch optimizer, as an expert."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.loss_parts import loss_modules
from mlcb_torch.averaging import Averaging, as_averaging
from mlcb_torch.experts._torch.copying import Copier, copy_module, keeping
from mlcb_torch.experts._torch.inheritance import inherit
from mlcb_torch.experts._torch.joint import TOGETHER
from mlcb_torch.experts._torch.random import seed_from_global_state
from mlcb_torch.experts._torch.trainer import Setup, Trainer
from mlcb_torch.experts.protocol import JointSteps
from mlcb_torch.losses import Loss, cross_entropy


class TorchExpert:
    """Takes one optimizer step per update, and advises with an average of its past weights.

    Args:
        model: Used as supplied and trained in place. Put it on its device first.
        optimizer: Any torch optimizer over the model's parameters.
        loss: `loss(outputs, y)` is what it trains on. Cross-entropy unless given.
        averaging: `"polynomial"`, `"uniform"`, `"exponential"`, `"sampled"`, `"last"`, or an
            instance from `mlcb_torch.averaging`.
        regret_bound: The paper's U(n, δ), with n in updates. The larger it is, the longer the
            scheduler waits for this expert to get good.
        lr_scheduler: Stepped after each of this expert's updates, not each round. One that
            has run out holds its last rate.
        lr_scheduler_every: So many optimizer steps make one step of `lr_scheduler`, as an epoch
            would. 1 unless given, or 50 for `ReduceLROnPlateau`, which gets their mean loss.
        accumulate: So many updates make one optimizer step, with the mean of their gradients.
        clip_grad_norm: The gradients' largest total norm.
        autocast: `torch.bfloat16`, or `torch.float16` (with loss scaling), for mixed precision.
        seed: For dropout and lazy modules. Follows `torch.manual_seed` unless given.
        params: Its settings, for rows and reports.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        *,
        loss: Loss | None = None,
        averaging: Averaging | str = "polynomial",
        regret_bound: Callable[[int, float], float] | None = None,
        lr_scheduler: LRScheduler | None = None,
        lr_scheduler_every: int | None = None,
        accumulate: int = 1,
        clip_grad_norm: float | None = None,
        autocast: torch.dtype | None = None,
        seed: int | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {model!r}.")
        if not hasattr(optimizer, "param_groups"):
            raise TypeError(
                "optimizer must be a torch optimizer, such as "
                f"torch.optim.Adam(model.parameters()), got {optimizer!r}."
            )
        if lr_scheduler is None and lr_scheduler_every is not None:
            raise ValueError("lr_scheduler_every is given without an lr_scheduler.")
        for name, function in (("loss", loss), ("regret_bound", regret_bound)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of two arguments, got {function!r}.")
        if autocast not in (None, torch.bfloat16, torch.float16):
            raise ValueError(f"autocast must be torch.bfloat16 or torch.float16, got {autocast!r}.")
        self.model, self.optimizer = model, optimizer
        self.params = dict(params or {})
        self._regret_bound = regret_bound
        setup = Setup(
            model,
            optimizer,
            cross_entropy if loss is None else loss,
            as_averaging(averaging),
            lr_scheduler,
            lr_scheduler_every,
            clip_grad_norm,
            accumulate,
            autocast,
            seed_from_global_state() if seed is None else whole_number("seed", seed, 0),
        )
        self.trainer = Trainer(setup)
        """The stages of an update, for `joint_steps`. Not part of the public interface."""
        _check_copyable(model)

    @property
    def device(self) -> torch.device:
        """Where the model takes its batches."""
        return self.trainer.runner.device

    @property
    def loss(self) -> Loss:
        """What it trains on."""
        return self.trainer.setup.loss

    def advise(self, x: Any) -> Any:
        return self.trainer.advise(x)

    def play(self, x: Any, y: Any) -> Any:
        return self.trainer.play(x, y)

    def learn(self, scores: Tensor) -> None:
        self.trainer.learn()

    def rewind(self) -> None:
        self.trainer.rewind()

    def regret_bound(self, updates: int, delta: float) -> float | None:
        return None if self._regret_bound is None else self._regret_bound(updates, delta)

    def weight_uses(self, x: Any) -> int:
        """The model's size: its trained weights, shared ones once for each position they meet."""
        return self.trainer.weight_uses(x)

    def trained_weights(self) -> list[Tensor]:
        return self.trainer.weights.trainable()

    def frozen_weights(self) -> list[Tensor]:
        own = self.trainer.weights.find_own()
        return [weight for weight in self.model.parameters() if id(weight) not in own]

    def own_tensors(self) -> list[Tensor]:
        return self.trainer.own_tensors()

    @property
    def is_guaranteed(self) -> bool:
        return self._regret_bound is not None and self.trainer.setup.averaging.of_scored_iterates

    def repair_advice(self, x: Any) -> str | None:
        return self.trainer.repair(x)

    def inherit(self, parent: object) -> bool:
        """Start from `parent`'s weights, average and moments, and keep its own settings.

        Returns False, with nothing changed, unless both models have tensors of the same shapes.
        """
        with torch.no_grad():
            return isinstance(parent, TorchExpert) and inherit(self.trainer, parent.trainer)

    def joint_steps(self) -> JointSteps | None:
        # A subclass may have its own `play` or `learn`.
        return TOGETHER if type(self) is TorchExpert else None

    def export(self) -> nn.Module:
        return self.trainer.export()

    def state_dict(self) -> dict[str, Any]:
        return dict(self.trainer.state())

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.trainer.load(state)

    def __deepcopy__(self, memo: dict[int, Any]) -> "TorchExpert":
        # These come first, so that hooks, patches and a loss's closure refer to the copy.
        copier, loss = Copier(memo), self.loss
        for part in (self.model, *loss_modules(loss), _Whole(self.optimizer)):
            copier.copy(part)
        (memo[id(loss)],) = copier.copy([loss])
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> tuple[Any, dict[str, Any]]:
        return _Whole(self.optimizer), vars(self)

    def __setstate__(self, state: tuple[Any, dict[str, Any]]) -> None:
        vars(self).update(state[1])


class _Whole(NamedTuple):
    """Copies an optimizer with the attributes that torch leaves out, without which L-BFGS fails."""

    optimizer: Any

    def __reduce__(self) -> tuple[Any, ...]:
        saved = self.optimizer.__getstate__()
        # A scheduler's patch of `step` is tied to this very optimizer.
        rest = {k: v for k, v in vars(self.optimizer).items() if k not in saved and k != "step"}
        return _with_attributes, (self.optimizer, rest)


def _with_attributes(optimizer: Any, attributes: dict[str, Any]) -> Any:
    vars(optimizer).update(attributes)
    return optimizer


def _check_copyable(model: nn.Module) -> None:
    """The served copy is made on first use, which would be too late to say what is wrong."""
    try:
        twin = copy_module(model, keeping([*model.parameters(), *model.buffers()]))
        if twin is model or len(list(twin.modules())) != len(list(model.modules())):
            raise TypeError("its copy does not have layers of its own like the model's")
    except Exception as error:
        reraise_interrupt(error)
        raise TypeError(
            f"The model cannot be copied, and a copy is what is served: {error}. Make "
            "copy.deepcopy(model) work, as by a __getstate__ that leaves the obstacle out."
        ) from error
