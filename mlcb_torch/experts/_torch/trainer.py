"""One network's update, in stages that can also be run for several networks at once."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from mlcb_torch._common.tensors import all_finite, detached, leaves, to_device
from mlcb_torch.averaging import Averaging
from mlcb_torch.experts._torch.buffers import Backup, has_extra_state, slot_names
from mlcb_torch.experts._torch.dense import DensePass, DenseStack
from mlcb_torch.experts._torch.mirror import Mirror
from mlcb_torch.experts._torch.modes import has_modes, setting
from mlcb_torch.experts._torch.private import GradientMode, is_batch_norm
from mlcb_torch.experts._torch.random import Seeded, step_seed
from mlcb_torch.experts._torch.runner import Runner, rows_of
from mlcb_torch.experts._torch.scattered import take_rows
from mlcb_torch.experts._torch.schedule import Schedule
from mlcb_torch.experts._torch.served import Served, has_lazy_tensors
from mlcb_torch.experts._torch.state import Saver, State, loss_module
from mlcb_torch.experts._torch.stepper import Gradients, Stepper
from mlcb_torch.experts._torch.weights import FrozenCheck, Weights, stepped_by
from mlcb_torch.experts.protocol import Played
from mlcb_torch.losses import Loss, cross_entropy, next_token, squared

_SMALL = 2**18
"""With more weights than this, sharing a backward pass saves nothing and keeps graphs in memory."""
_CHECKED_UPDATES = 3
"""In so many first updates, frozen weights are checked for staying so."""
_BUILT_IN_LOSSES = (cross_entropy, next_token, squared)


class Setup(NamedTuple):
    """`TorchExpert`'s arguments."""

    model: nn.Module
    optimizer: Optimizer
    loss: Loss
    averaging: Averaging
    lr_scheduler: Any
    lr_scheduler_every: int | None
    clip_grad_norm: float | None
    accumulate: int
    autocast: torch.dtype | None
    seed: int


@dataclass(slots=True)
class _Play:
    """A batch that awaits its step."""

    x: Any
    y: Any
    backup: Backup | None
    frozen: FrozenCheck | None
    dense: DensePass | None = None
    loss: Tensor | None = None
    gradients: Gradients | None = None
    has_stepped: bool = False


