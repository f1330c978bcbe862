"""The copy of a model that is served, and how it keeps the model's structure."""

import copy
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlcb_torch._common.libraries import unfuse
from mlcb_torch._common.torch_private import is_compiled
from mlcb_torch.experts._torch.averaged.watch import ABSENT, MODULE_TABLES, Change, Watch
from mlcb_torch.experts._torch.buffers import Backup, has_extra_state, is_statistic, slot_names
from mlcb_torch.experts._torch.copying import Copier, keeping
from mlcb_torch.experts._torch.modes import switch_mode, switches_in_own_way
from mlcb_torch.experts._torch.weights import Weights

_KIND = attrgetter("dtype", "device", "shape")


class Buffer(NamedTuple):
    path: str
    layer: nn.Module
    copied_layer: nn.Module
    name: str


class ModelCopy:
    """Its `model` is in eval mode, and has the original's frozen weights, not copies of them."""

    def __init__(self, weights: Weights) -> None:
        model, self._adapter, self._modes = weights.model, weights.adapter, weights.modes
        self.all_weights = {id(weight): weight for weight in model.parameters()}
        self.shared = keeping(w for key, w in self.all_weights.items() if key not in weights.own)
        copier = Copier(dict(self.shared))
        self.model: nn.Module = copier.copy(model)
        self.is_sure = copier.is_sure
        """Or else the copy might run on the model's weights, which only running it can show."""
        switching = list(filter(switches_in_own_way, self.model.modules()))
        self.precomputes = bool(switching)
        """Whether its `eval()` must be called again whenever its weights have changed."""
        self.spared = [
            layer
            for layer in switching
            if any(id(weight) in self.shared for weight in layer.parameters(recurse=False))
        ]
        """Their own `train` is not called: some LoRA layers write into a shared weight there."""
        self._copy_watch: Watch | None = None
        self._set_modes()
        named = zip(model.named_modules(), self.model.modules(), strict=True)
        paths = [(path, layer, copied) for (path, layer), copied in named if copied is not layer]
        self.layers = [(layer, copied) for _, layer, copied in paths]
        pairs = zip(model.named_parameters(), self.model.parameters(), strict=True)
        self.weights = {path: (w, copied) for (path, w), copied in pairs if copied is not w}
        self._live = [live for live, _ in self.weights.values()]
        self._kinds = list(map(_KIND, self._live))
        buffers = [
            Buffer(f"{path}.{name}".lstrip("."), layer, copied, name)
            for path, layer, copied in paths
            for name in slot_names(layer)
        ]
        self.statistics = [each for each in buffers if is_statistic(each.layer, each.name)]
        self.buffers = [each for each in buffers if not is_statistic(each.layer, each.name)]
        self._stateful = [pair for pair in self.layers if has_extra_state(pair[0])]
        self._guarded = [(each.copied_layer, each.name) for each in self.buffers] + [
            (copied, "weight") for _, copied in self.layers if _renormalises(copied)
        ]
        self._model_watch = Watch(layer for layer, _ in self.layers)
        self.is_compiled = any(is_compiled(layer) for layer, _ in self.layers)
        self.has_more_than_weights = bool(self.buffers or self._stateful)

    def run(self, forward: Callable[[nn.Module, Any], Any], x: Any) -> Any:
        """`forward(copy, x)`, undoing whatever that does to the copy, norm statistics apart."""
        if self._copy_watch is None:
            self._copy_watch = Watch((copied for _, copied in self.layers), caches=True)
        backup = None
        if self._guarded or self._stateful:
            backup = Backup(self._guarded, (copied for _, copied in self._stateful))
        try:
            outputs = forward(self.model, x)
        except BaseException:
            self._copy_watch = None
            raise
        finally:
            if backup is not None:
                backup.restore()
        if self._copy_watch.sees_change():
            if self._copy_watch.sees_new_class():
                self._copy_watch = None
            else:
                self._copy_watch.undo()
        return outputs

    def follow(self) -> bool:
        """Take over the attributes that were set on the model. False if a new copy is needed."""
        if list(map(_KIND, self._live)) != self._kinds:
            return False
        if not self._model_watch.sees_change():
            return True
        changes = list(self._model_watch.changes())
        if self._model_watch.sees_new_class() or any(map(_is_structural, changes)):
            return False
        memo = {id(a): b for a, b in (*self.layers, *self.weights.values())} | self.shared
        copier = Copier(memo)
        set_anew = [(c.layer, c.key) for c in changes if c.is_attribute and c.key != "training"]
        for layer, name in (*set_anew, *self._model_watch.changed_within()):
            vars(memo[id(layer)])[name] = copier.copy(vars(layer)[name])
        if self._adapter is not None or any(change.key == "training" for change in changes):
            self._set_modes()
        self.recompute()
        self._model_watch = Watch(layer for layer, _ in self.layers)
        self._copy_watch = None
        return True

    def follow_extra_state(self) -> None:
        for layer, copied in self._stateful:
            copied.set_extra_state(copy.deepcopy(layer.get_extra_state()))
        self._accept_changes()

    def switch(self, training: bool) -> None:
        switch_mode(self.model, training, self.spared)
        if not training:
            self._accept_changes()

    def recompute(self) -> None:
        """Have it work out again whatever it does on entering eval mode."""
        if self.precomputes:
            with torch.no_grad():
                self.switch(training=True)
                self.switch(training=False)

    def _accept_changes(self) -> None:
        """Or else `run` would undo them."""
        if self._copy_watch is not None and self._copy_watch.sees_change():
            self._copy_watch = None

    def _set_modes(self) -> None:
        self._modes.note()
        if self._adapter is not None:
            self._adapter.activate_in_copy(self.model)
        unfuse(self.model)
        self.switch(training=False)


def _is_structural(change: Change) -> bool:
    layer, is_attribute, key, old, new = change
    if is_attribute:
        return key in MODULE_TABLES or any(v is ABSENT or callable(v) for v in (old, new))
    # Only a buffer that was reassigned is not.
    is_buffer = all(isinstance(v, Tensor) and not isinstance(v, nn.Parameter) for v in (old, new))
    return not is_buffer or is_statistic(layer, key)


def _renormalises(layer: nn.Module) -> bool:
    """An embedding with `max_norm` writes into the rows that it reads, in eval mode too."""
    is_table = isinstance(layer, nn.Embedding | nn.EmbeddingBag)
    return is_table and layer.max_norm is not None and not layer.sparse
