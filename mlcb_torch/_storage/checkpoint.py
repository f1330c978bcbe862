"""What a checkpoint holds, and how those of earlier formats are read."""

import io
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

import torch

from mlcb_torch._common.seeding import GeneratorStates
from mlcb_torch._storage.archive import Archive

FORMAT = 5


class Origin(TypedDict):
    """How a run was started."""

    identity: dict[str, Any]
    """The settings that may not change, as plain values."""
    edition: int
    """The set of shipped config files that it began with."""
    chosen_batch_size: int | None
    """What the stream chose, if that was left to it."""
    machine: dict[str, Any]
    """The device and threads, which may change."""
    overrides: list[str]
    """The command's arguments, to remind the user of them."""


class Checkpoint(Origin):
    """These keys are a stored format."""

    format: int
    selector: dict[str, Any]
    stream: Mapping[str, Any]
    tally: Mapping[str, Any]
    """The totals of what was trained on and served."""
    patience: Mapping[str, Any] | None
    drift_hint: Mapping[str, Any] | None
    validation: Mapping[str, Any] | None
    """With the best validated weights."""
    seconds: float
    """How much of its deadline the run has used, or 0 without one."""
    serving: dict[str, Any] | None
    tracking: dict[str, Any]
    random: GeneratorStates


def archive_at(path: Path) -> Archive:
    return Archive(path, at=("selector", "experts"))


def read(archive: Archive) -> Checkpoint:
    """The checkpoint in today's form. Large experts are read as they are looked up."""
    state, path = archive.read(), archive.path
    version = state.get("format") if isinstance(state, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, which is newer than this version reads ({FORMAT}). "
            "Upgrade mlcb_torch."
        )
    if isinstance(version, int) and version >= 1:
        with suppress(KeyError):
            state = _migrated(state, version, path)
            if state.keys() >= Checkpoint.__required_keys__:
                return state
    raise ValueError(f"{path} is not a checkpoint of mlcb.")


def _migrated(state: Any, version: int, path: Path) -> Any:
    if version <= 3:
        state |= dict.fromkeys(("chosen_batch_size", "more_passes", "drift_hint"))
        state["edition"] = version
        state["selector"]["experts"] = _WithAppendedExperts(path, state["selector"]["experts"])
    if version <= 4:
        state |= {"patience": None, "validation": None, "seconds": 0.0, "serving": None}
        state["identity"] |= {"maximize": None, "champion": None}
        if (old := state.pop("more_passes")) is not None:  # Its loss was by another measure.
            state["patience"] = {"to_beat": math.inf, "gained_in": 0, "spent": old["finished"]}
    return state


class _WithAppendedExperts(Mapping[str, Any]):
    """Up to format 3, the experts of other ranks were added to the file as entries of their own."""

    def __init__(self, path: Path, inline: Mapping[str, Any]) -> None:
        self._path, self._inline = path, inline
        with zipfile.ZipFile(path) as file:
            entries = [entry for entry in file.namelist() if Path(entry).parent.name == "experts"]
        self._entries = {bytes.fromhex(Path(entry).stem).decode(): entry for entry in entries}

    def __getitem__(self, name: str) -> Any:
        if name in self._inline:
            return self._inline[name]
        with zipfile.ZipFile(self._path) as file:
            content = io.BytesIO(file.read(self._entries[name]))
        return torch.load(content, map_location="cpu", weights_only=True)

    def __iter__(self) -> Iterator[str]:
        return iter([*self._inline, *self._entries])

    def __len__(self) -> int:
        return len(self._inline) + len(self._entries)
