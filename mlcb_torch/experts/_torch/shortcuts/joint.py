"""Several small networks share one loss call, one backward pass and one finiteness check.

Where a shared part fails, each repeats that part alone, so one's trouble never reaches another, and
no model, loss or step is called twice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.seeding import BorrowedGenerators
from mlcb_torch._common.tensors import all_finite, detached
from mlcb_torch._common.torch_private import run_backward, set_grad_enabled
from mlcb_torch.experts._torch.shortcuts.dense import DensePass, DenseStack
from mlcb_torch.experts._torch.shortcuts.steps import QuickStep, constant
from mlcb_torch.experts._torch.trainer import Trainer, require_finite
from mlcb_torch.experts.protocol import Played
from mlcb_torch.losses import cross_entropy

_SMALL = 2**18
"""With more weights than this, sharing a backward pass saves nothing and keeps graphs in memory."""


class _Plan:
    """Which shortcuts an expert can take."""

    def __init__(self, trainer: Trainer) -> None:
        setup, updater, copy = trainer.setup, trainer.updater, trainer.served.copy
        assert copy is not None
        # Where experts have a layer in common, one's forward pass may disturb another's backward.
        self.shares_backward = (
            not (copy.shared or copy.is_compiled or trainer.weights.outside())
            and sum(map(Tensor.numel, trainer.weights.own.values())) <= _SMALL
        )
        is_plain = updater.scaler is None and not updater.evaluates_again
        self.shares_loss = (
            trainer.step.function is cross_entropy
            and is_plain
            and trainer.runner.device.type == "cpu"
            and not (updater.reads_loss or updater.accumulate > 1 or updater.accumulated.batches)
        )
        self.copy, self.dense_copy = copy, None if setup.autocast else DenseStack.of(copy.model)
        self.dense = self.dense_copy and DenseStack.of(setup.model)
        self.step = QuickStep.of(setup.optimizers) if is_plain else None


@dataclass(slots=True)
class _Graph:
    """An expert's forward pass, which awaits the shared backward pass."""

    place: int
    trainer: Trainer
    outputs: Any
    loss: Any = None
    dense: DensePass | None = None


class Together:
    """`JointSteps` for experts that have a `trainer`."""

    def advise(self, experts: Sequence[Any], x: Any) -> list[Any]:
        advice = []
        with torch.set_grad_enabled(False):
            for expert in experts:
                trainer = expert.trainer
                try:
                    with trainer.served.lock:
                        copy, plan, dense = trainer.follow(x), trainer.shortcuts, None
                        if plan is not None and plan.copy is copy and plan.dense_copy:
                            dense = plan.dense_copy.forward(x)
                        advice.append(trainer.served.advise(x) if dense is None else dense.outputs)
                except Exception as error:
                    advice.append(_caught(error))
        return advice

    def play(self, experts: Sequence[Any], x: Any, y: Any) -> list[Played | Exception]:
        outcomes: list[Any] = [None] * len(experts)
        graphs = []
        has_classes = type(y) is Tensor and y.dtype is torch.int64 and y.ndim == 1 and y.is_cpu
        with torch.set_grad_enabled(True), BorrowedGenerators(experts[0].trainer.runner.device):
            for place, expert in enumerate(experts):
                trainer = expert.trainer
                try:
                    trainer.begin(x, y)
                    plan = trainer.shortcuts = trainer.shortcuts or _Plan(trainer)
                    if not plan.shares_backward or trainer.other_modes(y):
                        loss, outputs = trainer.backward()
                        outcomes[place] = Played(outputs, _unread(loss))
                    elif not (plan.shares_loss and has_classes):
                        loss, outputs = trainer.step(x, y)
                        graphs.append(_Graph(place, trainer, outputs, loss))
                    elif plan.dense and (dense := plan.dense.forward_to_train(x)):
                        graphs.append(_Graph(place, trainer, dense.outputs, None, dense))
                    else:
                        outputs = trainer.runner.run(trainer.setup.model, x)
                        graphs.append(_Graph(place, trainer, outputs))
                except Exception as error:
                    outcomes[place] = _caught(error)
            _backward(graphs, y, outcomes)
        return outcomes

    def learn(self, experts: Sequence[Any]) -> list[Exception | None]:
        errors: list[Exception | None] = [None] * len(experts)
        stepped, moved = [], []
        with torch.set_grad_enabled(False):
            for place, expert in enumerate(experts):
                trainer = expert.trainer
                try:
                    values = trainer.update(trainer.shortcuts and trainer.shortcuts.step)
                    stepped.append((place, trainer, values))
                    moved += values
                except Exception as error:
                    errors[place] = _caught(error)
            all_are_finite = all_finite(moved)
            for place, trainer, values in stepped:
                try:
                    trainer.finish(all_are_finite or all_finite(values))
                except Exception as error:
                    errors[place] = _caught(error)
        return errors

    def __reduce__(self) -> str:
        return "TOGETHER"


