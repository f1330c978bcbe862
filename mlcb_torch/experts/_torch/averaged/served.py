"""What an expert advises with: an average of its model, and the remedies for a poor one."""

import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from mlcb_torch._common.refusal import Refusal
from mlcb_torch._common.tensors import leaves
from mlcb_torch._common.torch_private import BatchNorm
from mlcb_torch.averaging import Averaging, Last
from mlcb_torch.experts._torch.averaged.average import Average
from mlcb_torch.experts._torch.averaged.model_copy import ModelCopy
from mlcb_torch.experts._torch.averaged.sparse_tables import ReadingRows
from mlcb_torch.experts._torch.buffers import Backup
from mlcb_torch.experts._torch.copying import copy_module
from mlcb_torch.experts._torch.modes import setting
from mlcb_torch.experts._torch.runner import Runner, rows_of
from mlcb_torch.experts._torch.size import weight_uses
from mlcb_torch.experts._torch.weights import Weights

_SLOW_MOMENTUM = 0.05
"""Half of torch's default. BatchNorm's statistics then lag the weights by more than 20 updates."""
_SHORT_SHARE = 0.1


@dataclass
class Recipe:
    """How far the average has come, and the remedies in force. Its fields are a stored format."""

    count: int = 0
    """How many iterates the average has taken in."""
    least_share: float = 0.0
    fresh_statistics: bool = False
    """The copy gathers BatchNorm statistics for its own weights."""


