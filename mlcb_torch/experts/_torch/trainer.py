"""One network's update, in stages that can also be run for several networks at once."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.libraries import pitfalls
from mlcb_torch._common.refusal import Refusal
from mlcb_torch._common.seeding import BorrowedGenerators, reseed, step_seed
from mlcb_torch._common.tensors import all_finite, detached
from mlcb_torch._common.torch_private import BatchNorm
from mlcb_torch.averaging import Averaging
from mlcb_torch.experts._torch.averaged.check import compare
from mlcb_torch.experts._torch.averaged.model_copy import ModelCopy
from mlcb_torch.experts._torch.averaged.served import Served, has_lazy_tensors
from mlcb_torch.experts._torch.averaged.sparse_tables import take_rows
from mlcb_torch.experts._torch.buffers import Backup, has_extra_state, slot_names, state_holder
from mlcb_torch.experts._torch.modes import has_modes, setting
from mlcb_torch.experts._torch.runner import Runner, rows_of
from mlcb_torch.experts._torch.schedule import schedules_of
from mlcb_torch.experts._torch.step import NEEDS_LABELS, LossStep, OwnStep, StepFunction, labels_in
from mlcb_torch.experts._torch.update import Gradients, Shortcut, Updater
from mlcb_torch.experts._torch.weights import FrozenCheck, Weights, stepped_by
from mlcb_torch.losses import Loss

_SUMMED_UPDATES = 3
"""In so many first updates, frozen weights are checked for writes that torch does not count."""
_COMPARED_UPDATES = (3, 32, 256)
"""After these the served copy is compared with the model, as at first little may have moved."""


class Setup(NamedTuple):
    """`TorchExpert`'s arguments."""

    model: nn.Module
    optimizers: list[Optimizer]
    loss: Loss
    step: StepFunction | None
    closure: bool
    averaging: Averaging
    lr_scheduler: Any
    lr_scheduler_every: Any
    clip_grad_norm: float | None
    accumulate: int
    autocast: torch.dtype | None
    seed: int


@dataclass(slots=True)
class _Pending:
    """A batch that awaits its step."""

    x: Any
    y: Any
    backup: Backup | None
    frozen: FrozenCheck | None
    loss: Any = None
    gradients: Gradients | None = None
    batches: list[tuple[Any, Any]] | None = None
    """All that make up the step, if a closure goes through several."""
    has_stepped: bool = False


