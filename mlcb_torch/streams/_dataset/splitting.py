"""Which of a data set's items are held out, and what their labels mean."""

import logging
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset, Subset

from mlcb_torch._common.tensors import leaves
from mlcb_torch.streams._dataset.indexed import SeededBatches
from mlcb_torch.streams._dataset.loading import Loading
from mlcb_torch.streams._dataset.randomness import Purpose
from mlcb_torch.streams._shuffle import permutation

log = logging.getLogger("mlcb_torch")

_NEIGHBOURS = 16


def at_random(dataset: Any, count: int, seed: int) -> list[Subset[Any]]:
    """That many items, and the others."""
    parts = np.split(permutation(len(dataset), "holdout", seed), [count])
    return [Subset(dataset, np.sort(part).tolist()) for part in parts]


def at_the_end(dataset: Any, count: int, gap: int) -> list[Subset[Any]]:
    """The last items, and those that come more than `gap` before them."""
    cut = len(dataset) - count
    return [Subset(dataset, range(cut, len(dataset))), Subset(dataset, range(max(cut - gap, 0)))]


def gap_between_windows(dataset: Any, loading: Loading) -> int | None:
    """For windows that slide over a series, how many later ones give an item away. Else None."""
    batches, gaps = SeededBatches(dataset, loading, Purpose.HELD_OUT), []
    if (spare := len(dataset) - _NEIGHBOURS) >= 0:
        for start in (spare // 2, spare):  # A series may stand still in one place.
            x, y = batches.at(start + np.arange(_NEIGHBOURS))
            inputs, targets = _overlap(x), _overlap(y)
            is_forecast = isinstance(y, Tensor) and (y.ndim > 1 or y.is_floating_point())
            if inputs or targets:
                gaps.append(targets if is_forecast else inputs)
    return max(gaps, default=None)


def _overlap(batch: Any) -> int:
    tensors = [leaf for leaf in leaves(batch) if leaf.shape[:1] == (_NEIGHBOURS,)]
    along = (leaf.movedim(axis, 1) for leaf in tensors for axis in range(1, leaf.ndim))
    return max(map(_windows_within_reach, along), default=0)


def _windows_within_reach(windows: Tensor) -> int:
    length = windows.shape[1]
    for stride in range(1, length):
        shared = windows[1:, :-stride]
        # Padding and blank margins are equal too, but hardly differ from one item to the next.
        if shared.equal(windows[:-1, stride:]):
            changes = (shared[1:] != shared[:-1]).flatten(1).any(dim=1)
            return (length - 1) // stride if changes.sum() > _NEIGHBOURS // 4 else 0
    return 0


def _own_classes(dataset: Any, target: str | None) -> Any:
    """Those of torchvision's data sets, or of Hugging Face's under the key `target`."""
    if isinstance(dataset, Subset):
        return _own_classes(dataset.dataset, target)
    if isinstance(dataset, ConcatDataset):
        named = [_own_classes(part, target) for part in dataset.datasets]
        lists = [list(names) for names in named if np.iterable(names)]
        if other := next((names for names in lists if names != lists[0]), None):
            raise ValueError(
                f"The parts of the ConcatDataset number their classes differently: {lists[0]} and "
                f"{other}. Give them all the same class_to_idx."
            )
        return named[0]
    if isinstance(features := getattr(dataset, "features", None), dict) and target in features:
        return getattr(features[target], "names", None)
    return getattr(dataset, "classes", None)


def numbering(parts: list[Any], classes: Any, target: str | None) -> tuple[Any, list[Any]]:
    """The classes of the training part and any held-out one, and what their labels are to become.

    Each part numbers only the classes that it has, so they are matched by their names.
    """
    own = [_own_classes(part, target) for part in parts]
    first, *_ = named = [list(map(str, names)) if np.iterable(names) else [] for names in own]
    if not first:
        return own[0] if classes is None else classes, [None] * len(parts)
    given = list(map(str, classes)) if np.iterable(classes) else []
    names = given if set(first) <= set(given) else first
    if unknown := [name for name in named[-1] if name not in names]:
        if classes is not None or len(unknown) == len(named[-1]):
            raise ValueError(f"`holdout` has classes that `dataset` lacks: {unknown}.")
        log.warning(f"`dataset` lacks the classes {unknown} of `holdout`, so none can learn them.")
        names = names + unknown
    tables = [
        None if each == names[: len(each)] else tuple(map(names.index, each)) for each in named
    ]
    if any(t and getattr(p, "target_transform", None) for p, t in zip(parts, tables, strict=True)):
        raise ValueError(f"With a target_transform, each data set must have the classes {names}.")
    return names if classes is None else classes, tables
