"""One expert's bare model, from the configuration that its run saved."""

import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from torch import nn

from mlcb_torch import models
from mlcb_torch._run.folder import CONFIGS
from mlcb_torch.cli._config.errors import blaming
from mlcb_torch.cli._config.networks import build_model, fitted_if_torchvision
from mlcb_torch.cli._config.pools import recipes

_HARMLESS = {f"mlcb_torch.models.{name}" for name in models.__all__} | {
    f"torch.nn.{name}" for name in nn.modules.__all__
}


def rebuild_model(
    run_dir: str | os.PathLike[str], description: Mapping[str, Any], trust: bool = False
) -> nn.Module:
    """The model of an export that does not describe it, on the CPU and with fresh weights.

    A `_target_` can name any function, and the folder may come from anyone. So without `trust`,
    only built-in networks, torchvision's classifiers and the layers of `torch.nn` are built.
    """
    name, path = description["name"], Path(run_dir) / CONFIGS / "config.yaml"
    if not path.is_file():
        raise ValueError(f"{path} is missing. Copy the run's whole folder, {CONFIGS} included.")
    with blaming(str(path)):
        config = yaml.safe_load(path.read_bytes())  # OmegaConf would evaluate ${...}.
        pool = recipes(config.get("pool") if isinstance(config, dict) else None)
    if "model" not in pool.get(name, {}) or "_target_" in pool[name]:
        raise ValueError(f"{path} describes no network for the expert {name!r}.")
    spec = fitted_if_torchvision(pool[name]["model"])
    if not trust and (foreign := sorted(set(_targets(spec, set())) - _HARMLESS)):
        raise ValueError(
            f"Building this model would run {', '.join(map(repr, foreign))}, as {path} asks. If "
            "you trust whoever made the run, pass --trust-code, in the folder that has that code."
        )
    if description["format"] == 1 and isinstance(spec, Mapping):  # No fitted network has it.
        spec = {**spec, "_fit_": False}
    if trust and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    with blaming(f"The model of {name!r}"):
        return build_model(
            spec,
            description["input_shape"],
            description["outputs"],
            preprocessing=description["preprocessing"],
        )


def _targets(value: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(value, Mapping | list) and id(value) not in seen:  # YAML can refer to itself.
        seen.add(id(value))
        if isinstance(value, Mapping) and "_target_" in value:
            yield str(value["_target_"])
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _targets(item, seen)
