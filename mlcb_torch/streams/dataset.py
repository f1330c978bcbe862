"""Any torch data set as a stream. See docs/guides/streams.md."""

import inspect
import logging
import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from torch.utils.data import DataLoader, IterableDataset, default_collate

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.streams._dataset import splitting
from mlcb_torch.streams._dataset.indexed import IndexedDataset, SeededBatches
from mlcb_torch.streams._dataset.iterated import IteratedDataset
from mlcb_torch.streams._dataset.loading import Loading
from mlcb_torch.streams._dataset.randomness import Purpose, Randomness
from mlcb_torch.streams.protocol import Stream

__all__ = ["from_dataset"]

log = logging.getLogger("mlcb_torch")


def from_dataset(
    dataset: Any,
    classes: int | Sequence[str] | None = None,
    *,
    holdout: Any = 0.1,
    max_holdout: int = 10_000,
    split: str = "auto",
    collate: Callable[[list[Any]], Any] | str | None = None,
    target: str | bool | None = None,
    target_in_x: bool | None = None,
    shuffle: bool = True,
    workers: int = 0,
    batch_size: int = 32,
    seed: int = 0,
) -> Stream:
    """A stream over a map-style or iterable data set, whose position can be saved exactly.

    Args:
        dataset: A data set, a class or function of no arguments that makes one, or the dotted
            path of any of these. Its items are pairs (x, y), dicts that hold the `target`, or
            inputs alone.
        classes: Their number or their names. Unless given, they are the data set's `.classes`.
            Without classes, the targets are numbers to predict.
        holdout: A second data set that is never trained on, given as `dataset` is. Or the share
            of a map-style `dataset` that is set aside for that.
        max_holdout: The most examples that are held out.
        split: Which items that share takes: "random" ones, or the "last". "auto" takes the last
            if `shuffle` is false, or if the items are windows that slide over a series.
        collate: Makes a batch of a list of items, as for a `DataLoader`. It may be a dotted path.
        target: The target's key in a dict: "labels", "label", "target" or "y" unless given. False
            if the items have no labels.
        target_in_x: Whether a dict of inputs also has the target, as "labels", which a network
            with an encoder and a decoder needs.
        shuffle: Whether each pass over a map-style data set has a new order.
        workers: How many processes load the training batches. With 0, this one does.
    """
    if dataset is None:
        raise ValueError("This stream needs `dataset=MODULE.NAME`.")
    if not isinstance(shuffle, bool):
        raise ValueError(f"`shuffle` must be true or false, got {shuffle!r}.")
    if split not in ("auto", "random", "last"):
        raise ValueError(f"`split` must be auto, random or last, got {split!r}.")
    if not callable(collate := _located("collate", collate or default_collate)):
        raise ValueError(f"`collate` must be a function of a list of items, got {collate!r}.")
    loading = Loading(
        collate() if isinstance(collate, type) else collate,
        target,
        bool(target_in_x),
        whole_number("`workers`", workers, 0),
        whole_number("batch_size", batch_size),
        whole_number("seed", seed, 0),
    )
    most = whole_number("`max_holdout`", max_holdout, 2)
    parts = [whole := _made("dataset", dataset)]
    if holdout is not None and not isinstance(holdout, int | float):
        parts.append(_made("holdout", holdout))
    key = loading.target_key(getattr(whole, "features", None))
    classes, labels = splitting.numbering(parts, classes, key)
    loading = replace(loading, labels=labels[0])

    def stream_of(held_out: Any, training: Any) -> Any:
        held = SeededBatches(held_out, replace(loading, labels=labels[-1]), Purpose.HELD_OUT)
        if _is_indexed(whole):
            return IndexedDataset(training, held, classes, loading, type(whole).__name__, shuffle)
        return IteratedDataset(training, held, classes, loading)

    if len(parts) > 1:
        return stream_of(_at_most(parts[1], most, loading), whole)
    share = number("`holdout`", holdout or 0, 0, 0.9, closed=True)
    if share and not _is_indexed(whole):
        log.info("An iterable data set cannot be split. For a held-out loss, give `holdout` one.")
    if not share or not _is_indexed(whole):
        return stream_of((), whole)
    count = min(round(share * len(whole)), most)
    gap = None if split == "random" else splitting.gap_between_windows(whole, loading)
    if split == "random" or (split == "auto" and shuffle and gap is None):
        return stream_of(*splitting.at_random(whole, count, seed))
    log.info(
        f"The data is taken for an ordered series, so its last {count:,} items are held out"
        + (f", and the {gap:,} that overlap those are left out" if gap else "")
        + ". `split=random` holds out random ones."
    )
    stream = stream_of(*splitting.at_the_end(whole, count, gap or 0))
    stream.split_at_random = lambda: stream_of(*splitting.at_random(whole, count, seed))
    return stream


def _located(argument: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return pkgutil.resolve_name(value)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"`{argument}`: cannot import {value} ({error}). Give module.name, where the module is "
            "installed or is a file in the working directory."
        ) from error


def _made(argument: str, value: Any) -> Any:
    found = _located(argument, value)
    if isinstance(found, type) or (callable(found) and not _is_dataset(found)):
        try:
            inspect.signature(found).bind()
        except TypeError as error:
            raise ValueError(
                f"`{argument}`: {value} cannot be made without arguments ({error}). Give it as a "
                "_target_ with them."
            ) from None
        found = found()
    if isinstance(found, DataLoader):
        raise ValueError(
            f"`{argument}` is a DataLoader. Give its data set, `collate` and `workers`."
        )
    if not _is_dataset(found) or isinstance(found, Mapping):
        raise ValueError(
            f"`{argument}` must be a data set, with __len__ and __getitem__ or with __iter__, got "
            f"a {type(found).__name__}."
        )
    return found


def _is_dataset(value: Any) -> bool:
    return _is_indexed(value) or isinstance(value, Iterable)


def _is_indexed(dataset: Any) -> bool:
    sized = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    return sized and not isinstance(dataset, IterableDataset)


def _at_most(dataset: Any, count: int, loading: Loading) -> Any:
    """That many of its items, by index. An iterable's first ones are kept in memory."""
    if _is_indexed(dataset):
        return splitting.at_random(dataset, count, loading.seed)[0]
    with Randomness(loading.seed, Purpose.HELD_OUT):
        return list(islice(dataset, count))
