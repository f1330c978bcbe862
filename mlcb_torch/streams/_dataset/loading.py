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

from mlcb_torch._common.tensors import map_leaves
from mlcb_torch.streams.base import Examples

_TARGET_KEYS = ("labels", "label", "target", "y")


@dataclass(frozen=True)
class Loading:
    collate: Callable[[list[Any]], Any]
    target: str | None
    workers: int
    batch_size: int
    seed: int

    def batch(self, items: list[Any]) -> Examples:
        try:
            collated = self.collate(items)
        except (RuntimeError, TypeError) as error:
            if self.collate is not default_collate:
                raise
            raise ValueError(
                f"The data set's items cannot be stacked into a batch ({error}). Make them tensors "
                "of one shape, or give a `collate` function."
            ) from error
        x, y = self._parted(map_leaves(_as_tensor, collated, (Tensor, np.ndarray)))
        if not isinstance(y, Tensor):
            raise ValueError(
                f"The data set's targets must be numbers or tensors, got {y!r:.60}. Number the "
                "classes from 0, and give their names as `classes`."
            )
        is_texts = isinstance(x, tuple) and all(isinstance(item, str) for item in x)
        return list(x) if is_texts else x, y

    def in_workers(self, batches: Any, seed: int, order: Any = None) -> Iterator[Any]:
        """What a data set of whole batches gives, in `order` if it is map-style."""
        loader = DataLoader(
            batches,
            batch_size=None,
            sampler=order,
            num_workers=self.workers,
            collate_fn=_unchanged,
            worker_init_fn=_prepare_worker,
            generator=torch.Generator().manual_seed(seed),  # Not the models' random numbers.
        )
        return iter(loader)

    def _parted(self, batch: Any) -> tuple[Any, Any]:
        if isinstance(batch, Mapping):
            keys = _TARGET_KEYS if self.target is None else [self.target]
            if (key := next((key for key in keys if key in batch), None)) is None:
                raise ValueError(f"Set `target` to the target's key, one of {list(batch)}.")
            x = {name: value for name, value in batch.items() if name != key}
            return next(iter(x.values())) if len(x) == 1 else x, batch[key]
        if isinstance(batch, tuple | list) and len(batch) > 1:
            return batch[0] if len(batch) == 2 else tuple(batch[:-1]), batch[-1]
        raise ValueError(
            "A batch of the data set must be a pair (x, y), or a dict that holds the target, but "
            f"is a {type(batch).__name__}."
        )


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
