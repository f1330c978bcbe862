"""Where the logger's files are kept: on a local disk, or behind a URL that fsspec knows."""

import contextlib
import os
import re
import time
from pathlib import Path, PurePath
from typing import Any, Protocol

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._storage.files import replacing

Location = str | os.PathLike[str]

_URL = re.compile(r"([A-Za-z][\w+.-]+::)*[A-Za-z][\w+.-]+://")
_COLLAPSED_URL = re.compile(r"[A-Za-z][\w+.-]+:")
_APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0)
_UPLOAD_SHARE = 0.01
"""The part of a run's time that uploads may take, not counting those that must be made."""


class Storage(Protocol):
    """A folder. Names are relative to it, with forward slashes. Failures are `OSError`s."""

    def files(self, subfolder: str, depth: int) -> list[str]:
        """The files exactly `depth` folders below `subfolder`."""

    def cut(self, name: str, size: int) -> int:
        """Shorten the file to at most `size` bytes, and return its size."""

    def delete(self, name: str) -> None: ...

    def append(self, name: str, record: bytes) -> None:
        """Add all of `record` or none of it, to a file that only this object writes."""

    def release(self, name: str) -> None:
        """Let go of a file to which nothing more will be added."""

    def flush(self, *, can_wait: bool = False) -> None:
        """Put all that was appended where readers see it."""

    def close(self) -> None: ...


def open_storage(location: Location) -> Storage:
    place = _locate(location)
    return _LocalFolder(place) if isinstance(place, Path) else _RemoteFolder(*place)


def write_file(location: Location, content: bytes) -> None:
    place = _locate(location)
    if isinstance(place, Path):
        place.parent.mkdir(parents=True, exist_ok=True)
        with replacing(place) as file:
            file.write(content)
    else:
        _upload(*place, content)


class _LocalFolder:
    """Unbuffered, so that a process that is killed has lost nothing."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._descriptors: dict[str, int] = {}

    def files(self, subfolder: str, depth: int) -> list[str]:
        paths = (self._root / subfolder).glob("*/" * depth + "*")
        own = (path for path in paths if path.is_file() and not path.is_symlink())
        return [path.relative_to(self._root).as_posix() for path in own]

    def cut(self, name: str, size: int) -> int:
        path = self._root / name
        os.truncate(path, size := min(size, path.stat().st_size))
        return size

    def delete(self, name: str) -> None:
        (self._root / name).unlink()

    def append(self, name: str, record: bytes) -> None:
        if (descriptor := self._descriptors.get(name)) is None:
            (path := self._root / name).parent.mkdir(parents=True, exist_ok=True)
            self._descriptors[name] = descriptor = os.open(path, _APPEND, 0o666)
        if (written := os.write(descriptor, record)) < len(record):
            # Readers stop at a torn record, which would hide all that follows it.
            with contextlib.suppress(OSError):
                os.ftruncate(descriptor, os.fstat(descriptor).st_size - written)
            raise OSError("no space is left on the device")

    def release(self, name: str) -> None:
        os.close(self._descriptors.pop(name))

    def flush(self, *, can_wait: bool = False) -> None:
        pass

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.popitem()[1])


class _RemoteFolder:
    """Object stores cannot append, so a file is kept in memory and uploaded whole."""

    def __init__(self, system: Any, root: str) -> None:
        self._system, self._root = system, root.rstrip("/")
        self._contents: dict[str, bytearray] = {}
        self._changed: set[str] = set()
        self._next_upload = 0.0

    def files(self, subfolder: str, depth: int) -> list[str]:
        folder = f"{self._root}/{subfolder}".rstrip("/")
        self._system.invalidate_cache()
        found = self._system.find(folder, maxdepth=depth + 1)
        inside = [path for path in found if path.removeprefix(folder).count("/") == depth + 1]
        return [path.removeprefix(f"{self._root}/") for path in inside]

    def cut(self, name: str, size: int) -> int:
        content = self._system.cat_file(path := f"{self._root}/{name}")
        if len(content) > size:
            _upload(self._system, path, content[:size])
        return min(size, len(content))

    def delete(self, name: str) -> None:
        self._system.rm_file(f"{self._root}/{name}")

    def append(self, name: str, record: bytes) -> None:
        self._contents.setdefault(name, bytearray()).extend(record)
        self._changed.add(name)

    def release(self, name: str) -> None:
        content = self._contents.pop(name)
        if name in self._changed:
            self._changed.remove(name)
            _upload(self._system, f"{self._root}/{name}", bytes(content))

    def flush(self, *, can_wait: bool = False) -> None:
        if (start := time.monotonic()) < self._next_upload and can_wait:
            return
        try:
            for name in sorted(self._changed):
                _upload(self._system, f"{self._root}/{name}", bytes(self._contents[name]))
                self._changed.remove(name)
        finally:
            self._next_upload = start + (time.monotonic() - start) / _UPLOAD_SHARE

    def close(self) -> None:
        self._contents.clear()
        self._changed.clear()


def _locate(location: Location) -> Path | tuple[Any, str]:
    """A local path, or an fsspec file system and the path within it."""
    # A path object of fsspec's own kind gives its URL as its text.
    if _URL.match(text := str(location)):
        from fsspec.core import url_to_fs
        from fsspec.implementations.local import LocalFileSystem

        system, path = url_to_fs(text)
        return Path(path) if isinstance(system, LocalFileSystem) else (system, path)
    local = Path(location)
    if isinstance(location, PurePath) and _COLLAPSED_URL.fullmatch(text.partition("/")[0]):
        raise ValueError(
            f"{text!r} looks like a URL that has lost a slash to Path. Pass the URL as a string."
        )
    return local.expanduser().absolute()


def _upload(system: Any, path: str, content: bytes) -> None:
    try:
        with contextlib.suppress(OSError):  # A store without folders may refuse to make one.
            system.makedirs(path.rpartition("/")[0], exist_ok=True)
        system.pipe_file(path, content)
    except Exception as error:  # Each store's client has errors of its own.
        reraise_interrupt(error)
        raise OSError(f"{path} cannot be uploaded: {error}") from error
