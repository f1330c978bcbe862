"""The checkpoint file: written whole or not at all, and read without running anything in it."""

import io
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import torch

from mlcb_torch.cli._folder import replacing

FORMAT = 3
_PARTS = {"identity", "machine", "overrides", "selector", "stream", "tally", "tracking", "random"}
_SHOWN_CHANGES = 5
_ADDED_IN_FORMAT_2 = {"scheduler.bound.use_sizes"}


def write(path: Path, state: Mapping[str, Any], remote: Iterable[tuple[str, Any]] = ()) -> None:
    """The experts of other ranks are added to the same archive, each as soon as it arrives."""
    try:
        with replacing(path) as file:
            _save({"format": FORMAT, **state}, file)
            for name, expert in remote:
                _save(expert, content := io.BytesIO())
                with zipfile.ZipFile(file, "a") as archive:
                    archive.writestr(_entry(archive, name), content.getbuffer())
    except (OSError, RuntimeError) as error:  # Torch's writer wraps the disk's error in its own.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise OSError(f"Cannot write {path}: {cause}.") from error


def read(path: Path) -> dict[str, Any]:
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
    if version not in range(1, FORMAT + 1) or not state.keys() >= _PARTS:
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


def check_same_run(saved: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
    # Only the saved keys are compared, so that later versions may add to them.
    old = saved["identity"]
    changes = [line for key in old for line in _changes(key, old[key], identity.get(key))]
    if len(changes) > _SHOWN_CHANGES:
        changes[_SHOWN_CHANGES:] = [f"and {len(changes) - _SHOWN_CHANGES} more"]
    if changes:
        started = " ".join(saved["overrides"]) or "no overrides"
        raise ValueError(
            "\n  ".join(["The settings have changed since the run was saved:", *changes])
            + f"\nResume it with those it had ({started}), or start a new run."
        )


def _save(state: Any, file: BinaryIO) -> None:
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


def _changes(key: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        if key == "pool" and old.keys() != new.keys():
            yield f"pool lost {_some(old.keys() - new.keys())}"
            yield f"pool gained {_some(new.keys() - old.keys())}"
        elif old.get("_target_") != new.get("_target_"):
            yield from _changes(key, old.get("_target_"), new.get("_target_"))
        else:
            for name in {**old, **new}:
                if name in old or f"{key}.{name}" not in _ADDED_IN_FORMAT_2:
                    yield from _changes(f"{key}.{name}", old.get(name), new.get(name))
    elif old != new:
        yield f"{key} was {_shown(old)} and is now {_shown(new)}"


def _some(names: set[str]) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return (", ".join(sorted(names)[:3]) or "no expert") + more


def _shown(value: Any) -> str:
    return "null" if value is None else str(value)
