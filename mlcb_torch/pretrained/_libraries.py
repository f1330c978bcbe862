"""transformers, peft and timm, which are an extra."""

import importlib
from typing import Any

LIBRARIES = ("peft", "timm", "transformers")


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


def without_adapters(model: Any) -> Any:
    """The network inside a `PeftModel`, or any other model itself."""
    return model.get_base_model() if comes_from("peft", model) else model
