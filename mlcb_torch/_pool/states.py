"""A pool's states, taken and loaded one expert at a time."""

import tempfile
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mlcb_torch._pool.parking import storage_key

if TYPE_CHECKING:
    from mlcb_torch._pool.local import LocalPool


class ExpertStates(Mapping[str, Any]):
    """The experts' present states, each made when it is looked up."""

    def __init__(self, pool: "LocalPool", turn: AbstractContextManager[Any]) -> None:
        self._pool, self._turn = pool, turn

    def __getitem__(self, name: str) -> Any:
        with self._turn:
            return self._pool.state_of(name)

    def __contains__(self, name: object) -> bool:
        return name in self._pool

    def __iter__(self) -> Iterator[str]:
        return iter(self._pool)

    def __len__(self) -> int:
        return len(list(self._pool))

    def revision(self, name: str) -> Hashable:
        return self._pool.revision(name)


def all_states(states: Mapping[str, Any]) -> dict[str, Any]:
    """Each expert's state, on the CPU. Frozen weights that several share stay shared."""
    on_cpu: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}

    def once(tensor: Tensor) -> Tensor:
        if tensor.is_cpu:
            return tensor
        view = (storage_key(tensor), tensor.storage_offset(), tensor.shape, tensor.stride())
        if view not in on_cpu:
            on_cpu[view] = tensor, tensor.cpu()  # The original is held, so its key is not reused.
        return on_cpu[view][1]

    taken = dict(states)
    for state in taken.values():
        if isinstance(state, dict) and "frozen" in state:
            state["frozen"] = {name: once(tensor) for name, tensor in state["frozen"].items()}
    return taken


def load_all_or_none(
    pool: "LocalPool", names: Sequence[str], states: Mapping[str, Any], spare: Path | None
) -> None:
    """What the experts were waits on disk, in `spare`, as the pool may fill the memory."""
    with tempfile.TemporaryDirectory(dir=spare) as folder:
        earlier: dict[str, tuple[Path, dict[str, Any]]] = {}
        try:
            for name in names:
                if name not in states:
                    raise ValueError(f"The state lacks the expert {name!r}.")
                state = states[name]
                earlier[name] = _set_aside(pool.state_of(name), Path(folder, str(len(earlier))))
                with naming_misfit(name):
                    pool.load_one(name, state)
        except BaseException:
            for name, (path, frozen) in earlier.items():
                state = torch.load(path, map_location="cpu", weights_only=True)
                pool.load_one(name, state | frozen if frozen else state)
            raise


@contextmanager
def naming_misfit(name: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The saved state does not fit the expert {name!r}. "
            f"Build it as it was when the state was saved. ({error})"
        ) from error


def _set_aside(state: Any, path: Path) -> tuple[Path, dict[str, Any]]:
    has_frozen = isinstance(state, dict) and "frozen" in state
    frozen = {"frozen": state.pop("frozen")} if has_frozen else {}
    try:
        torch.save(state, path)
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"Loading needs room in {path.parent.parent} to keep the present state until the new "
            f"one is known to fit. Make room there, or set TMPDIR. ({error})"
        ) from error
    return path, frozen
