"""Any `nn.Module` with any torch optimizer, as an expert."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mlcb_torch._common.checks import whole_number
from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.loss_parts import loss_modules
from mlcb_torch._common.seeding import seed_from_global_state
from mlcb_torch.averaging import Averaging, as_averaging
from mlcb_torch.experts._torch.copying import Copier, copy_module, keeping
from mlcb_torch.experts._torch.inheritance import inherit
from mlcb_torch.experts._torch.sharing import unshare_rewritten
from mlcb_torch.experts._torch.shortcuts import TOGETHER
from mlcb_torch.experts._torch.state import Saver
from mlcb_torch.experts._torch.step import StepFunction
from mlcb_torch.experts._torch.trainer import Setup, Trainer
from mlcb_torch.experts.protocol import JointSteps, OwnScores
from mlcb_torch.losses import Loss, cross_entropy


class TorchExpert:
    """Takes one optimizer step per update, and advises with an average of its past weights.

    Args:
        model: Used as supplied and trained in place. Put it on its device first.
        optimizer: Any torch optimizer over the model's parameters, or a list of them, which
            step in turn after one backward pass.
        loss: `loss(outputs, y)` is what it trains on. Cross-entropy unless given.
        step: In place of `loss`, `step(model, x, y)` returns the loss or `(loss, scores)`. The
            expert is ranked by those scores if there are any, by the loss if `y` is None, and
            otherwise by the selector's score of its advice.
        closure: The optimizer's `step` gets a closure that takes the loss and its gradients
            again, as SAM needs. One that cannot do without, like L-BFGS, always gets it.
        averaging: `"polynomial"`, `"uniform"`, `"exponential"`, `"sampled"`, `"last"`, or an
            instance from `mlcb_torch.averaging`.
        regret_bound: The paper's U(n, δ), with n in updates. The larger it is, the longer the
            scheduler waits for this expert to get good.
        lr_scheduler: Stepped after each of this expert's updates, not each round. One that
            has run out holds its last rate. It may be a list, for any of the optimizers.
        lr_scheduler_every: So many optimizer steps make one step of `lr_scheduler`, as an epoch
            would. 1 unless given, or 50 for `ReduceLROnPlateau`, which gets their mean loss.
            A list has one for each scheduler.
        accumulate: So many updates make one optimizer step, that of one large batch: each counts
            by how many labels it has.
        clip_grad_norm: The gradients' largest total norm.
        autocast: `torch.bfloat16`, or `torch.float16` (with loss scaling), for mixed precision.
        seed: For dropout and lazy modules. Follows `torch.manual_seed` unless given.
        params: Its settings, for rows and reports.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer | Sequence[Optimizer],
        *,
        loss: Loss | None = None,
        step: StepFunction | None = None,
        closure: bool = False,
        averaging: Averaging | str = "polynomial",
        regret_bound: Callable[[int, float], float] | None = None,
        lr_scheduler: LRScheduler | Sequence[LRScheduler] | None = None,
        lr_scheduler_every: int | Sequence[int | None] | None = None,
        accumulate: int = 1,
        clip_grad_norm: float | None = None,
        autocast: torch.dtype | None = None,
        seed: int | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, got {model!r}.")
        optimizers: list[Any] = [*optimizer] if isinstance(optimizer, Sequence) else [optimizer]
        if not optimizers or not all(hasattr(each, "param_groups") for each in optimizers):
            raise TypeError(
                "optimizer must be a torch optimizer, such as "
                f"torch.optim.Adam(model.parameters()), or a list of them, got {optimizer!r}."
            )
        if step is not None and not callable(step):
            raise TypeError(f"step must be a function step(model, x, y), got {step!r}.")
        if step is not None and loss is not None:
            raise ValueError("Give loss or step, not both: a step works out its own loss.")
        for name, function in (("loss", loss), ("regret_bound", regret_bound)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of two arguments, got {function!r}.")
        if autocast not in (None, torch.bfloat16, torch.float16):
            raise ValueError(f"autocast must be torch.bfloat16 or torch.float16, got {autocast!r}.")
        self.model, self.optimizers = model, optimizers
        self.optimizer: Any = optimizer
        self.params = dict(params or {})
        self._regret_bound = regret_bound
        setup = Setup(
            model,
            optimizers,
            cross_entropy if loss is None else loss,
            step,
            closure,
            as_averaging(averaging),
            lr_scheduler,
            lr_scheduler_every,
            clip_grad_norm,
            accumulate,
            autocast,
            seed_from_global_state() if seed is None else whole_number("seed", seed, 0),
        )
        unshare_rewritten(model)
        self.trainer = Trainer(setup)
        """The stages of an update, for `joint_steps`. Not part of the public interface."""
        self._saver = Saver(self.trainer)
        _check_copyable(model)

    @classmethod
    def from_lightning(cls, module: nn.Module, **options: Any) -> Self:
        """Trains a `LightningModule` by its `training_step` and `configure_optimizers`.

        Its `hparams` are the `params`, and what cannot be honoured, such as manual optimization, is
        refused by name. The `options` are this class's, and `batches_per_epoch`, `max_epochs`,
        `max_steps`, `monitor` and `ignore_hooks`, which docs/guides/own-step.md explains.
        """
        from mlcb_torch.experts._lightning import wrap

        return wrap(cls, module, **options)

    @property
    def device(self) -> torch.device:
        """Where the model takes its batches."""
        return self.trainer.runner.device

    @property
    def loss(self) -> Loss | None:
        """What it trains on, or None if it has a step of its own."""
        return self.trainer.setup.loss if self.trainer.setup.step is None else None

    @property
    def step(self) -> StepFunction | None:
        """Its own step, if it has one."""
        return self.trainer.setup.step

    @property
    def updates(self) -> int:
        """How many batches it has learned from."""
        return self.trainer.updates

    def advise(self, x: Any) -> Any:
        with self.trainer.serving(x) as served:
            return served.advise(x)

    def play(self, x: Any, y: Any) -> Any:
        return self.trainer.play(x, y)

    def play_served(self, x: Any, y: Any) -> OwnScores:
        """What its own step says of the served weights, in eval mode if it can run so."""
        return self.trainer.play_served(x, y)

    def learn(self, scores: Tensor) -> None:
        self.trainer.learn()

    def rewind(self) -> None:
        self.trainer.rewind()

    def regret_bound(self, updates: int, delta: float) -> float | None:
        return None if self._regret_bound is None else self._regret_bound(updates, delta)

    def weight_uses(self, x: Any) -> int:
        """The model's size: its trained weights, shared ones once for each position they meet."""
        with self.trainer.serving(x) as served:
            return served.weight_uses(x)

    def trained_weights(self) -> list[Tensor]:
        return self.trainer.weights.trainable()

    def frozen_weights(self) -> list[Tensor]:
        own = self.trainer.weights.find_own()
        return [weight for weight in self.model.parameters() if id(weight) not in own]

    def own_tensors(self) -> list[Tensor]:
        return self._saver.own_tensors()

    @property
    def is_guaranteed(self) -> bool:
        return self._regret_bound is not None and self.trainer.setup.averaging.of_scored_iterates

    def repair_advice(self, x: Any) -> str | None:
        return self.trainer.repair(x)

    def loss_gradient(self) -> Tensor | None:
        """The gradient of the user's loss by the logits, if one of its first batches is in play."""
        return self.trainer.step.gradient

    def expect_drift(self, steps: int) -> None:
        """Average over about the last `steps` steps from now on, unless by a rule of the paper."""
        if not self.trainer.setup.averaging.of_scored_iterates:
            self.trainer.served.drift_share = 1 / whole_number("steps", steps)

    def inherit(self, parent: object) -> bool:
        """Start from `parent`'s weights, average and moments, and keep its own settings.

        Its own rate schedule goes on from the parent's age, so there is no second warm-up.
        Returns False, with nothing changed, unless both models have tensors of the same shapes.
        """
        with torch.no_grad():
            return isinstance(parent, TorchExpert) and inherit(self.trainer, parent.trainer)

    def joint_steps(self) -> JointSteps | None:
        stages = ("advise", "play", "learn", "rewind")
        is_stock = all(getattr(type(self), name) is getattr(TorchExpert, name) for name in stages)
        return TOGETHER if is_stock else None

    def export(self) -> nn.Module:
        with self.trainer.serving() as served:
            return served.export()

    def state_dict(self) -> dict[str, Any]:
        return dict(self._saver.save())

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._saver.load(state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        # These come first, so that hooks, patches and a loss's closure refer to the copy.
        copier, function = Copier(memo), self.trainer.step.function
        for part in (self.model, *loss_modules(function), *map(_Whole, self.optimizers)):
            copier.copy(part)
        (memo[id(function)],) = copier.copy([function])
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __getstate__(self) -> tuple[Any, ...]:
        state, weights = self.state_dict(), self.model.state_dict(keep_vars=True)
        # Pickle knows shared weights by their identity, not by their memory.
        state["frozen"] = {name: weights[name] for name in state["frozen"]}
        rest = {key: value for key, value in vars(self).items() if key not in ("trainer", "_saver")}
        return list(map(_Whole, self.optimizers)), self.trainer.setup, state, rest

    def __setstate__(self, pickled: tuple[Any, ...]) -> None:
        _, setup, state, rest = pickled
        self.trainer = Trainer(setup)
        vars(self).update(rest, _saver=Saver(self.trainer))
        self.load_state_dict(state)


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
