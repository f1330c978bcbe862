"""From a data set's items to batches, in this process or in workers."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from mlcb_torch._common.tensors import leaves, map_leaves
from mlcb_torch.streams.base import Examples

_TARGET_KEYS = ("labels", "label", "target", "y")


@dataclass(frozen=True)
class Loading:
    collate: Callable[[list[Any]], Any]
    target: str | bool | None
    target_in_x: bool
    workers: int
    batch_size: int
    seed: int
    labels: tuple[int, ...] | None = None
    """What each of the data set's labels is to become."""

    def batch(self, items: list[Any]) -> Examples:
        x, y = self._parted(map_leaves(_as_tensor, self._collated(items), (Tensor, np.ndarray)))
        x, y = (_listed(part, len(items), y) for part in (x, y))
        if not isinstance(y, Tensor | None) and not (isinstance(y, list) and leaves(y)):
            raise ValueError(
                f"The data set's targets must be numbers or tensors, got {y!r:.60}. Number the "
                "classes from 0, and give their names as `classes`."
            )
        if self.labels is not None:
            if not isinstance(y, Tensor) or y.is_floating_point():
                raise ValueError("With such targets, all data sets must have the same classes.")
            y = torch.where(y < 0, y, torch.tensor(self.labels)[y.long().clamp(min=0)])
        return {**x, "labels": y} if self.target_in_x and isinstance(x, Mapping) else x, y

    def target_key(self, batch: Any) -> Any:
        keys = _TARGET_KEYS if self.target is None else [self.target]
        return next((key for key in keys if isinstance(batch, Mapping) and key in batch), None)

    def in_workers(self, batches: Any, seed: int, order: Any = None) -> Iterator[Any]:
        """What a data set of whole batches gives, in `order` if it is map-style."""
        loader = DataLoader(
            batches,
            batch_size=None,
            sampler=order,
            num_workers=self.workers,
            multiprocessing_context=_start_method(),
            collate_fn=_unchanged,
            worker_init_fn=_prepare_worker,
            generator=torch.Generator().manual_seed(seed),  # Not the models' random numbers.
        )
        return iter(loader)

    def _collated(self, items: list[Any]) -> Any:
        if self.collate is not default_collate:
            return self.collate(items)
        is_pair = isinstance(items[0], tuple | list) and len(items[0]) == 2
        if is_pair and isinstance(items[0][1], Mapping):  # A detector's, whatever their sizes.
            return list(zip(*items, strict=True))
        try:
            return default_collate(items)
        except (RuntimeError, TypeError) as error:
            if is_pair and np.ndim(items[0][0]) == 3 and np.ndim(items[0][1]):  # Masks or boxes.
                return list(zip(*items, strict=True))
            raise ValueError(
                f"The data set's items cannot be stacked into a batch ({error}). Make them tensors "
                "of one shape, or give a `collate` function."
            ) from error

    def _parted(self, batch: Any) -> tuple[Any, Any]:
        if isinstance(batch, Mapping):
            if (key := self.target_key(batch)) is None and self.target is not False:
                raise ValueError(
                    f"Set `target` to the target's key, one of {list(batch)}, or to false if there "
                    "are no labels."
                )
            x = {name: value for name, value in batch.items() if name != key}
            is_alone = len(x) == 1 and not self.target_in_x
            return next(iter(x.values())) if is_alone else x, batch.get(key)
        if not isinstance(batch, tuple | list) or isinstance(batch[0], str):
            return batch, None
        *parts, y = (*batch, None) if len(batch) == 1 or self.target is False else batch
        return parts[0] if len(parts) == 1 else tuple(parts), y


def _listed(part: Any, rows: int, y: Any) -> Any:
    """One entry for each example is a list, since a tuple is taken for a model's arguments."""
    if not isinstance(part, tuple) or len(part) != rows:
        return part
    return list(part) if isinstance(y, tuple | list) or isinstance(part[0], str) else part


def _start_method() -> str | None:
    """In a job of joblib's launcher the default is its own, with which torch's workers fail."""
    is_joblibs = str(multiprocessing.get_start_method(allow_none=True)).startswith("loky")
    return multiprocessing.get_all_start_methods()[0] if is_joblibs else None


def _as_tensor(leaf: Tensor | np.ndarray) -> Any:
    """NumPy's and Python's floats are doubles, which networks do not take."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biuf":
        return leaf.tolist()
    tensor = torch.as_tensor(leaf)
    return tensor.to(torch.get_default_dtype()) if tensor.dtype == torch.float64 else tensor


def _unchanged(batch: Any) -> Any:
    return batch


def _prepare_worker(worker: int) -> None:
    _leave_signals_to_the_run()
    threading.Thread(target=_end_with_the_run, daemon=True).start()


def _end_with_the_run() -> None:
    """A worker inherits the lock on the run's folder, so one that lingered would block a resume."""
    if (run := multiprocessing.parent_process()) is not None:
        run.join()
        os._exit(0)


def _leave_signals_to_the_run() -> None:
    """A worker that a signal killed would raise an error in the run, just as that tries to save."""
    for name in ("SIGINT", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda number, frame: os._exit(0))
