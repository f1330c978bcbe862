"""From a loss to new weights: scaling, accumulation, clipping, the optimizers and schedules."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn, optim
from torch.optim import Optimizer

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch._common.torch_private import touched_rows, writes_to
from mlcb_torch.experts._torch.schedule import Schedule
from mlcb_torch.experts._torch.weights import stepped_by

Gradients = tuple[list[Tensor], list[Tensor]]
"""Weights, and their gradients. Between passes these are kept off the weights, where another
expert with the same layers would meet them."""
Shortcut = Callable[[Gradients], Gradients]
"""Takes the optimizer's step for the weights that it can, and returns the rest."""

_IS_SPARSE, _KIND = attrgetter("is_sparse"), attrgetter("shape", "dtype", "device")


@dataclass
class Accumulated:
    """The batches since the last step. Each counts by its labels, as in one large batch."""

    batches: int = 0
    unit: float = 0
    """The labels of the first. Counting in this unit leaves equal batches unscaled, to the bit."""
    units: float = 0
    loss: Any = 0.0
    sums: dict[Any, Tensor] = field(default_factory=dict)
    """Of the gradients, by weight. Like the loss, each is multiplied by its batch's units."""
    kept: list[tuple[Any, Any]] = field(default_factory=list)
    """The batches themselves, if a closure is to go through them again."""


