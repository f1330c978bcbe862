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
from mlcb_torch.cli._config.editions import PRESENT, with_earlier_arguments
from mlcb_torch.cli._config.errors import blaming
from mlcb_torch.cli._config.networks import build_model, fitted_if_torchvision
from mlcb_torch.cli._config.pools import recipe_of

_HARMLESS = {f"mlcb_torch.models.{name}" for name in models.__all__} | {
    f"torch.nn.{name}" for name in nn.modules.__all__
}
_EDITIONS = {1: 3, 2: 4}
"""By an export's format, the last edition that wrote it for a pretrained network."""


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
        pool = config.get("pool") if isinstance(config, dict) else None
        recipe = recipe_of(pool, name, description.get("params"))
    if "model" not in recipe or "_target_" in recipe:
        raise ValueError(
            f"{path} describes no network for the expert {name!r}. Build it in Python, and give "
            "it to mlcb_torch.export.load_best_model as model=."
        )
    spec = fitted_if_torchvision(recipe["model"])
    if not trust and (foreign := sorted(set(_targets(spec, set())) - _HARMLESS)):
        raise ValueError(
            f"Building this model would run {', '.join(map(repr, foreign))}, as {path} asks. If "
            "you trust whoever made the run, pass --trust-code, in the folder that has that code."
        )
    if trust and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    with blaming(f"The model of {name!r}"):
        return build_model(
            with_earlier_arguments(spec, _EDITIONS.get(description["format"], PRESENT)),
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
