"""A state with many large parts, stored so that a write is all or nothing and skips what it can.

A small state is one file, as `torch.save` would write it. A large one keeps its parts in the folder
`PATH.parts`, and the file lists them under the key "parts". A part's file is never written over:
new ones get new names, then the listing takes the old one's place, and only then do files go.

A part's key "frozen" holds tensors by name that other parts may have too. Each is stored once.
"""

import hashlib
import os
import re
import uuid
import weakref
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypedDict

import torch
from torch import Tensor, nn

from mlcb_torch._common.interrupts import reraise_interrupt
from mlcb_torch._common.tensors import leaves
from mlcb_torch._storage.files import replacing

ONE_FILE_BYTES = 32 << 20
"""Parts that take no more than this in all stay in the one file."""
OWN_FILE_BYTES = 64 << 10
"""A smaller part is not worth a file of its own."""
_OUR_FILE = re.compile(r"\.?[0-9a-f]{32}\.pt(\.partial)?")


class _Listing(TypedDict):
    """Where the parts of a large state are. These keys are a stored format."""

    folder: str
    names: list[str]
    files: dict[str, str]
    """By part. A part that is not here is in its place in the state."""
    frozen: dict[str, dict[str, str]]
    """By part, the digest of each frozen tensor by its name."""
    tensors: dict[str, str]
    """By digest, the file that has the tensor."""


class Archive:
    """Keep the object from one write to the next, as it knows which parts are on the disk.

    Args:
        path: The file.
        at: The keys that lead from the state to its parts, a mapping by name. They are looked up
            one at a time. If the mapping has `revision(name)`, a part whose revision is the same as
            at the last write is not looked up at all.
    """

    def __init__(self, path: Path, at: Sequence[str]) -> None:
        self.path, self._at = path, tuple(at)
        self._folder = path.with_name(f"{path.name}.parts")
        self._listing: _Listing | None = None
        self._revisions: dict[str, Any] = {}

    def write(self, state: Mapping[str, Any]) -> None:
        """Store `state`, or raise and leave what was stored before."""
        parts, old_file = _found_at(state, self._at), _identity_of(self.path)
        revisions = _revisions_of(parts)
        draft = _Draft(self._folder, self._listing)
        try:
            for name in parts:
                unchanged = name in self._revisions and self._revisions[name] == revisions.get(name)
                if not (unchanged and draft.reuse(name)):
                    draft.add(name, parts[name])
            inline, listing = draft.finish()
            content = _replaced_at(state, self._at, inline)
            with replacing(self.path) as file:
                _save(content if listing is None else content | {"parts": listing}, file)
        except BaseException as error:
            if _identity_of(self.path) == old_file:
                draft.discard()
            reraise_interrupt(error)
            # Torch's writer wraps the disk's error in one of its own.
            cause = error.__context__ if isinstance(error, RuntimeError) else error
            if isinstance(cause, OSError):
                raise OSError(f"Cannot write {self.path}: {cause}.") from error
            raise
        self._listing, self._revisions = listing, revisions
        self._delete_unlisted()

    def read(self) -> Any:
        """The stored state, whose parts are read as they are looked up. Nothing in it is run."""
        state = load(self.path)
        self._listing, self._revisions = None, {}
        if not isinstance(state, dict) or "parts" not in state:
            return state
        listing: _Listing = state.pop("parts")
        # The file may have been renamed, with or without its folder.
        folder = self._folder if self._folder.is_dir() else self.path.with_name(listing["folder"])
        for file in _files_in(listing):
            if not (_OUR_FILE.fullmatch(file) and (folder / file).is_file()):
                raise ValueError(
                    f"{self.path} needs {folder / file}, which is missing. Large experts are kept "
                    f"in the folder {folder.name}: copy it along with the file."
                )
        if folder == self._folder:
            self._listing = listing
        parts = _StoredParts(folder, listing, _found_at(state, self._at))
        return _replaced_at(state, self._at, parts)

    def mark_loaded(self, state: Mapping[str, Any]) -> None:
        """Note that the parts of `state`, at their present revisions, are those that were read."""
        self._revisions = _revisions_of(_found_at(state, self._at))

    def _delete_unlisted(self) -> None:
        listed = set() if self._listing is None else _files_in(self._listing)
        _sync(self.path.parent)
        with suppress(OSError):  # What stays is only in the way, and the next write tries again.
            for file in self._folder.iterdir():
                if _OUR_FILE.fullmatch(file.name) and file.name not in listed:
                    file.unlink()
            if not listed:
                self._folder.rmdir()


