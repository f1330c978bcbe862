"""An expert's optimizers and their schedules."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from torch import nn
from torch.optim import Adam, AdamW, Optimizer

from mlcb_torch.cli._config.specs import Spec, build, locate, parameters_of

_MUON = "torch.optim.Muon"
"""It takes only matrices, and its authors give the other weights to AdamW."""


def build_optimizers(given: Any, weights: Mapping[str, nn.Parameter]) -> list[Optimizer]:
    """Each weight goes to the first optimizer that takes it, and none may be left over."""
    specs = given if isinstance(given, list) else [given]
    if not specs or not all(isinstance(spec, Mapping) and "_target_" in spec for spec in specs):
        raise ValueError(f"optimizer must be like {{_target_: torch.optim.Adam}}, got {given!r}.")
    left, built = dict(weights), []
    for spec in specs:
        if not (names := [name for name in left if _takes(spec, name, left[name])]):
            raise ValueError(
                f"No weight is left for {spec['_target_']}. Its _weights_ are patterns for the "
                f"names that no earlier optimizer took, which are: {_some(left)}."
            )
        built.append(_optimizer(spec, [left.pop(name) for name in names]))
    if left and specs[-1]["_target_"] == _MUON:
        same = {key: built[-1].defaults[key] for key in ("lr", "weight_decay")}
        built.append(_optimizer({"_target_": "torch.optim.AdamW", **same}, list(left.values())))
    elif left:
        raise ValueError(f"No optimizer takes {_some(left)}. List one more, without _weights_.")
    return built


def build_schedule(spec: Any, optimizer: Optimizer) -> Any:
    """The schedules within a schedule, as `SequentialLR` has, get the optimizer too."""

    def built(value: Any) -> Any:
        if isinstance(value, list):
            return [built(item) for item in value]
        if not isinstance(value, Mapping) or "_target_" not in value:
            return value
        # A schedule of the user's own may want to complete its parts itself.
        if value.get("_partial_") and not str(spec["_target_"]).startswith("torch.optim."):
            return value
        is_schedule = "optimizer" in parameters_of(value["_target_"])
        return build_schedule(value, optimizer) if is_schedule else value

    if isinstance(spec, Mapping) and "_target_" in spec and spec.get("_recursive_", True):
        spec = {key: built(value) for key, value in spec.items()}
        if "optimizer" in parameters_of(spec["_target_"])[1:]:  # As in `ChainedScheduler`.
            return build(spec | {"_partial_": False}, optimizer=optimizer)
    return build(spec, optimizer)


def _takes(spec: Spec, name: str, weight: nn.Parameter) -> bool:
    patterns = spec.get("_weights_", "*")
    patterns = patterns if isinstance(patterns, list) else [patterns]
    fits = spec["_target_"] != _MUON or weight.ndim == 2
    return fits and any(fnmatchcase(name, str(pattern)) for pattern in patterns)


def _optimizer(spec: Spec, weights: list[nn.Parameter]) -> Optimizer:
    if (
        locate(spec["_target_"]) in (Adam, AdamW)
        and spec.keys().isdisjoint({"fused", "foreach", "differentiable"})
        and all(w.dtype.is_floating_point and w.device.type in ("cpu", "cuda") for w in weights)
    ):
        spec = {**spec, "fused": True}
    return build(spec, weights)


def _some(weights: Mapping[str, nn.Parameter]) -> str:
    return (", ".join(list(weights)[:8]) or "none") + ", ..." * (len(weights) > 8)
