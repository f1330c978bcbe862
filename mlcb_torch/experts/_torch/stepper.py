"""From a loss to new weights."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn, optim
from torch.optim import Optimizer

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch._common.tensors import leaves
from mlcb_torch.experts._torch.flat import FlatStep
from mlcb_torch.experts._torch.private import may_have_step_hooks, touched_rows
from mlcb_torch.experts._torch.scattered import working_by_rows
from mlcb_torch.experts._torch.schedule import Schedule
from mlcb_torch.experts._torch.weights import stepped_by

_BY_ROWS = (optim.SparseAdam, optim.Adagrad)
_IS_SPARSE = attrgetter("is_sparse")


class Gradients(NamedTuple):
    """They are kept off the weights, where another expert with the same layers would meet them."""

    weights: list[Tensor]
    values: list[Tensor]


class Stepper:
    """An optimizer with what surrounds its step: scaling, accumulation, clipping and schedule."""

    def __init__(
        self,
        optimizer: Optimizer,
        schedule: Schedule | None,
        clip_grad_norm: float | None,
        scaler: torch.amp.GradScaler | None,
        accumulate: int,
    ) -> None:
        self.optimizer, self.schedule, self.scaler = optimizer, schedule, scaler
        self._clip = None if clip_grad_norm is None else number("clip_grad_norm", clip_grad_norm)
        self._accumulate = whole_number("accumulate", accumulate)
        closure = inspect.signature(optimizer.step).parameters.get("closure")
        self.needs_closure = closure is not None and closure.default is closure.empty
        """Whether the optimizer, like L-BFGS, evaluates the loss itself."""
        if self.needs_closure and scaler is not None:
            raise ValueError(
                f"{type(optimizer).__name__} cannot be used with autocast=torch.float16, which "
                "scales the loss. Use torch.bfloat16."
            )
        if self.needs_closure and accumulate > 1:
            raise ValueError(
                f"{type(optimizer).__name__} evaluates the loss itself, so its gradients cannot be "
                "accumulated. Leave accumulate at 1, and use larger batches."
            )
        self.takes_loss_as_is = not (
            self.needs_closure or scaler or accumulate > 1 or (schedule and schedule.reads_loss)
        )
        """Whether all that it needs of a loss is the gradient."""
        self.sums: dict[Tensor, Tensor] = {}
        """By weight, the gradients of the `summed` batches since the last step."""
        self.summed = 0
        self.flat = FlatStep(optimizer)
        self._unstepped: list[Tensor] = []
        self._kinds: dict[Tensor, tuple[Any, ...]] = {}

    def follow(self, model: nn.Module) -> None:
        """Fit itself to the model, whose weights may have been moved, cast or resized."""
        optimizer = self.optimizer
        stepped = set(map(id, stepped_by(optimizer)))
        self._unstepped = [weight for weight in model.parameters() if id(weight) not in stepped]
        self.flat.forget()
        before, self._kinds = self._kinds, {w: _kind(w) for w in stepped_by(optimizer)}
        changed = [w for w, kind in self._kinds.items() if before.get(w, kind) != kind]
        for weight in changed:
            if weight.shape != before[weight][0]:
                optimizer.state.pop(weight, None)
                self.sums.pop(weight, None)
            elif weight in self.sums:
                self.sums[weight] = self.sums[weight].to(weight)
        if changed:
            optimizer.load_state_dict(optimizer.state_dict())  # Which casts to the weights.

    def root(self, loss: Tensor) -> Tensor | None:
        """Where the backward pass starts, if there is to be one."""
        if self.needs_closure or not loss.requires_grad:
            return None
        loss = loss if self._accumulate == 1 else loss / self._accumulate
        return loss if self.scaler is None else self.scaler.scale(loss)

    def drop_gradients(self) -> None:
        for weight in (*stepped_by(self.optimizer), *self._unstepped):
            if weight.grad is not None:
                weight.grad = None

    def take_gradients(self) -> Gradients:
        weights, values = [], []
        for weight in stepped_by(self.optimizer):
            if (gradient := weight.grad) is not None:
                weights.append(weight)
                values.append(gradient)
                weight.grad = None
        for weight in self._unstepped:
            weight.grad = None
        return Gradients(weights, values)

    def gather(self, gradients: Gradients) -> Gradients | None:
        """What to step by, or None if more batches are to come first."""
        if self.needs_closure:
            return Gradients([w for w in stepped_by(self.optimizer) if w.requires_grad], [])
        if self._accumulate == 1 and not self.summed:
            return gradients
        for weight, value in zip(*gradients, strict=True):
            self.sums[weight] = value + self.sums[weight] if weight in self.sums else value
        self.summed += 1
        if self.summed < self._accumulate:
            return None
        sums, self.sums, self.summed = self.sums, {}, 0
        weights = [weight for weight in stepped_by(self.optimizer) if weight in sums]
        return Gradients(weights, [sums[weight] for weight in weights])

    def moving_rows(self, gradients: Gradients) -> dict[int, Tensor]:
        """For each weight, by id, of which the step will change only some rows: those rows."""
        rows: dict[int, Tensor] = {}
        if not any(map(_IS_SPARSE, gradients.values)):
            return rows
        for weight, value in zip(*gradients, strict=False):
            if value.is_sparse and value.sparse_dim() == 1 and self._keeps_to_rows(weight):
                rows[id(weight)] = touched_rows(value)
        return rows

    def step(
        self, gradients: Gradients, loss: Tensor, evaluate: Callable[[], Tensor], lean: bool
    ) -> list[Tensor]:
        """Returns the weights that are not known to be finite. Gradients must be off.

        `lean` allows the shortcuts, which have the same results.
        """
        state, known = self.optimizer.state, len(self.optimizer.state)
        try:
            unchecked = self._step(gradients, evaluate, lean)
        except BaseException:
            # A weight's first step allocates its state, of which half would fail every later step.
            for weight in list(state)[known:]:
                del state[weight]
            raise
        if self.schedule is not None:
            self.schedule.advance(loss)
        return unchecked

    def _step(
        self, gradients: Gradients, evaluate: Callable[[], Tensor], lean: bool
    ) -> list[Tensor]:
        unchecked = None
        if self.needs_closure:
            self._step_by(gradients, self.optimizer.step, lambda: self._reevaluate(evaluate))
        elif self.scaler is not None and gradients.values:
            self._step_by(gradients, self._scaled_step, self.scaler)
        else:
            if self._clip is not None:
                gradients = Gradients(gradients.weights, _clipped(gradients.values, self._clip))
            if lean and any(map(_IS_SPARSE, gradients.values)):
                self._step_with_tables(gradients)
            elif not lean or (unchecked := self.flat.attempt(*gradients)) is None:
                self._step_by(gradients, self.optimizer.step)
        return gradients.weights if unchecked is None else unchecked

    def _step_with_tables(self, gradients: Gradients) -> None:
        """The optimizer's own step is left only what the flat step cannot take."""
        optimizer, dense, sparse = self.optimizer, Gradients([], []), Gradients([], [])
        by_rows = type(optimizer) in _BY_ROWS and not may_have_step_hooks(optimizer)
        with ExitStack() as stack:
            for weight, value in zip(*gradients, strict=True):
                if by_rows and value.is_sparse and value.sparse_dim() == 1:
                    value = value.coalesce()
                    state = leaves(optimizer.state.get(weight, {}))
                    stack.enter_context(working_by_rows([weight, *state], value))
                kind = sparse if value.is_sparse else dense
                kind.weights.append(weight)
                kind.values.append(value)
            # Beside a sparse gradient, torch ignores `foreach`, which may change the rounding.
            is_usual = not any(group.get("foreach") for group in optimizer.param_groups)
            if not (is_usual and dense.weights and self.flat.attempt(*dense) is not None):
                sparse = Gradients(sparse.weights + dense.weights, sparse.values + dense.values)
            self._step_by(sparse, optimizer.step)

    def _step_by(self, gradients: Gradients, step: Callable[..., object], *arguments: Any) -> None:
        try:
            for weight, value in zip(*gradients, strict=False):
                weight.grad = value
            step(*arguments)
        finally:
            for weight in gradients.weights:
                weight.grad = None

    def _scaled_step(self, scaler: torch.amp.GradScaler) -> None:
        scaler.unscale_(self.optimizer)
        try:
            self._clip_gradients()
            scaler.step(self.optimizer)
        finally:
            scaler.update()  # Without it, the scaler would refuse every later step.

    def _keeps_to_rows(self, weight: Tensor) -> bool:
        kind, groups = type(self.optimizer), self.optimizer.param_groups
        if kind is optim.SGD:
            group = next(g for g in groups if any(each is weight for each in g["params"]))
            return not (group["momentum"] or group["weight_decay"])
        return kind in _BY_ROWS

    def _clip_gradients(self) -> None:
        if self._clip is not None:
            weights: list[Any] = [w for w in stepped_by(self.optimizer) if w.grad is not None]
            values = _clipped([weight.grad for weight in weights], self._clip)
            for weight, value in zip(weights, values, strict=True):
                weight.grad = value

    def _reevaluate(self, evaluate: Callable[[], Tensor]) -> Tensor:
        self.drop_gradients()
        with torch.enable_grad():
            loss = evaluate()
            loss.backward()
        for weight in self._unstepped:
            weight.grad = None
        self._clip_gradients()
        return loss.detach()


def _clipped(gradients: list[Tensor], largest_norm: float) -> list[Tensor]:
    """As `clip_grad_norm_`, which takes no sparse gradients. Dense ones are changed in place."""
    gradients = [each.coalesce() if each.is_sparse else each for each in gradients]
    values = [each.values() if each.is_sparse else each for each in gradients]
    factor = (largest_norm / (nn.utils.get_total_norm(values) + 1e-6)).clamp(max=1.0)
    for value in values:
        value.mul_(factor.to(value.device))
    return gradients


def _kind(weight: Tensor) -> tuple[Any, ...]:
    return weight.shape, weight.dtype, weight.device