def load(source: Path, *, mmap: bool = False) -> Any:
    """What one file holds, once its checksums are seen to be right: `torch.load` ignores them."""
    try:
        with zipfile.ZipFile(source) as content:
            if content.testzip() is not None:
                raise zipfile.BadZipFile
        return torch.load(source, map_location="cpu", weights_only=True, mmap=mmap)
    except (FileNotFoundError, IsADirectoryError, PermissionError, MemoryError):
        raise
    except Exception as error:
        reraise_interrupt(error)
        raise ValueError(
            f"{source} is truncated or damaged, or is not a checkpoint of mlcb. Restore it from a "
            "copy, or start anew."
        ) from error


class _Draft:
    """One write's parts. They wait in memory for as long as they might all fit in one file."""

    def __init__(self, folder: Path, old: _Listing | None) -> None:
        self._folder, self._old = folder, old
        self._listing = _Listing(folder=folder.name, names=[], files={}, frozen={}, tensors={})
        self._is_large = old is not None
        self._inline: dict[str, Any] = {}
        self._waiting: dict[str, Any] = {}
        self._waiting_tensors: dict[str, Tensor] = {}
        self._bytes = 0
        self._written: list[Path] = []
        self._digests = _Digests()

    def reuse(self, name: str) -> bool:
        """List the part as the last write did, if its files are still there."""
        old = self._old
        if old is None or name not in old["files"]:
            return False
        frozen = old["frozen"].get(name, {})
        if not (self._exists(old["files"][name]) and all(map(self._is_stored, frozen.values()))):
            return False
        self._listing["names"].append(name)
        self._listing["files"][name] = old["files"][name]
        if frozen:
            self._listing["frozen"][name] = frozen
        return True

    def add(self, name: str, part: Any) -> None:
        self._listing["names"].append(name)
        if isinstance(part, Mapping) and isinstance(part.get("frozen"), Mapping):
            part = {**part, "frozen": self._take_frozen(name, part["frozen"])}
        self._waiting[name] = part
        self._bytes += _size(part)
        self._is_large = self._is_large or self._bytes > ONE_FILE_BYTES
        if self._is_large:
            self._write_waiting()

    def finish(self) -> tuple[dict[str, Any], _Listing | None]:
        """The parts that go in the one file, and the listing if there are others."""
        if not self._is_large:
            frozen, tensors = self._listing["frozen"], self._waiting_tensors
            return {
                name: _with_frozen(part, {k: tensors[d] for k, d in frozen.get(name, {}).items()})
                for name, part in self._waiting.items()
            }, None
        _sync(self._folder)
        return self._inline, self._listing

    def discard(self) -> None:
        with suppress(OSError):
            for file in self._written:
                file.unlink(missing_ok=True)
            self._folder.rmdir()  # If empty.

    def _take_frozen(self, name: str, frozen: Mapping[str, Any]) -> dict[str, Any]:
        """Set aside the tensors that can be told by their bytes, and return the others."""
        others = {}
        for key, tensor in frozen.items():
            if not _is_plain(tensor):
                others[key] = tensor
                continue
            digest = self._digests.of(tensor)
            self._listing["frozen"].setdefault(name, {})[key] = digest
            if digest not in self._waiting_tensors and not self._is_stored(digest):
                self._waiting_tensors[digest] = tensor.detach()
                self._bytes += tensor.nbytes
        return others

    def _is_stored(self, digest: str) -> bool:
        tensors = self._listing["tensors"]
        old = None if self._old is None else self._old["tensors"].get(digest)
        if digest not in tensors and old is not None and self._exists(old):
            tensors[digest] = old
        return digest in tensors

    def _exists(self, file: str) -> bool:
        return (self._folder / file).is_file()

    def _write_waiting(self) -> None:
        if self._waiting_tensors:
            file = self._write(self._waiting_tensors)
            self._listing["tensors"] |= dict.fromkeys(self._waiting_tensors, file)
        for name, part in self._waiting.items():
            if _size(part) < OWN_FILE_BYTES:
                self._inline[name] = part
            else:
                self._listing["files"][name] = self._write(part)
        self._waiting, self._waiting_tensors = {}, {}

    def _write(self, content: Any) -> str:
        self._folder.mkdir(exist_ok=True)
        self._written.append(path := self._folder / f"{uuid.uuid4().hex}.pt")
        with replacing(path) as file:
            _save(content, file)
        return path.name