class Trainer:
    """An update is `begin`, `backward`, `update` and `finish`.

    The first two need gradients on and the global generators borrowed, and the others need
    gradients off.
    """

    def __init__(self, setup: Setup) -> None:
        model, optimizers = setup.model, setup.optimizers
        self.setup, self.seed, self.updates = setup, setup.seed, 0
        self.weights, self.runner = Weights(model, optimizers), Runner(model, setup.autocast)
        self.step = (
            LossStep(model, self.runner, setup.loss)
            if setup.step is None
            else OwnStep(model, self.runner, setup.step)
        )
        scales = setup.autocast == torch.float16
        self.updater = Updater(
            optimizers,
            schedules_of(setup.lr_scheduler, setup.lr_scheduler_every, optimizers),
            setup.closure,
            setup.accumulate,
            setup.clip_grad_norm,
            torch.amp.GradScaler(self.runner.device.type) if scales else None,
        )
        self.served = Served(self.weights, self.runner, setup.averaging)
        self.step_state = state_holder(self.step.function, model)
        """The module in which the loss or the step keeps what it learns, if any."""
        self.shortcuts: Any = None
        """What the fast path has worked out, for as long as the model's structure holds."""
        self._with_modes: list[Any] = list(filter(has_modes, optimizers))
        self._pending: _Pending | None = None
        self._bound: ModelCopy | None = None
        self._has_warned = False
        self._report: Callable[[], None] | None = None

    def play(self, x: Any, y: Any) -> Any:
        with torch.enable_grad(), BorrowedGenerators(self.runner.device):
            self.begin(x, y)
            loss, outputs = self.backward()
        require_finite(loss)
        return outputs

    def learn(self) -> None:
        with torch.no_grad():
            self.finish(all_finite(self.update()))

    def rewind(self) -> None:
        pending, self._pending, self.step.gradient = self._pending, None, None
        if pending is not None:
            self.updater.take_gradients()
            if pending.backup is not None:
                pending.backup.restore()

    def begin(self, x: Any, y: Any) -> None:
        model, weights = self.setup.model, self.weights
        if weights.adapter is not None:
            weights.adapter.activate(model)
        with self.served.lock:
            self._pending = None
            if not model.training or self._with_modes:
                self._start_training()
            if self.follow(x) is not self._bound:
                self._bind(y)
            backup = Backup(self._slots, self._stateful) if self._slots or self._stateful else None
            frozen = None
            if self._frozen:
                frozen = FrozenCheck(self._frozen, by_sums=self.updates < _SUMMED_UPDATES)
            self._pending = _Pending(x, y, backup, frozen)
        if not self.updates:
            for pitfall in pitfalls(model, self.setup.optimizers, x):
                warnings.warn(pitfall, stacklevel=2)
        self.updater.take_gradients()  # Any that the user's own code has left.
        reseed(step_seed(self.seed, self.updates), self.runner.device)

    def backward(self) -> tuple[Tensor, Any]:
        """From the batch to the gradients. Returns the loss, and what is to be scored."""
        assert self._pending is not None
        loss, outputs = self._pass(self._pending.x, self._pending.y)
        self.keep(loss, self.updater.take_gradients())
        return loss, detached(outputs)

    def keep(self, loss: Tensor | None, gradients: Gradients) -> None:
        """For whoever has done the work of `backward` in another way."""
        assert self._pending is not None
        self._pending.loss, self._pending.gradients = loss, gradients

    def other_modes(self, y: Any) -> list[Any]:
        """Contexts for the layers that cannot take this batch in the mode that they are in."""
        contexts = []
        if self._batch_norms and rows_of(y) == 1 and (self.setup.step is None or type(y) is Tensor):
            # One row has no batch statistics, so BatchNorm uses its running ones.
            contexts.append(setting(self._batch_norms, training=False))
        if self._rnns and (resting := [rnn for rnn in self._rnns if not rnn.training]):
            # cuDNN has no backward pass for an RNN in eval mode, which only turns its dropout off.
            contexts.append(setting(resting, training=True, dropout=0.0))
        return contexts

    def update(self, shortcut: Shortcut | None = None) -> list[Tensor]:
        """The optimizers' step. Returns the values that it changed, to be checked for `finish`."""
        pending, updater, served = self._pending, self.updater, self.served
        if pending is None or (gradients := pending.gradients) is None:
            raise RuntimeError("There is no batch to learn from. Call play(x, y) first.")
        pending.gradients = None
        accumulates = updater.accumulate > 1 or updater.accumulated.batches
        if accumulates and (gradients := self._accumulate(pending, gradients)) is None:
            return []
        moving, rows = updater.moving(gradients)
        if not gradients[0]:
            self._warn_of_no_gradient()
        elif not self._known.issuperset(map(id, moving)):
            self._adopt(moving)
        if self.setup.averaging.of_scored_iterates:
            self._absorb(pending.x)
        if rows or served.average.tables:
            with served.lock:
                served.average.expect_step(moving, rows)
        updater.step(gradients, pending.loss, self._evaluate_again, shortcut)
        pending.has_stepped = True
        if rows:
            return [take_rows(w, rows[id(w)]) if id(w) in rows else w for w in moving]
        return moving

    def finish(self, is_finite: bool) -> None:
        pending = self._pending
        assert pending is not None
        if not is_finite:
            raise FloatingPointError("it diverged: its weights are no longer finite")
        if pending.frozen is not None and (changed := pending.frozen.changed()):
            self.weights.warn_if_lent(changed)
            self._adopt(changed)
        if pending.has_stepped and not self.setup.averaging.of_scored_iterates:
            self._absorb(pending.x)
        self.updates += 1
        self._pending = self.step.gradient = None
        if (report := self._report) is not None:
            self._report = None
            report()
        if self.updates in _COMPARED_UPDATES and pending.x is not None:
            with self.serving(pending.x):
                self._report = compare(self.served, self.weights, self.runner, pending.x)

    def follow(self, x: Any) -> ModelCopy:
        """Bring the served copy's structure up to date. Hold its lock."""
        served, model = self.served, self.setup.model
        if served.copy is not None:
            return served.follow() if self._pending is None else served.copy
        if x is not None and has_lazy_tensors(model):
            resting = setting(list(model.modules()), training=False)
            with torch.inference_mode(False), torch.no_grad(), resting, self._seeded():
                self.runner.run(model, x)
        return served.rebuild()

    @contextmanager
    def serving(self, x: Any = None) -> Iterator[Served]:
        """The served copy, up to date and locked, with gradients off."""
        with self.served.lock, torch.no_grad():
            self.follow(x)
            yield self.served

    def play_served(self, x: Any, y: Any) -> Any:
        """The step on the served copy, with the same random numbers each time. Nothing changes."""
        step, device = self.step, self.runner.device
        if not isinstance(step, OwnStep):
            raise Refusal(NEEDS_LABELS)
        layers = [] if self.step_state is None else list(self.step_state.modules())
        slots = [(layer, name) for layer in layers for name in slot_names(layer)]
        backup = Backup(slots, filter(has_extra_state, layers))
        # Gradients are on, as a step may take some for a penalty.
        with self.serving(x) as served, BorrowedGenerators(device), torch.enable_grad():
            reseed(0, device)
            try:
                return served.lend(lambda model: step(x, y, model))[1]
            except Exception as error:  # A detector, for one, has losses only in training mode.
                reraise_interrupt(error)
                return step(x, y, served.export().train())[1]
            finally:
                backup.restore()

    def repair(self, x: Any) -> str | None:
        with self.serving(x) as served:
            self._start_training()
            return self._with_weights_for_use(served.repair, x)

    def _pass(self, x: Any, y: Any, share: float | None = None) -> tuple[Tensor, Any]:
        # The modes last through the backward pass, in which a checkpointed block runs again.
        with ExitStack() as stack:
            for context in self.other_modes(y):
                stack.enter_context(context)
            loss, outputs = self.step(x, y)
            if loss.requires_grad:
                (self.updater.root(loss) if share is None else loss * share).backward()
        return loss.detach(), outputs

    def _accumulate(self, pending: _Pending, gradients: Gradients) -> Gradients | None:
        updater, labels = self.updater, labels_in(pending.x, pending.y, self.step.function)
        if updater.evaluates_again:
            pending.batches = updater.accumulated.kept
            pending.batches.append(self.runner.own_copy((pending.x, pending.y)))
        summed, pending.loss = updater.add_batch(gradients, pending.loss, labels)
        return summed

    def _evaluate_again(self) -> Tensor:
        """Each batch of the step has the random numbers that it had: only the weights differ."""
        assert self._pending is not None
        batches = self._pending.batches or [(self._pending.x, self._pending.y)]
        labels = [labels_in(x, y, self.step.function) or 1 for x, y in batches]
        total: Any = 0.0
        for back, (x, y) in enumerate(batches, start=1 - len(batches)):
            share = labels[back - 1] / sum(labels)
            with torch.enable_grad(), self._seeded(back):
                total = total + share * self._pass(x, y, share)[0]
        return total

    def _bind(self, y: Any = None) -> None:
        """Work out again whatever holds for as long as the model's structure does."""
        model, served, weights = self.setup.model, self.served, self.weights
        self._bound, self.shortcuts = served.copy, None
        self._known = weights.own.keys() | map(id, weights.outside())
        self._frozen = weights.frozen()
        self.updater.follow(model)
        layers = [*model.modules(), *(() if self.step_state is None else self.step_state.modules())]
        self._slots = [(layer, name) for layer in layers for name in slot_names(layer)]
        self._stateful = list(filter(has_extra_state, layers))
        # One picture does have statistics, which a step gets as it would in a plain loop.
        norm = BatchNorm if self.setup.step is None else nn.BatchNorm1d
        self._batch_norms = [layer for layer in layers if isinstance(layer, norm)]
        self._rnns = [layer for layer in layers if isinstance(layer, nn.RNNBase)]
        # Fresh statistics take a pass of the model on x, which may mean nothing without a y.
        if not self.updates and y is not None:
            served.recipe.fresh_statistics |= served.needs_fresh_statistics(bool(self._with_modes))

    def _adopt(self, weights: list[Tensor]) -> None:
        """These weights change, though some were taken for frozen."""
        self.weights.warn_if_shared([w for w in weights if id(w) not in self._known])
        self.weights.adopt(weights)
        with self.served.lock:
            self.served.rebuild()
            self._bind()

    def _start_training(self) -> None:
        if not self.setup.model.training:
            self.weights.modes.start_training(set(map(id, stepped_by(self.setup.optimizers))))
        for optimizer in self._with_modes:
            optimizer.train()

    def _absorb(self, x: Any) -> None:
        served, seed = self.served, step_seed(self.seed, self.updates + 1)
        with served.lock:
            if self._with_modes or served.recipe.fresh_statistics:
                self._with_weights_for_use(served.absorb, seed, x)
            else:
                served.absorb(seed, x)

    def _with_weights_for_use(self, action: Callable[..., Any], *arguments: Any) -> Any:
        with self._seeded(), ExitStack() as stack:
            for optimizer in self._with_modes:
                optimizer.eval()
                stack.callback(optimizer.train)
            return action(*arguments)

    @contextmanager
    def _seeded(self, offset: int = 0) -> Iterator[None]:
        with BorrowedGenerators(self.runner.device):
            reseed(step_seed(self.seed, self.updates + offset), self.runner.device)
            yield

    def _warn_of_no_gradient(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"An expert's {type(self.setup.model).__name__} learns nothing: no weight that its "
                "optimizer holds got a gradient. Unless it is meant as a fixed baseline, check "
                "that those weights have requires_grad=True and that forward uses them.",
                stacklevel=2,
            )


def require_finite(loss: Tensor) -> None:
    if not math.isfinite(value := loss.item()):
        raise FloatingPointError(f"its training loss is {value}")
