"""Which of a data set's items are held out, and what their labels mean."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset, Subset

from mlcb_torch._common.tensors import leaves
from mlcb_torch.streams._dataset.indexed import SeededBatches
from mlcb_torch.streams._dataset.loading import Loading
from mlcb_torch.streams._dataset.randomness import Purpose
from mlcb_torch.streams._shuffle import permutation

_NEIGHBOURS = 16


def at_random(dataset: Any, count: int, seed: int) -> list[Subset[Any]]:
    """That many items, and the others."""
    parts = np.split(permutation(len(dataset), "holdout", seed), [count])
    return [Subset(dataset, np.sort(part).tolist()) for part in parts]


def at_the_end(dataset: Any, count: int, gap: int) -> list[Subset[Any]]:
    """The last items, and those that come more than `gap` before them."""
    cut = len(dataset) - count
    return [Subset(dataset, range(cut, len(dataset))), Subset(dataset, range(max(cut - gap, 0)))]


def overlaps(dataset: Any, loading: Loading) -> tuple[int, int]:
    """For windows that slide over a series: how many later items share inputs, and targets."""
    batches, found = SeededBatches(dataset, loading, Purpose.HELD_OUT), [(0, 0)]
    if (spare := len(dataset) - _NEIGHBOURS) >= 0:
        for start in (spare // 2, spare):  # A series may stand still in one place.
            x, y = batches.at(start + np.arange(_NEIGHBOURS))
            found.append((_overlap(x), _overlap(y)))
    inputs, targets = map(max, zip(*found, strict=True))
    return inputs, targets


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


def own_classes(dataset: Any, target: str | None) -> Any:
    """Those of torchvision's data sets, or of Hugging Face's under the key `target`."""
    if isinstance(dataset, Subset):
        return own_classes(dataset.dataset, target)
    if isinstance(dataset, ConcatDataset):
        named = [own_classes(part, target) for part in dataset.datasets]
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


def renumbering(training: Any, held_out: Any, target: str | None) -> tuple[int, ...] | None:
    """The training label of each held-out label, if the two number their classes differently."""
    ours, theirs = (own_classes(part, target) for part in (training, held_out))
    if not (np.iterable(ours) and np.iterable(theirs)):
        return None
    ours, theirs = list(map(str, ours)), list(map(str, theirs))
    if theirs == ours[: len(theirs)]:
        return None
    if unknown := [name for name in theirs if name not in ours]:
        raise ValueError(f"`holdout` has classes that `dataset` lacks: {unknown}. Leave them out.")
    if getattr(held_out, "target_transform", None) is not None:
        raise ValueError(
            f"`dataset` has the classes {ours}, but `holdout` numbers its own as {theirs} before "
            "its target_transform. Give them the same classes."
        )
    return tuple(map(ours.index, theirs))
