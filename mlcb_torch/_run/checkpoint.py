"""The checkpoint file: written whole or not at all, and read without running anything in it."""

import io
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any, TypedDict

import torch

from mlcb_torch._common.files import replacing
from mlcb_torch._common.seeding import GeneratorStates
from mlcb_torch._run.loop import TotalsState

FORMAT = 3


class Origin(TypedDict):
    """How a run was started."""

    identity: dict[str, Any]
    """The settings that may not change, as plain values."""
    machine: dict[str, Any]
    """The device and threads, which may change."""
    overrides: list[str]
    """The command's arguments, to remind the user of them."""


class Checkpoint(Origin):
    """What the file holds. These keys are a stored format."""

    format: int
    selector: dict[str, Any]
    stream: Mapping[str, Any]
    tally: TotalsState
    tracking: dict[str, Any]
    random: GeneratorStates


def write(path: Path, state: Checkpoint, remote: Iterable[tuple[str, Any]] = ()) -> None:
    """The experts of other ranks are added to the same archive, each as soon as it arrives."""
    try:
        with replacing(path) as file:
            _save(state, file)
            for name, expert in remote:
                _save(expert, content := io.BytesIO())
                with zipfile.ZipFile(file, "a") as archive:
                    archive.writestr(_entry(archive, name), content.getbuffer())
    except (OSError, RuntimeError) as error:  # Torch's writer wraps the disk's error in its own.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise OSError(f"Cannot write {path}: {cause}.") from error


def read(path: Path) -> Checkpoint:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # `torch.load` does not look at the checksums.
                raise zipfile.BadZipFile
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated or damaged, or is not a checkpoint of mlcb. Restore it from a "
            "copy, or start a new run."
        ) from error
    version = state.get("format") if isinstance(state, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, which is newer than this version reads ({FORMAT}). "
            "Upgrade mlcb_torch."
        )
    if version not in range(1, FORMAT + 1) or not state.keys() >= Checkpoint.__required_keys__:
        raise ValueError(f"{path} is not a checkpoint of mlcb.")
    return state


class SavedExperts(dict[str, Any]):
    """The experts' states by name. Those that other ranks held are read when they are asked for."""

    def __init__(self, path: Path, local: Mapping[str, Any]) -> None:
        super().__init__(local)
        self._path = path

    def __missing__(self, name: str) -> Any:
        with zipfile.ZipFile(self._path) as archive:
            content = io.BytesIO(archive.read(_entry(archive, name)))
        return torch.load(content, map_location="cpu", weights_only=True)


def _save(state: Any, file: IO[bytes]) -> None:
    torch.save(state, file)
    file.seek(0)
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(file):
        raise ValueError(
            f"The run could not be resumed, as its state holds {', '.join(unsafe)}. Have "
            "your state_dict() methods return tensors and plain Python values."
        )


def _entry(archive: zipfile.ZipFile, name: str) -> str:
    """Torch reads an archive only if all of its entries are in one top folder."""
    top = archive.namelist()[0].partition("/")[0]
    return f"{top}/experts/{name.encode(errors='backslashreplace').hex()}.pt"