class Updater:
    """Gradients must be off, apart from in `root`."""

    def __init__(
        self,
        optimizers: list[Optimizer],
        schedules: list[Schedule],
        closure: bool,
        accumulate: int,
        clip_grad_norm: float | None,
        scaler: torch.amp.GradScaler | None,
    ) -> None:
        self.optimizers, self.schedules, self.scaler = optimizers, schedules, scaler
        self._clip = None if clip_grad_norm is None else number("clip_grad_norm", clip_grad_norm)
        self.accumulate, self.accumulated = whole_number("accumulate", accumulate), Accumulated()
        self._with_closure = [each for each in optimizers if closure or _requires_closure(each)]
        for optimizer in self._with_closure:
            name = type(optimizer).__name__
            if not inspect.signature(optimizer.step).parameters:
                raise ValueError(f"closure=True is given, but {name}.step takes no closure.")
            if scaler is not None:
                raise ValueError(
                    f"{name} gets a closure, so it cannot be used with autocast=torch.float16, "
                    "which scales the loss. Use torch.bfloat16."
                )
        self.reads_loss = bool(self._with_closure) or any(each.reads_loss for each in schedules)
        """Whether it needs the loss's value as well as its gradient."""
        self._unstepped: list[Tensor] = []
        self._kinds: dict[Tensor, tuple[Any, ...]] = {}

    @property
    def evaluates_again(self) -> bool:
        return bool(self._with_closure)

    def follow(self, model: nn.Module) -> None:
        """Fit itself to the model, whose weights may have been moved, cast or resized."""
        before, self._kinds = self._kinds, {w: _KIND(w) for w in stepped_by(self.optimizers)}
        self._unstepped = [weight for weight in model.parameters() if weight not in self._kinds]
        changed = [w for w, kind in self._kinds.items() if before.get(w, kind) != kind]
        sums = self.accumulated.sums
        for weight in changed:
            if weight.shape != before[weight][0]:
                for table in (sums, *(optimizer.state for optimizer in self.optimizers)):
                    table.pop(weight, None)
            elif weight in sums:
                sums[weight] = sums[weight].to(weight)
        for optimizer in self.optimizers if changed else ():
            optimizer.load_state_dict(optimizer.state_dict())  # Which casts to the weights.

    def root(self, loss: Tensor) -> Tensor:
        """Where the backward pass starts."""
        loss = loss if self.accumulate == 1 else loss / self.accumulate
        return loss if self.scaler is None else self.scaler.scale(loss)

    def take_gradients(self) -> Gradients:
        """It leaves none on the model."""
        weights, values = [], []
        for weight in stepped_by(self.optimizers):
            if (gradient := weight.grad) is not None:
                weights.append(weight)
                values.append(gradient)
                weight.grad = None
        for weight in self._unstepped:
            weight.grad = None
        return weights, values

    def add_batch(
        self, gradients: Gradients, loss: Tensor, labels: float
    ) -> tuple[Gradients | None, Tensor]:
        """What to step by, or None if more batches are to come first, and the mean loss."""
        so_far, labels = self.accumulated, labels or 1
        so_far.unit = so_far.unit or labels
        units, sums = labels / so_far.unit, so_far.sums
        for weight, value in zip(*gradients, strict=True):
            sums[weight] = sums[weight] + value * units if weight in sums else value * units
        so_far.batches, so_far.units = so_far.batches + 1, so_far.units + units
        so_far.loss = loss.float() * units + so_far.loss
        if so_far.batches < self.accumulate:
            return None, loss
        self.accumulated = Accumulated()
        weights = [w for w in dict.fromkeys(stepped_by(self.optimizers)) if w in sums]
        values = [sums[weight].mul_(self.accumulate / so_far.units) for weight in weights]
        return (weights, values), so_far.loss / so_far.units

    def moving(self, gradients: Gradients) -> tuple[list[Tensor], dict[int, Tensor]]:
        """The weights that the step may change, and by id the rows, where it keeps to some."""
        if self._with_closure:
            return [weight for weight in stepped_by(self.optimizers) if weight.requires_grad], {}
        if not any(map(_IS_SPARSE, gradients[1])):
            return gradients[0], {}
        return gradients[0], {
            id(weight): touched_rows(value)
            for weight, value in zip(*gradients, strict=True)
            if value.is_sparse and value.sparse_dim() == 1 and self._keeps_to_rows(weight)
        }

    def step(
        self,
        gradients: Gradients,
        loss: Tensor,
        evaluate: Callable[[], Tensor],
        shortcut: Shortcut | None = None,
    ) -> None:
        """`evaluate()` takes the loss and its gradients again, for a closure."""
        if self.scaler is None and self._clip is not None:
            gradients = gradients[0], _clipped(gradients[1], self._clip)
        if shortcut is None or (gradients := shortcut(gradients))[0]:
            self._step_optimizers(gradients, loss, evaluate)
        for schedule in self.schedules:
            schedule.advance(loss)

    def _step_optimizers(
        self, gradients: Gradients, loss: Tensor, evaluate: Callable[[], Tensor]
    ) -> None:
        known = [len(optimizer.state) for optimizer in self.optimizers]
        try:
            _put(gradients)
            if self._with_closure:
                self._step_with_closure(gradients, loss, evaluate)
            elif self.scaler is not None and gradients[0]:
                self._step_scaled(self.scaler)
            else:
                for optimizer in self.optimizers:
                    optimizer.step()
        except BaseException:
            # A weight's first step allocates its state, of which half would fail every later step.
            for optimizer, count in zip(self.optimizers, known, strict=True):
                for weight in list(optimizer.state)[count:]:
                    del optimizer.state[weight]
            raise
        finally:
            self.take_gradients()

    def _step_with_closure(
        self, gradients: Gradients, loss: Tensor, evaluate: Callable[[], Tensor]
    ) -> None:
        """SAM starts from the gradients that it finds, and L-BFGS by asking for them."""
        before = [(weight, weight.clone()) for weight in self.moving(gradients)[0]]
        unused = [(w, value, writes_to(value)) for w, value in zip(*gradients, strict=True)]

        def closure() -> Any:
            # The pass that was scored answers the first call, if nothing has changed since.
            is_current = bool(unused) and all(torch.equal(*pair) for pair in before)
            is_current &= all(w.grad is value and writes_to(value) == n for w, value, n in unused)
            unused.clear()
            if is_current:
                return loss
            self.take_gradients()
            again = evaluate()
            self._clip_gradients()
            return again

        try:
            for optimizer in self.optimizers:
                optimizer.step(closure) if optimizer in self._with_closure else optimizer.step()
        except BaseException:
            for weight, value in before:  # They stand at a point that was only being tried.
                weight.copy_(value)
            raise

    def _step_scaled(self, scaler: torch.amp.GradScaler) -> None:
        busy = [o for o in self.optimizers if any(w.grad is not None for w in stepped_by([o]))]
        try:
            for optimizer in busy:
                scaler.unscale_(optimizer)
            self._clip_gradients()
            for optimizer in busy:
                scaler.step(optimizer)
        finally:
            scaler.update()  # Without it, the scaler would refuse every later step.

    def _clip_gradients(self) -> None:
        if self._clip is not None:
            weights, values = self.take_gradients()
            with torch.no_grad():
                _put((weights, _clipped(values, self._clip)))

    def _keeps_to_rows(self, weight: Tensor) -> bool:
        return all(
            type(optimizer) in (optim.SparseAdam, optim.Adagrad)
            or (type(optimizer) is optim.SGD and not (group["momentum"] or group["weight_decay"]))
            for optimizer in self.optimizers
            for group in optimizer.param_groups
            if any(each is weight for each in group["params"])
        )


def _requires_closure(optimizer: Optimizer) -> bool:
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def _put(gradients: Gradients) -> None:
    for weight, value in zip(*gradients, strict=True):
        weight.grad = value


def _clipped(gradients: list[Tensor], largest_norm: float) -> list[Tensor]:
    """As `clip_grad_norm_`, which takes no sparse gradients. Dense ones are changed in place."""
    gradients = [each.coalesce() if each.is_sparse else each for each in gradients]
    values = [each.values() if each.is_sparse else each for each in gradients]
    factor = (largest_norm / (nn.utils.get_total_norm(values) + 1e-6)).clamp(max=1.0)
    factor = factor.nan_to_num()  # One optimizer's overflow must not reach another's gradients.
    for value in values:
        value.mul_(factor.to(value.device))
    return gradients