class Served:
    """Hold `lock`, with gradients off, around any call."""

    def __init__(self, weights: Weights, runner: Runner, averaging: Averaging) -> None:
        self._weights, self._runner, self._averaging = weights, runner, averaging
        self.lock = threading.RLock()
        self.recipe = Recipe()
        self.drift_share = 0.0
        """The least share of the newest weights, on a stream that drifts. It is not stored."""
        # Made on first use: a lazy module has no weights to copy until it has seen a batch.
        self.copy: ModelCopy | None = None
        self.average: Average

    def follow(self) -> ModelCopy:
        """The copy, made anew if the model's structure has changed."""
        if self.copy is None or not self.copy.follow():
            return self.rebuild()
        if not self.recipe.count:  # With nothing to average, weights that the user loads count.
            with torch.no_grad():
                self.average.absorb(1.0)
        return self.copy

    def rebuild(self) -> ModelCopy:
        if has_lazy_tensors(self._weights.model):
            raise RuntimeError(
                "The model has lazy modules that no batch has reached. Run one through it."
            )
        with torch.inference_mode(False), torch.no_grad():
            self._weights.settle()
            copy = ModelCopy(self._weights)
            average = Average(copy)
            if self.copy is not None and self.recipe.count:
                average.take_over(self.average)
            if self.copy is not None:
                self._notice_new_weights(self.copy, copy)
        self.copy, self.average = copy, average
        self._is_checked = copy.is_sure
        self._refreshed: list[nn.Module] = []
        self._runner.locate(self._weights.model)
        return copy

    def advise(self, x: Any) -> Any:
        assert self.copy is not None
        if not self._is_checked:
            self._check_independence(self.copy, x)
        return self.copy.run(self._run if self.average.tables else self._runner.run, x)

    def lend(self, use: Callable[[nn.Module], Any]) -> Any:
        """`use(copy)`, which may put the copy in training mode. Nothing of that lasts."""
        assert self.copy is not None
        backup = Backup([(each.copied_layer, each.name) for each in self.copy.statistics], ())
        try:
            with self._true_rows():
                return self.copy.run(lambda model, _: use(model), None)
        finally:
            backup.restore()

    def export(self) -> nn.Module:
        """A copy that shares nothing, as merging an adapter, say, writes into frozen weights."""
        assert self.copy is not None
        with torch.inference_mode(False), torch.no_grad():
            model = copy_module(self.copy.model)
            for path, table in self.average.tables.items():
                model.get_parameter(path).copy_(table.read())
        return model

    def absorb(self, seed: int, x: Any) -> None:
        """Take in the model as it is now. `x` is the batch that it has trained on."""
        recipe = self.recipe
        recipe.count += 1
        least = max(recipe.least_share, self.drift_share)
        share = max(self._averaging.weight(recipe.count, seed), least)
        if not recipe.fresh_statistics:
            self.average.absorb(share)
            return
        self._leave_out_statistics()
        self.average.absorb(share)
        # The slower the average moves, the more seldom its statistics need a forward pass.
        period = max(1, int(0.05 / max(share, 0.05 / 8)))
        if recipe.count % period == 0:
            self._refresh(x, 1.0 if recipe.count == 1 else min(max(2 * share, 0.1), 0.5))

    def needs_fresh_statistics(self, optimizer_has_modes: bool) -> bool:
        """Whether it is plain from the start that the model's statistics will not fit the copy."""
        momenta = [layer.momentum or 0 for layer, _ in self._gathering()]
        is_slow = any(momentum < _SLOW_MOMENTUM for momentum in momenta)
        return (is_slow and not isinstance(self._averaging, Last)) or (
            optimizer_has_modes and bool(momenta)
        )

    def repair(self, x: Any) -> str | None:
        recipe = self.recipe
        share = max(self._averaging.weight(max(recipe.count, 1), 0), recipe.least_share)
        if not recipe.fresh_statistics and self._gathering():
            recipe.fresh_statistics = True
            remedy = "BatchNorm statistics that are gathered for the served weights"
        elif share < _SHORT_SHARE:
            recipe.least_share = _SHORT_SHARE
            remedy = "an average of about its last ten updates"
        elif recipe.least_share < 1 and not isinstance(self._averaging, Last):
            recipe.least_share = 1.0
            remedy = "its newest weights"
        else:
            return None
        if recipe.least_share:
            self.average.absorb(1.0)
        if recipe.fresh_statistics:
            self._leave_out_statistics()
            self._refresh(x, 1.0)
        return remedy

    def weight_uses(self, x: Any) -> int:
        assert self.copy is not None
        own = self._weights.own
        trained = {id(copied) for live, copied in self.copy.weights.values() if id(live) in own}
        return self.copy.run(
            lambda model, x: weight_uses(model, trained, rows_of(x), lambda m: self._run(m, x)), x
        )

    def _run(self, model: nn.Module, x: Any) -> Any:
        with self._true_rows():
            return self._runner.run(model, x)

    def _true_rows(self) -> Any:
        return ReadingRows(self.average.tables_of_copy) if self.average.tables else nullcontext()

    def _gathering(self) -> list[tuple[Any, nn.Module]]:
        """The BatchNorm layers whose statistics move in training, and their copies."""
        assert self.copy is not None
        return [
            (layer, copied)
            for _, layer, copied, name in self.copy.statistics
            if name == "running_mean" and layer.training and isinstance(layer, BatchNorm)
        ]

    def _leave_out_statistics(self) -> None:
        if (layers := [layer for layer, _ in self._gathering()]) != self._refreshed:
            self._refreshed = layers
            self.average.leave_out(layers)

    def _refresh(self, x: Any, momentum: float) -> None:
        def gather(model: nn.Module, x: Any) -> None:
            with setting([c for _, c in self._gathering()], training=True, momentum=momentum):
                self._run(model, x)

        assert self.copy is not None
        if self._refreshed and rows_of(x) > 1:
            self.copy.run(gather, x)
            self.copy.recompute()

    def _notice_new_weights(self, old: ModelCopy, new: ModelCopy) -> None:
        added = [w for key, w in new.all_weights.items() if key not in old.all_weights]
        others = self._weights.of_other_adapters()
        added = [weight for weight in added if id(weight) not in others]
        if added or any(live.shape != copied.shape for live, copied in old.weights.values()):
            self.recipe.count = 0  # The old weights were made to go with other layers.
        if any(w.requires_grad and id(w) not in self._weights.own for w in added):
            warnings.warn(
                "The model has changed: it has new weights that its optimizer does not hold, so "
                "they are not trained. Pass them to optimizer.add_param_group.",
                stacklevel=2,
            )

    def _check_independence(self, copy: ModelCopy, x: Any) -> None:
        trained = [live for live, _ in copy.weights.values() if live.requires_grad]
        with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=()):
            outputs = leaves(copy.run(self._runner.run, x))
            leaks = _reaches(outputs, trained)
        if leaks:
            raise Refusal(
                "A hook or a patched forward reaches the model's weights through an object that "
                "cannot be copied with it, so no average can be served. Have it use the module "
                "that it is called with, or make that object an attribute of the model."
            )
        self._is_checked = True


def has_lazy_tensors(model: nn.Module) -> bool:
    return any(map(is_lazy, (*model.parameters(), *model.buffers())))


def _reaches(outputs: list[Tensor], weights: list[nn.Parameter]) -> bool:
    ids, seen = set(map(id, weights)), set()
    waiting = [output.grad_fn for output in outputs]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if id(getattr(node, "variable", None)) in ids:
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False
