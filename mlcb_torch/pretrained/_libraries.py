"""transformers, peft and timm, which are an extra."""

import importlib
from collections.abc import Mapping
from typing import Any

LIBRARIES = ("peft", "timm", "transformers")
_FINDS_FILES = ("revision", "cache_dir", "token", "local_files_only", "proxies")


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}, which cannot be imported ({error}). Run "
            f'pip install ".[pretrained]" in the folder of mlcb_torch, or pip install {name}.'
        ) from error


def comes_from(name: str, model: object) -> bool:
    """Whether that library defines the model's class. This imports nothing."""
    return type(model).__module__.partition(".")[0] == name


def places_beside(options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Where the other files are of a network that `from_pretrained` loaded with these options.

    They are of its revision, and in its subfolder or else at the top.
    """
    top = {key: options[key] for key in _FINDS_FILES if key in options} | {
        "trust_remote_code": False
    }
    return [top | {"subfolder": options["subfolder"]}, top] if options.get("subfolder") else [top]


def without_adapters(model: Any) -> Any:
    """The network inside a `PeftModel`, or any other model itself."""
    return model.get_base_model() if comes_from("peft", model) else model
