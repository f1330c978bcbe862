"""Takes an idle expert's memory away, to the CPU or to a file, and gives it back unchanged."""

import contextlib
import ctypes
import io
import mmap
import os
import shutil
import sys
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor, nn

from mlcb_torch._common.tensors import to_device

_CPU = torch.device("cpu")
_PREFIX, _IN_USE = "mlcb-parked-", "in-use"
_SMALLEST_FILED = 4096
"""In bytes. Step counters and the like are not worth their bookkeeping."""
_ALIGNMENT = 64


class ParkFolder:
    """A selector's own folder inside the user's. It goes when the selector does."""

    def __init__(self, parent: Path) -> None:
        self.parent = parent
        try:
            parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(parent)
            self._path = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        except OSError as error:
            raise OSError(f"Cannot park experts in {parent}: {error}. Choose another.") from error
        claim = (self._path / "claim").open("wb")
        _try_lock(claim)
        if sys.platform != "win32":
            (self._path / "claim").rename(self._path / _IN_USE)  # Only now can others look at it.
        weakref.finalize(self, _remove, self._path, claim)

    def __reduce__(self) -> tuple[Any, ...]:
        return ParkFolder, (self.parent,)

    @contextlib.contextmanager
    def writing(self, owner: object) -> Iterator[tuple[Path, IO[bytes]]]:
        """A new file that lasts as long as `owner`. Nothing outlives the process, so no fsync."""
        try:
            handle, name = tempfile.mkstemp(dir=self._path)
            remove = weakref.finalize(owner, _unlink, Path(name))
            try:
                with os.fdopen(handle, "wb") as file:
                    yield Path(name), file
            except BaseException:
                remove()
                raise
        except (OSError, RuntimeError) as error:  # Torch's writer wraps the disk's error.
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            raise OSError(
                f"Cannot park an expert in {self.parent}: {cause}. Idle experts stay in memory "
                "until there is room again."
            ) from error


class ParkedState:
    """The state of an expert that was dropped, to be loaded into one that is built anew."""

    def __init__(self, state: Any, folder: ParkFolder | None) -> None:
        self._folder = folder
        self._state = to_device(state, _CPU) if folder is None else None
        if folder is not None:
            with folder.writing(self) as (self._path, file):
                torch.save(state, file)

    def state(self) -> Any:
        if self._folder is None:
            return self._state
        return torch.load(self._path, map_location="cpu", weights_only=True, mmap=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return ParkedState, (self.state(), self._folder)


class ParkedTensors:
    """Tensors whose contents have left their device or the memory. The objects stay the same.

    Args:
        readable: Somebody else holds them, so a tensor that is in a file is left mapped to it. It
            then takes memory only while it is read.
    """

    def __init__(
        self, tensors: Sequence[Tensor], folder: ParkFolder | None, readable: bool
    ) -> None:
        self._tensors = _movable(tensors, folder is not None)
        self._devices = [tensor.device for tensor in self._tensors]
        self._folder, self._readable = folder, readable
        self._places: list[tuple[int, torch.dtype, torch.Size, tuple[int, ...]]] = []
        if folder is not None and self._tensors:
            with folder.writing(self) as (self._path, file):
                for tensor in self._tensors:
                    self._append(tensor, file)
        self.leave()

    def leave(self) -> None:
        """Empty them. After `come_back`, this is right only if they have not been changed."""
        if self._folder is None:
            stand_ins: Any = (tensor.detach().cpu() for tensor in self._tensors)
        elif self._readable:
            stand_ins = self._mapped()
        else:  # A mapping would count against a limit on the address space.
            stand_ins = (torch.empty(0, dtype=t.dtype, device=_CPU) for t in self._tensors)
        for tensor, stand_in in zip(self._tensors, stand_ins, strict=True):
            _put(tensor, stand_in)

    def come_back(self) -> None:
        """All of them return, or none."""
        with torch.inference_mode(False):
            sources = self._tensors if self._folder is None or self._readable else self._mapped()
            pairs = zip(sources, self._devices, strict=True)
            returned = [source.detach().to(device, copy=True) for source, device in pairs]
            for tensor, contents in zip(self._tensors, returned, strict=True):
                _put(tensor, contents)

    def make_readable(self) -> None:
        if not self._readable:
            self._readable = True
            self.leave()

    def __getstate__(self) -> dict[str, Any]:
        """A copy has its tensors' contents in memory until they next leave."""
        assert self._readable or self._folder is None
        return vars(self) | {"_folder": None, "_places": [], "_path": None}

    def _append(self, tensor: Tensor, file: IO[bytes]) -> None:
        dense = torch.empty_like(tensor, device="meta")  # Its layout, without any gaps.
        host = tensor.detach().cpu()
        if host.stride() != dense.stride():
            host = host.clone()
        file.write(bytes(-file.tell() % _ALIGNMENT))
        self._places.append((file.tell(), host.dtype, host.shape, host.stride()))
        file.write(host.as_strided((host.numel(),), (1,)).view(torch.uint8).numpy().data)

    def _mapped(self) -> Iterator[Tensor]:
        if not self._places:
            return
        with self._path.open("r+b") as file:
            content = mmap.mmap(file.fileno(), 0)
        for start, dtype, shape, stride in self._places:
            flat = torch.frombuffer(content, dtype=dtype, count=shape.numel(), offset=start)
            yield flat.as_strided(shape, stride)


def _movable(tensors: Sequence[Tensor], to_file: bool) -> list[Tensor]:
    """Those that gain by moving and can be put back as they were, which views of another cannot."""
    plain = {
        id(t): t for t in tensors if not nn.parameter.is_lazy(t) and t.layout is torch.strided
    }.values()
    users = Counter(map(storage_key, plain))
    return [
        tensor
        for tensor in plain
        if users[storage_key(tensor)] == 1
        and 0 not in tensor.stride()
        and not tensor.is_quantized
        and (not tensor.is_cpu or (to_file and tensor.nbytes >= _SMALLEST_FILED))
        and tensor.numel()
    ]


def return_freed_memory() -> None:
    """glibc would keep the holes that parked tensors leave, and grow as if nobody had left."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def storage_key(tensor: Tensor) -> int:
    """The same for tensors that share their memory."""
    try:
        return tensor.untyped_storage().data_ptr() or id(tensor)
    except (RuntimeError, ValueError):  # A subclass that wraps another tensor has no memory.
        return id(tensor)


def _put(tensor: Tensor, contents: Tensor) -> None:
    if type(tensor.data) is type(contents):
        with contextlib.suppress(RuntimeError):  # Not every pair of devices allows this.
            tensor.data = contents
            return
    if isinstance(tensor, nn.Parameter):
        contents = nn.Parameter(contents, tensor.requires_grad)
    torch.utils.swap_tensors(tensor, contents)


def _try_lock(file: IO[bytes]) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove_abandoned(parent: Path) -> None:
    """A killed process leaves its folder behind, and its lock free."""
    for claim in parent.glob(f"{_PREFIX}*/{_IN_USE}"):
        with contextlib.suppress(OSError), claim.open("r+b") as file:
            if _try_lock(file):
                shutil.rmtree(claim.parent, ignore_errors=True)


def _remove(folder: Path, claim: io.BufferedWriter) -> None:
    claim.close()
    shutil.rmtree(folder, ignore_errors=True)


def _unlink(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
