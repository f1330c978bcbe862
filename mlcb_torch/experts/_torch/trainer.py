"""One network's update, in stages that can also be run for several networks at once."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mlcb_torch._common.calling import call
from mlcb_torch._common.tensors import all_finite, detached, leaves, map_leaves, snapshot, to_device
from mlcb_torch.averaging import Averaging
from mlcb_torch.experts._torch import modules
from mlcb_torch.experts._torch.average import WeightAverage
from mlcb_torch.experts._torch.dense import DensePass
from mlcb_torch.experts._torch.random import Seeded, step_seed
from mlcb_torch.experts._torch.size import weight_uses
from mlcb_torch.experts._torch.stepper import Stepper
from mlcb_torch.losses import Loss, cross_entropy


@dataclass(slots=True)
class _Play:
    """A forward pass that awaits its step."""

    x: Any
    y: Any
    buffers: modules.BufferBackup | None
    loss: Tensor | None = None
    dense: DensePass | None = None


class State(TypedDict):
    """What is saved. These keys are a stored format."""

    model: dict[str, Any]
    average: dict[str, Any] | None
    stepper: dict[str, Any]
    updates: int
    seed: int


class Trainer:
    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        loss: Loss,
        averaging: Averaging,
        lr_scheduler: LRScheduler | None,
        clip_grad_norm: float | None,
        autocast: torch.dtype | None,
        seed: int,
    ) -> None:
        self.model = model
        self._device = next(model.parameters(), torch.empty(0)).device
        scaler = torch.amp.GradScaler(self._device.type) if autocast == torch.float16 else None
        self._stepper = Stepper(model, optimizer, lr_scheduler, clip_grad_norm, scaler)
        self._loss = loss
        self.can_share_loss = self._loss is cross_entropy and not self._stepper.reads_loss
        self._averaging = averaging
        self._autocast = autocast
        self._seed = seed
        self._updates = 0
        self._buffers = modules.buffer_slots(model)
        self._play: _Play | None = None
        # Made on first use: a lazy module has no weights to copy until it has seen a batch.
        self._average: WeightAverage | None = None
        self._average_lock = threading.RLock()

    def advise(self, x: Any, lean: bool = False) -> Any:
        with self._average_lock, torch.no_grad():
            twin = self._ready_average(x).twin
            dense = DensePass.attempt(twin, x) if lean and not self._autocast else None
            return self._run(twin, x) if dense is None else dense.outputs

    def play(self, x: Any, y: Any) -> Any:
        with torch.enable_grad():
            outputs = self.begin(x, y)
            self.set_loss(outputs, None)
        return detached(outputs)

    def learn(self) -> None:
        if (root := self.root()) is not None:
            root.backward()
        with torch.no_grad():
            self.finish(all_finite(self.step(lean=False)))

    def rewind(self) -> None:
        play, self._play = self._play, None
        if play is not None:
            self._stepper.drop_gradients()
            if play.buffers is not None:
                play.buffers.restore()

    def weight_uses(self, x: Any) -> int:
        """The model's size: its weights, shared ones once for each position that they meet."""
        with self._average_lock, torch.no_grad():
            return weight_uses(self._ready_average(x).twin, lambda twin: self._run(twin, x))

    def export(self) -> nn.Module:
        with self._average_lock:
            return modules.copy_module(self._ready_average(None).twin)

    def state(self) -> State:
        weights = self.model.state_dict()
        for name in [name for name, value in weights.items() if is_lazy(value)]:
            del weights[name]
        with self._average_lock:
            average = self._ready_average(None).state_dict() if self._updates else None
            stepper = self._stepper.state_dict()
            return snapshot(
                State(
                    model=weights,
                    average=average,
                    stepper=stepper,
                    updates=self._updates,
                    seed=self._seed,
                )
            )

    def load(self, state: Mapping[str, Any]) -> None:
        with self._average_lock:
            untouched_lazy = not state["updates"] and modules.has_lazy_tensors(self.model)
            self.model.load_state_dict(state["model"], strict=not untouched_lazy)
            self._stepper.load_state_dict(state["stepper"])
            self._updates, self._seed = state["updates"], state["seed"]
            self._average = self._play = None
            if state["average"] is not None:
                self._ready_average(None).load_state_dict(state["average"])

    def _ready_average(self, x: Any) -> WeightAverage:
        if self._average is not None:
            return self._average
        with self._average_lock, torch.inference_mode(False), torch.no_grad():
            if self._average is None:
                if x is not None and modules.has_lazy_tensors(self.model):
                    with modules.evaluating(list(self.model.modules())), self._seeded():
                        self._run(self.model, x)
                if modules.has_lazy_tensors(self.model):
                    raise RuntimeError(
                        "The model has lazy modules that no batch has reached. Run one through it."
                    )
                self._average = WeightAverage(self.model)
            return self._average

    def begin(self, x: Any, y: Any, lean: bool = False) -> Any:
        """The forward pass of `play`. Gradients must be on."""
        if self._average is None:
            self._ready_average(x)
        if not self.model.training:
            self.model.train()
        backup = modules.BufferBackup(self._buffers) if self._buffers else None
        self._play = _Play(x, y, backup)
        if lean and not self._autocast:
            with torch.no_grad():
                self._play.dense = DensePass.attempt(self.model, x)
            if self._play.dense is not None:
                return self._play.dense.outputs.requires_grad_()
        return self._forward(self._play)

    def _forward(self, play: _Play) -> Any:
        with self._seeded():
            if play.buffers is None or len(leaves(play.y)[0]) > 1:
                return self._run(self.model, play.x)
            # One row has no batch statistics, so BatchNorm uses its running ones.
            with modules.evaluating(modules.batch_norms(self.model)):
                return self._run(self.model, play.x)

    def _run(self, model: nn.Module, x: Any) -> Any:
        x = self._own_copy(x)
        if self._autocast is None:
            return call(model, x)
        with torch.autocast(self._device.type, self._autocast):
            outputs = call(model, x)
        return map_leaves(lambda t: t.float() if t.dtype == self._autocast else t, outputs)

    def _own_loss(self, outputs: Any, y: Any) -> Tensor:
        with self._seeded(salt=1):  # A loss may draw negatives or noise.
            loss = self._loss(outputs, to_device(y, self._device))
        return loss.mean() if loss.ndim else loss

    def set_loss(self, outputs: Any, shared: Tensor | None) -> None:
        """`shared` is a sum that has this expert's loss as a term."""
        assert self._play is not None
        if shared is None:
            shared = self._own_loss(outputs, self._play.y)
            if not math.isfinite(value := shared.item()):
                raise FloatingPointError(f"its training loss is {value}")
        self._play.loss = shared

    def _pending(self) -> tuple[_Play, Tensor]:
        if self._play is None or self._play.loss is None:
            raise RuntimeError("There is no batch to learn from. Call play(x, y) first.")
        return self._play, self._play.loss

    def root(self) -> Tensor | None:
        return self._stepper.root(self._pending()[1])

    def redo_backward(self) -> None:
        play, _ = self._pending()
        self.rewind()
        self.play(play.x, play.y)
        if (root := self.root()) is not None:
            root.backward()

    def step(self, lean: bool) -> list[Tensor]:
        """The optimizer's step. Returns the weights that moved, to be checked for `_finish`."""
        play, loss = self._pending()
        if play.dense is not None:
            play.dense.backward()
        if self._averaging.of_scored_iterates:
            self._absorb()
        return self._stepper.step(loss, lambda: self._own_loss(self._forward(play), play.y), lean)

    def finish(self, finite: bool) -> None:
        if not finite:
            raise FloatingPointError("it diverged: its weights are no longer finite")
        if not self._averaging.of_scored_iterates:
            self._absorb()
        self._updates += 1
        self._play = None

    def _absorb(self) -> None:
        updates = self._updates + 1
        weight = self._averaging.weight(updates, step_seed(self._seed, updates))
        with self._average_lock:
            self._ready_average(None).absorb(weight)

    def _own_copy(self, x: Any) -> Any:
        """The pool shares the batch, and a model may write into its input."""
        if not isinstance(x, Tensor):
            return map_leaves(self._own_copy, x)
        x = x.detach() if x.requires_grad else x
        return x.clone() if x.device == self._device else x.to(self._device)

    def _seeded(self, salt: int = 0) -> Seeded:
        return Seeded(step_seed(self._seed + salt, self._updates), self._device)
