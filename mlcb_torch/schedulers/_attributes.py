"""Saving by name, for a subclass that lists attributes in `_saved` and has no `RuleState`."""

from collections.abc import Mapping, Sequence
from typing import Any

from mlcb_torch.schedulers.state import decode, encode


def save_attributes(scheduler: object, names: Sequence[str]) -> dict[str, Any]:
    return {name: encode(getattr(scheduler, name)) for name in names}


def load_attributes(scheduler: object, names: Sequence[str], saved: Mapping[str, Any]) -> None:
    for name in names:
        if name in saved:
            setattr(scheduler, name, decode(saved[name]))
