"""Image streams: torchvision's data sets, and a folder with one subfolder per class."""

import logging
import os
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from mlcb_torch._common.checks import number, whole_number
from mlcb_torch.streams import idx
from mlcb_torch.streams._images import ImageStream, Split
from mlcb_torch.streams.pictures import find_pictures, is_hidden, read_picture

__all__ = ["cifar10", "image_folder", "mnist_family"]

log = logging.getLogger("mlcb_torch")

Folder = str | os.PathLike[str]
_MNIST_FAMILY = ("MNIST", "FashionMNIST", "KMNIST")
_TRAIN_FOLDERS = ("train", "training")
_TEST_FOLDERS = ("test", "val", "valid", "validation")
# In order of preference, with affixes as in seg_train, TestSet, val2017 or "Training Images".
_SPLITS = [
    re.compile(rf"(.*[\W_])?({word})([\W_].*|\d*|(set|data|dataset|image|img|split|dir)s?)")
    for word in (
        "train(ing)?|trn",
        "test(ing|s)?",
        "val(id(ation|ate)?)?|dev|eval(uation)?|holdout",
    )
]
_READ_TOGETHER, _READERS = 256, 4


def mnist_family(
    name: str, root: Folder, download: bool = False, *, batch_size: int = 32, seed: int = 0
) -> ImageStream:
    """`root` has the four idx files, or torchvision's `name`/raw folder with them."""
    if name not in _MNIST_FAMILY:
        raise ValueError(f"`name` must be one of {', '.join(_MNIST_FAMILY)}, got {name!r}.")
    from torchvision import datasets

    dataset, top = getattr(datasets, name), _folder(root, must_exist=not download, fetchable=True)
    places = (top, top / name / "raw", top / "raw")
    if (folder := next((p for p in places if idx.has_split(p, train=True)), None)) is None:
        if not download:
            raise FileNotFoundError(_absent(f"{top} has no idx files of {name}"))
        folder = Path(dataset(top, download=True).raw_folder)
    train, test = (Split(*(t.numpy() for t in idx.load_split(folder, s))) for s in (True, False))
    names = [label.split(" - ")[0] for label in dataset.classes]  # MNIST has "0 - zero".
    if (top_label := max(train.labels.max(initial=0), test.labels.max(initial=0))) >= len(names):
        raise ValueError(
            f"{folder} has the label {top_label}, but {name} has {len(names)} classes."
        )
    return ImageStream(train, test, names, batch_size, seed)


def cifar10(
    root: Folder, download: bool = False, *, batch_size: int = 32, seed: int = 0
) -> ImageStream:
    """Its files are pickles. Torchvision opens them only if they have the published checksums."""
    from torchvision.datasets import CIFAR10

    top = _folder(root, must_exist=not download, fetchable=True)
    top = top.parent if top.name == CIFAR10.base_folder else top
    try:
        parts = [CIFAR10(top, train, download=download and train) for train in (True, False)]
    except RuntimeError as error:
        if download:
            raise
        problem = f"{top / CIFAR10.base_folder} is missing or is not the published CIFAR-10"
        raise FileNotFoundError(_absent(problem)) from error
    train, test = (
        Split(np.ascontiguousarray(p.data.transpose(0, 3, 1, 2)), np.array(p.targets, np.int64))
        for p in parts
    )
    return ImageStream(train, test, parts[0].classes, batch_size, seed)


def image_folder(
    root: Folder | None,
    size: Any = 32,
    channels: int = 3,
    holdout: float = 0.1,
    *,
    max_corrupt: float = 0.0,
    deep: bool = True,
    exact_names: bool = False,
    batch_size: int = 32,
    seed: int = 0,
) -> ImageStream:
    """Pictures in `root`/CLASS, or in `root`/train/CLASS and `root`/test/CLASS.

    Args:
        size: The side, or [height, width], that pictures are scaled to.
        channels: 3 for colour, 1 for grey.
        holdout: The share of each class that is never trained on, if there is no test folder.
        max_corrupt: The share of the pictures that may be unreadable, and are then skipped.
        deep: Whether files of more than 8 bits keep them.
        exact_names: Only folders named train, test, val, valid or validation are splits.
    """
    top = _folder(root, must_exist=True, fetchable=False)
    sides = size if isinstance(size, list | tuple) and len(size) == 2 else (size, size)
    if whole_number("`channels`", channels) not in (1, 3):
        raise ValueError(f"`channels` must be 1 or 3, got {channels}.")
    shape = (channels, *(whole_number("`size`", side) for side in sides))
    share = number("`holdout`", holdout, 0, 0.9, closed=True)
    corrupt = number("`max_corrupt`", max_corrupt, 0, 0.9, closed=True)
    train_folder, test_folder = _split_folders(top, exact_names)
    train = _by_class(train_folder)
    if len(train) < 2:
        raise ValueError(
            f"{train_folder} needs a subfolder of pictures for each of at least two classes, but "
            f"has {len(train)}."
        )
    test = _hold_out(train, share, seed) if test_folder is None else _by_class(test_folder)
    names = sorted(train | test, key=Path)
    if unknown := sorted(test.keys() - train.keys()):
        problem = f"{test_folder} has classes that {train_folder} lacks: {unknown}."
        if len(unknown) == len(test) or len({name.lower() for name in names}) < len(names):
            raise ValueError(f"{problem} Give their folders the same names.")
        log.warning(f"{problem} No model can learn them.")
    listed = [
        [(path, names.index(name)) for name in part for path in part[name]]
        for part in (train, test)
    ]
    pixels, read = _decode([path for part in listed for path, _ in part], shape, corrupt, deep)
    labels = np.array([label for part in listed for _, label in part], dtype=np.int64)[read]
    cut = read[: len(listed[0])].sum()
    splits = Split(pixels[:cut], labels[:cut]), Split(pixels[cut:], labels[cut:])
    log.info(
        f"{top}: {len(names)} classes, {len(splits[0].labels):,} pictures to train on and "
        f"{len(splits[1].labels):,} held out."
    )
    return ImageStream(*splits, names, batch_size, seed)