class _Digests:
    """Of tensors' contents. One that many parts share is read once, yet is not kept alive."""

    def __init__(self) -> None:
        self._by_storage: Any = weakref.WeakKeyDictionary()

    def of(self, tensor: Tensor) -> str:
        known = self._by_storage.setdefault(tensor.untyped_storage(), {})
        view = tensor.dtype, tensor.shape, tensor.stride(), tensor.storage_offset()
        if view not in known:
            digest = hashlib.sha256(f"{tensor.dtype} {list(tensor.shape)}".encode())
            flat = tensor.detach().cpu().reshape(-1).contiguous()
            digest.update(flat.view(torch.uint8).numpy().data)
            known[view] = digest.hexdigest()
        return known[view]


class _StoredParts(Mapping[str, Any]):
    def __init__(self, folder: Path, listing: _Listing, inline: Mapping[str, Any]) -> None:
        self._folder, self._listing, self._inline = folder, listing, inline
        self._tensor_files: dict[str, dict[str, Tensor]] = {}

    def __getitem__(self, name: str) -> Any:
        file = self._listing["files"].get(name)
        part = self._inline[name] if file is None else load(self._folder / file)
        digests = self._listing["frozen"].get(name, {})
        return _with_frozen(part, {key: self._tensor(digest) for key, digest in digests.items()})

    def __contains__(self, name: object) -> bool:
        return name in self._listing["files"] or name in self._inline

    def __iter__(self) -> Iterator[str]:
        return iter(self._listing["names"])

    def __len__(self) -> int:
        return len(self._listing["names"])

    def _tensor(self, digest: str) -> Tensor:
        if (file := self._listing["tensors"][digest]) not in self._tensor_files:
            self._tensor_files[file] = load(self._folder / file, mmap=True)
        return self._tensor_files[file][digest]


def _save(content: Any, file: IO[bytes]) -> None:
    torch.save(content, file)
    file.seek(0)
    if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(file):
        raise ValueError(
            f"Training could not be resumed, as its state holds {', '.join(unsafe)}. Have "
            "your state_dict() methods return tensors and plain Python values."
        )


def _found_at(state: Any, keys: Sequence[str]) -> Any:
    return _found_at(state[keys[0]], keys[1:]) if keys else state


def _replaced_at(state: Any, keys: Sequence[str], value: Any) -> Any:
    return {**state, keys[0]: _replaced_at(state[keys[0]], keys[1:], value)} if keys else value


def _revisions_of(parts: Any) -> dict[str, Any]:
    return {name: parts.revision(name) for name in parts} if hasattr(parts, "revision") else {}


def _with_frozen(part: Any, tensors: dict[str, Tensor]) -> Any:
    return {**part, "frozen": {**tensors, **part["frozen"]}} if tensors else part


def _is_plain(tensor: Any) -> bool:
    if type(tensor) not in (Tensor, nn.Parameter):
        return False
    return tensor.layout == torch.strided and not (tensor.is_quantized or tensor.is_meta)


def _size(part: Any) -> int:
    return sum(tensor.numel() * tensor.element_size() for tensor in leaves(part))


def _files_in(listing: _Listing) -> set[str]:
    return {*listing["files"].values(), *listing["tensors"].values()}


def _identity_of(path: Path) -> int | None:
    """Differs once another file has taken the path."""
    return path.stat().st_ino if path.exists() else None


def _sync(folder: Path) -> None:
    """Puts the folder's renames on the disk, so that a power cut cannot undo them out of order."""
    with suppress(OSError):  # Not every system can.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