class Trainer:
    """An update is `forward`, a backward pass, `keep_gradients`, `step` and `finish`."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._seed = setup, setup.seed
        model, optimizer = setup.model, setup.optimizer
        self.weights, self.runner = Weights(model, optimizer), Runner(model, setup.autocast)
        schedule = None
        if setup.lr_scheduler is not None:
            schedule = Schedule(setup.lr_scheduler, optimizer, setup.lr_scheduler_every)
        scales = setup.autocast == torch.float16
        scaler = torch.amp.GradScaler(self.runner.device.type) if scales else None
        self._stepper = Stepper(optimizer, schedule, setup.clip_grad_norm, scaler, setup.accumulate)
        self._served = Served(self.weights, self.runner, setup.averaging)
        self._saver = Saver(self.weights, self._stepper, self._served, setup.loss)
        self._moded: Any = optimizer if has_modes(optimizer) else None
        self._updates = 0
        self._play: _Play | None = None
        self._bound: Mirror | None = None
        self._has_warned = False
        self._loss_draws_nothing = any(setup.loss is each for each in _BUILT_IN_LOSSES)
        self.shares_backward = False
        self.shares_loss = setup.loss is cross_entropy and self._stepper.takes_loss_as_is

    # Serving

    def advise(self, x: Any, lean: bool = False) -> Any:
        with self._served.lock, GradientMode(False):
            self._follow(x)
            return self._served.advise(x, lean)

    def weight_uses(self, x: Any) -> int:
        with self._served.lock, torch.no_grad():
            self._follow(x)
            return self._served.weight_uses(x)

    def export(self) -> nn.Module:
        with self._served.lock, torch.no_grad():
            self._follow(None)
            return self._served.export()

    def repair(self, x: Any) -> str | None:
        with self._served.lock, torch.no_grad(), self._seeded(salt=2):
            self._follow(x)
            self._set_modes()
            return self._with_weights_for_use(self._served.repair, x)

    # The simple route

    def play(self, x: Any, y: Any) -> Any:
        with torch.enable_grad():
            outputs, loss = self.backward_alone(self.forward(x, y))
        assert loss is not None
        if not math.isfinite(value := loss.item()):
            raise FloatingPointError(f"its training loss is {value}")
        return outputs

    def learn(self) -> None:
        with torch.no_grad():
            self.finish(all_finite(self.step()))

    def rewind(self) -> None:
        play, self._play = self._play, None
        if play is not None:
            self._stepper.drop_gradients()
            if play.backup is not None:
                play.backup.restore()

    # The stages. Gradients must be on until `keep_gradients`, and off from there.

    def forward(self, x: Any, y: Any, lean: bool = False) -> Any:
        if self.weights.adapter is not None:
            self.weights.adapter.activate(self.setup.model)
        with self._served.lock:
            self._play = None
            self._set_modes()
            if self._follow(x) is not self._bound:
                self._bind()
            backup = Backup(self._slots, self._stateful) if self._slots or self._stateful else None
            frozen = FrozenCheck(self.weights) if self._updates < _CHECKED_UPDATES else None
            play = self._play = _Play(x, y, backup, frozen)
        self._stepper.drop_gradients()  # Any that the user's own code has left.
        if lean and self._dense is not None and self._dense.can_train():
            with GradientMode(False):
                play.dense = self._dense.forward(x)
            if play.dense is not None:
                return play.dense.outputs
        return self._run(play)

    def loss_of(self, outputs: Any) -> Tensor:
        assert self._play is not None
        y = to_device(self._play.y, self.runner.device)
        if self._play.dense is not None:
            outputs.requires_grad_()
        if self._loss_draws_nothing:
            return self.setup.loss(outputs, y)
        with self._seeded(salt=1):  # A loss may draw negatives or noise.
            loss = self.setup.loss(outputs, y)
        return loss.mean() if loss.ndim else loss

    @property
    def is_dense(self) -> bool:
        """Whether `forward` took the dense pass, whose outputs have no graph."""
        return self._play is not None and self._play.dense is not None

    def root(self, loss: Tensor) -> Tensor | None:
        return self._stepper.root(loss)

    def backward_alone(self, outputs: Any) -> Played:
        loss = self.loss_of(outputs)
        if (root := self.root(loss)) is not None:
            root.backward()
        with GradientMode(False):
            self.keep_gradients(loss := loss.detach())
        return Played(detached(outputs), loss)

    def keep_gradients(self, loss: Tensor, slope: Tensor | None = None) -> None:
        """`slope` is the gradient of a dense pass's outputs, unless they hold it themselves."""
        play = self._play
        assert play is not None
        if play.dense is not None:
            slope = play.dense.outputs.grad if slope is None else slope
            assert slope is not None
            play.dense.backward(slope)
        play.dense, play.loss, play.gradients = None, loss, self._stepper.take_gradients()

    def step(self, lean: bool = False) -> list[Tensor]:
        """The optimizer's step. Returns the values that it changed, to be checked for `finish`."""
        play, stepper, served = self._play, self._stepper, self._served
        if play is None or play.gradients is None or play.loss is None:
            raise RuntimeError("There is no batch to learn from. Call play(x, y) first.")
        if (gradients := stepper.gather(play.gradients)) is None:
            return []
        moving = gradients.weights
        if not moving:
            self._warn_of_no_gradient()
        elif not self._known.issuperset(map(id, moving)):
            self._adopt(moving)
        if self.setup.averaging.of_scored_iterates:
            self._absorb(play)
        rows = stepper.moving_rows(gradients)
        if rows or served.average.tables:
            with served.lock:
                served.average.expect_step(moving, rows)
        unchecked = stepper.step(gradients, play.loss, self._loss_again, lean)
        play.gradients, play.has_stepped = None, True
        if rows:
            return [take_rows(w, rows[id(w)]) if id(w) in rows else w for w in unchecked]
        return unchecked

    def finish(self, is_finite: bool) -> None:
        play = self._play
        assert play is not None
        if not is_finite:
            raise FloatingPointError("it diverged: its weights are no longer finite")
        if play.frozen is not None and (changed := play.frozen.changed()):
            self._adopt(changed)
        if play.has_stepped and not self.setup.averaging.of_scored_iterates:
            self._absorb(play)
        self._updates += 1
        self._play = None

    # State

    def own_tensors(self) -> list[Tensor]:
        stepper, served = self._stepper, self._served
        stepper.flat.release()
        own = self.weights.find_own() if served.mirror is None else self.weights.own
        tensors = [*own.values(), *stepper.sums.values()]
        tensors += leaves(list(self.setup.optimizer.state.values()))
        # The buffers of a frozen layer may be other experts' too.
        for layer in self.setup.model.modules():
            if any(id(weight) in own for weight in layer.parameters(recurse=False)):
                tensors += layer.buffers(recurse=False)
        if served.mirror is not None:
            tensors += [copied for _, copied in served.mirror.weights.values()]
            tensors += [b for _, layer in served.mirror.layers for b in layer.buffers(False)]
            tensors += served.average.fp32.values()
            tensors += [table.stamps for table in served.average.tables.values()]
        return list({id(t): t for t in tensors if not nn.parameter.is_lazy(t)}.values())

    def state(self) -> State:
        with self._served.lock, torch.no_grad():
            if self._served.mirror is not None:
                self._follow(None)
            return self._saver.save(self._updates, self._seed)

    def load(self, state: Mapping[str, Any]) -> None:
        with self._served.lock, torch.inference_mode(False), torch.no_grad():
            self._play = self._bound = None
            self._saver.load(state, has_trained=self._updates > 0)
            self._updates, self._seed = state["updates"], state["seed"]

    def __getstate__(self) -> tuple[Setup, State]:
        state = self.state()
        weights = self.setup.model.state_dict(keep_vars=True)
        # Pickle knows shared weights by their identity, not by their memory.
        state["frozen"] = {name: weights[name] for name in state["frozen"]}
        return self.setup, state

    def __setstate__(self, pickled: tuple[Setup, State]) -> None:
        setup, state = pickled
        Trainer.__init__(self, setup)
        self.load(state)

    def _follow(self, x: Any) -> Mirror:
        """Bring the served copy's structure up to date, unless an update is under way."""
        served, model = self._served, self.setup.model
        if served.mirror is not None:
            return served.follow() if self._play is None else served.mirror
        if x is not None and has_lazy_tensors(model):
            resting = setting(list(model.modules()), training=False)
            with torch.inference_mode(False), torch.no_grad(), resting, self._seeded():
                self.runner.run(model, x)
        return served.rebuild()

    def _bind(self) -> None:
        """Work out again whatever holds for as long as the model's structure does."""
        model, served, own = self.setup.model, self._served, self.weights.own
        self._bound, outside = served.mirror, self.weights.outside()
        self._known = own.keys() | map(id, outside)
        self._stepper.follow(model)
        loss = loss_module(self.setup.loss, model)
        layers = [*model.modules(), *(() if loss is None else loss.modules())]
        self._slots = [(layer, name) for layer in layers for name in slot_names(layer)]
        self._stateful = list(filter(has_extra_state, layers))
        self._batch_norms = list(filter(is_batch_norm, layers))
        self._dense = (
            DenseStack.of(model) if self.shares_loss and not self.runner.autocast else None
        )
        # Where experts have a layer in common, one's forward pass may disturb another's backward.
        self.shares_backward = not outside and all(id(w) in own for w in model.parameters())
        self.shares_backward &= sum(map(Tensor.numel, own.values())) <= _SMALL
        if not self._updates and served.needs_fresh_statistics(self._moded is not None):
            served.recipe.fresh_statistics = True

    def _adopt(self, weights: list[Tensor]) -> None:
        """These weights change, though some were taken for frozen."""
        self.weights.warn_if_shared(w for w in weights if id(w) not in self._known)
        self.weights.adopt(weights)
        with self._served.lock:
            self._served.rebuild()
            self._bind()

    def _set_modes(self) -> None:
        if not self.setup.model.training:
            self.weights.modes.start_training(set(map(id, stepped_by(self.setup.optimizer))))
        if self._moded is not None:
            self._moded.train()

    def _run(self, play: _Play) -> Any:
        with self._seeded():
            if not self._batch_norms or rows_of(play.y) > 1:
                return self.runner.run(self.setup.model, play.x)
            # One row has no batch statistics, so BatchNorm uses its running ones.
            with setting(self._batch_norms, training=False):
                return self.runner.run(self.setup.model, play.x)

    def _loss_again(self) -> Tensor:
        assert self._play is not None
        return self.loss_of(self._run(self._play))

    def _absorb(self, play: _Play) -> None:
        served, seed = self._served, step_seed(self._seed, self._updates + 1)
        with served.lock:
            if self._moded is None and not served.recipe.fresh_statistics:
                served.absorb(seed, play.x)
                return
            with self._seeded(salt=2):
                self._with_weights_for_use(served.absorb, seed, play.x)

    def _with_weights_for_use(self, action: Any, *arguments: Any) -> Any:
        if self._moded is None:
            return action(*arguments)
        self._moded.eval()
        try:
            return action(*arguments)
        finally:
            self._moded.train()

    def _warn_of_no_gradient(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"An expert's {type(self.setup.model).__name__} learns nothing: no weight that its "
                "optimizer holds got a gradient. Unless it is meant as a fixed baseline, check "
                "that those weights have requires_grad=True and that forward uses them.",
                stacklevel=2,
            )

    def _seeded(self, salt: int = 0) -> Seeded:
        return Seeded(step_seed(self._seed + salt, self._updates), self.runner.device)