def _folder(root: Folder | None, must_exist: bool, fetchable: bool) -> Path:
    if root is None:
        raise ValueError("This stream needs `root=FOLDER`.")
    folder = Path(str(root)).expanduser()
    if must_exist and not folder.is_dir():
        problem = f"There is no folder {folder}"
        raise FileNotFoundError(_absent(problem) if fetchable else f"{problem}. Check `root`.")
    return folder


def _absent(problem: str) -> str:
    return f"{problem}. Point `root` at the data, or add `download=true` to fetch it."


def _subfolders(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if path.is_dir() and not is_hidden(path)]


def _split_folders(top: Path, exact_names: bool) -> tuple[Path, Path | None]:
    """The folder of the classes to train on, and that of the held-out ones if there is one."""
    folders, patterns = _subfolders(top), ("train", *_TEST_FOLDERS) if exact_names else _SPLITS
    trains, *others = ([f for f in folders if re.fullmatch(p, f.name.lower())] for p in patterns)
    tests = [folder for found in others for folder in found if folder not in trains]
    # "train" beside "car" and "bus" is a class, and has no subfolders.
    train = min(filter(_subfolders, trains), key=lambda folder: len(folder.name), default=None)
    if train is None or not (tests or len(folders) == 1 or train.name.lower() in _TRAIN_FOLDERS):
        if trains and tests:
            log.warning(f"{trains[0]} has no subfolders, so it is taken for a class, not a split.")
        return top, None
    test = next(filter(_subfolders, tests), None)
    if unused := [folder.name for folder in folders if folder not in (train, test)]:
        log.warning("These folders of %s are left out: %s", top, unused)
    return _unwrapped(train), test and _unwrapped(test)


def _unwrapped(folder: Path) -> Path:
    """An archive is often unpacked into a folder of its own name."""
    return folder / folder.name if _subfolders(folder) == [folder / folder.name] else folder


def _by_class(folder: Path) -> dict[str, list[Path]]:
    classes = {path.name: find_pictures(path) for path in _subfolders(folder)}
    if empty := [name for name, pictures in classes.items() if not pictures]:
        log.warning("These subfolders of %s have no pictures and are left out: %s", folder, empty)
    return {name: pictures for name, pictures in classes.items() if pictures}


def _hold_out(train: dict[str, list[Path]], share: float, seed: int) -> dict[str, list[Path]]:
    """Moves that share of each class out of `train`, always leaving it a picture."""
    rng, test = np.random.default_rng(whole_number("seed", seed, 0)), {}
    for name, paths in train.items():
        shuffled = [paths[index] for index in rng.permutation(len(paths))]
        count = min(max(round(share * len(paths)), share > 0), len(paths) - 1)
        test[name], train[name] = shuffled[:count], shuffled[count:]
    return test


def _decode(
    paths: list[Path],
    shape: tuple[int, ...],
    max_corrupt: float,
    deep: bool,
    dtype: type = np.uint8,
) -> tuple[np.ndarray, np.ndarray]:
    """The pictures, and which paths gave one.

    All are read up front, so that a bad one is found at once, and kept on disk to spare memory.
    """
    read, problems = np.ones(len(paths), dtype=bool), []
    bar = tqdm(desc="Reading pictures", total=len(paths), delay=2, leave=False, disable=None)
    with tempfile.TemporaryFile() as file, ThreadPoolExecutor(_READERS) as readers, bar:
        for start in range(0, len(paths), _READ_TOGETHER):
            some = paths[start : start + _READ_TOGETHER]
            for place, job in enumerate(
                [readers.submit(read_picture, p, shape, deep) for p in some]
            ):
                try:
                    pixels = job.result().numpy()
                except ValueError as error:
                    read[start + place] = False
                    problems.append(str(error))
                    continue
                if not np.can_cast(pixels.dtype, dtype):
                    return _decode(paths, shape, max_corrupt, deep, np.float32)
                file.write(pixels.astype(dtype).tobytes())
            if len(problems) > max_corrupt * len(paths):
                raise ValueError(
                    f"{problems[0]} At least {len(problems):,} of {len(paths):,} pictures are "
                    f"unreadable, but `max_corrupt` allows a share of {max_corrupt:g}. Remove "
                    "them, or raise it to skip them."
                )
            bar.update(len(some))
        if problems:
            log.warning(f"Skipped {len(problems):,} of {len(paths):,} pictures. {problems[0]}")
        file.flush()
        return np.memmap(file, dtype, "r", shape=(int(read.sum()), *shape)), read
