"""Several named adapters in one peft model, each trained by an expert of its own."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn


class NamedAdapter:
    """The one adapter that an expert trains. peft runs only the active one, so each takes turns."""

    def __init__(self, path: str, name: str, weights: list[Tensor], resting: list[Tensor]) -> None:
        self._path, self._name, self._resting = path, name, resting
        self.weights = weights

    @classmethod
    def find(cls, model: nn.Module, stepped: Iterable[Tensor]) -> "NamedAdapter | None":
        """The adapter of the weights that the optimizer steps, if they are all of one."""
        hosts = ((path, layer) for path, layer in model.named_modules() if _has_adapters(layer))
        path, host = next(hosts, ("", None))
        if host is None:
            return None
        held = set(map(id, stepped))
        for trainable_only in (True, False):
            chosen = {
                name: mine
                for name, weights in _by_adapter(host).items()
                if (
                    mine := [
                        w for w in weights if id(w) in held and w.requires_grad >= trainable_only
                    ]
                )
            }
            if len(chosen) == 1:
                ((name, mine),) = chosen.items()
                ids = set(map(id, mine))
                return cls(
                    path, name, mine, [w for w in _by_adapter(host)[name] if id(w) not in ids]
                )
        return None

    def activate(self, model: nn.Module) -> None:
        """Make it the adapter that the model runs and that gets gradients."""
        host: Any = model.get_submodule(self._path)
        if len(host.peft_config) > 1 and not (
            self._name in _active(host) and any(w.requires_grad for w in self.weights)
        ):
            host.set_adapter(self._name)
            for weight in self._resting:
                weight.requires_grad_(False)

    def activate_in_copy(self, copy: nn.Module) -> None:
        """The copy shares the other adapters' weights, which must stay as trainable as they are."""
        host: Any = copy.get_submodule(self._path)
        if self._name not in _active(host):
            trainable = [(weight, weight.requires_grad) for weight in copy.parameters()]
            host.set_adapter(self._name)
            for weight, flag in trainable:
                weight.requires_grad_(flag)

    def of_others(self, model: nn.Module) -> set[int]:
        """The ids of the weights that rest while it runs. Other experts may train them."""
        host = model.get_submodule(self._path)
        running = active if self._name in (active := _active(host)) else [self._name]
        weights = _by_adapter(host)
        return {id(weight) for name in weights if name not in running for weight in weights[name]}


def _has_adapters(layer: nn.Module) -> bool:
    return isinstance(getattr(layer, "peft_config", None), dict) and hasattr(layer, "set_adapter")


def _active(host: Any) -> list[str]:
    active = host.active_adapters
    return active() if callable(active) else active  # In transformers it is a method.


def _by_adapter(host: Any) -> dict[str, list[Tensor]]:
    """peft keeps an adapter's parts in dicts of layers or of weights, under the adapter's name."""
    found: dict[str, list[Tensor]] = {name: [] for name in host.peft_config}
    for table in host.modules():
        if isinstance(table, nn.ModuleDict | nn.ParameterDict):
            for name in found.keys() & table.keys():
                part = table[name]
                found[name] += part.parameters() if isinstance(part, nn.Module) else [part]
    return found