TOGETHER = Together()


def _backward(graphs: list[_Graph], y: Any, outcomes: list[Any]) -> None:
    """Leaves each graph's gradients with its trainer, and its outcome in its place."""
    roots, scales, sound = [], [], []
    logits = [graph.outputs for graph in graphs if graph.loss is None]
    if (mean := _shared_loss(logits, y) if logits else None) is not None:
        roots, scales = [mean], [constant(len(logits))]
    for graph in graphs:
        try:
            unread = None
            if graph.loss is not None or mean is None:
                if graph.loss is None:
                    graph.loss = cross_entropy(graph.outputs, y)
                unread = _unread(graph.loss)
                if graph.loss.requires_grad:
                    roots.append(root := graph.trainer.updater.root(graph.loss))
                    is_usual = root.is_cpu and root.dtype is torch.float32 and not root.ndim
                    scales.append(constant(1) if is_usual else torch.ones_like(root))
            outcomes[graph.place] = Played(detached(graph.outputs), unread)
            sound.append(graph)
        except Exception as error:
            outcomes[graph.place] = _caught(error)
    try:
        if roots:
            run_backward(roots, scales)
    except Exception as error:
        reraise_interrupt(error)
        sound = [graph for graph in sound if _backward_alone(graph, y, outcomes)]
    set_grad_enabled(False)  # Until the caller's block ends.
    for graph in sound:
        trainer, dense = graph.trainer, graph.dense
        if dense is not None:
            dense.backward(dense.outputs.grad)
        loss = graph.loss if graph.loss is None else graph.loss.detach()
        trainer.keep(loss, trainer.updater.take_gradients())


def _shared_loss(logits: list[Any], y: Tensor) -> Tensor | None:
    """Their mean cross-entropy, if they are ordinary logits and it is finite."""
    shape: Any = getattr(logits[0], "shape", ())
    if len(shape) != 2 or shape[0] != y.shape[0] or shape[1] == 1:
        return None
    for each in logits:
        if type(each) is not Tensor or each.shape != shape or each.dtype is not torch.float32:
            return None
    joined = (torch.cat(logits), torch.cat([y] * len(logits))) if logits[1:] else (logits[0], y)
    try:
        mean = functional.cross_entropy(*joined)
    except (IndexError, RuntimeError) as error:
        reraise_interrupt(error)
        return None
    return mean if mean.requires_grad and math.isfinite(mean.item()) else None


def _backward_alone(graph: _Graph, y: Any, outcomes: list[Any]) -> bool:
    trainer = graph.trainer
    trainer.updater.take_gradients()
    if graph.dense is not None:
        graph.outputs.grad = None
    try:
        loss = cross_entropy(graph.outputs, y) if graph.loss is None else graph.loss
        if loss.requires_grad:
            trainer.updater.root(loss).backward()
    except Exception as error:
        # Another's forward pass may have written to what this graph needs.
        outcomes[graph.place], trainer.shortcuts.shares_backward = _caught(error), False
        return False
    return True


def _unread(loss: Tensor) -> Tensor | None:
    """The loss, if checking it here would wait for a device."""
    if not loss.is_cpu:
        return loss.detach()
    require_finite(loss)
    return None


def _caught(error: Exception) -> Exception:
    reraise_interrupt(error)
    return error
