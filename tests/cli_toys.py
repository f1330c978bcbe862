"""Small data, streams and calls for the tests of the `mlcb` command."""

import dataclasses
import gzip
import json
import logging
import os
import struct
import time
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import yaml

from mlcb_torch.cli.main import main
from mlcb_torch.streams._images import ImageStream, Split
from mlcb_torch.tracking import TensorBoardLogger

FIXTURES = Path(__file__).parent / "fixtures"


def mlcb(*arguments):
    """The command in this process, without the picture, which takes longer than a small run."""
    root = logging.getLogger()
    with (
        mock.patch.object(TensorBoardLogger, "save_picture"),
        mock.patch.object(root, "handlers", []),
        mock.patch.object(root, "level", root.level),
    ):
        main([*map(str, arguments), "progress=false"])


def failure(capsys, *arguments):
    """What the command says as it fails."""
    capsys.readouterr()
    try:
        mlcb(*arguments)
    except SystemExit as stop:
        status, said = stop.code, capsys.readouterr().err
    else:
        raise AssertionError("The command succeeded.")
    assert status == 1
    assert "Traceback" not in said
    return said[said.index("mlcb: error:") :]


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((Path(folder) / "summary.json").read_text(), parse_constant=refuse)


def write_config(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(content, sort_keys=False))


def bars(count, seed=0):
    """6×6 pictures in which the label's row is bright. The last two pixels number the picture."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(3, size=count)
    pixels = rng.integers(0, 200, size=(count, 1, 6, 6), dtype=np.uint8)
    pixels[np.arange(count), 0, labels] += 55
    pixels[:, 0, -1, -2:] = np.stack([np.full(count, seed), np.arange(count)], axis=1)
    return Split(pixels, labels)


def write_idx(folder, zipped=False, seed=0):
    folder.mkdir(parents=True, exist_ok=True)
    for prefix, split in (("train", bars(50, seed)), ("t10k", bars(20, seed + 1))):
        for name, array in (("images-idx3", split.pixels[:, 0]), ("labels-idx1", split.labels)):
            header = struct.pack(f">2xBB{array.ndim}I", 8, array.ndim, *array.shape)
            data = header + array.astype(np.uint8).tobytes()
            path = folder / f"{prefix}-{name}-ubyte{'.gz' * zipped}"
            path.write_bytes(gzip.compress(data) if zipped else data)


class Bars(ImageStream):
    """Seven batches of 8 to a pass. The process gets `signal` as it takes the batch `at`."""

    def __init__(self, data=0, signal=None, at=None, *, batch_size, seed):
        super().__init__(bars(50, data), bars(20, data + 1), "abc", batch_size, seed)
        self._signal, self._at = signal, at

    def next_batch(self, passes):
        if self.state_dict()["batches"] + 1 == self._at:
            if self._signal is None:
                raise ValueError("This batch is unreadable.")
            os.kill(os.getpid(), self._signal)
        return super().next_batch(passes)


class Stalling(Bars):
    """Like a pipe: its length is unknown, and the batch `at` is half read and never comes."""

    def __init__(self, data, signal, at, *, batch_size, seed):
        super().__init__(data, batch_size=batch_size, seed=seed)
        self.info = dataclasses.replace(self.info, batches_per_pass=None)
        self._stall = signal, at

    def next_batch(self, passes):
        batch, (signal, at) = super().next_batch(passes), self._stall
        if self.state_dict()["batches"] == at:
            os.kill(os.getpid(), signal)
            time.sleep(10)
        return batch


class Unsavable(Bars):
    def state_dict(self):
        return super().state_dict() | {"where": Path()}


class Jittered(Bars):
    """Augments as users do, from the global generators."""

    def next_batch(self, passes):
        if (batch := super().next_batch(passes)) is None:
            return None
        return batch._replace(x=batch.x + 0.1 * torch.randn_like(batch.x) * np.random.rand())


class FatalToRankOne(Jittered):
    """Only rank 1 gets the signal, and only before torchrun's first restart."""

    def __init__(self, data, signal, at, *, batch_size, seed):
        chosen = os.getenv("RANK") == "1" and os.getenv("TORCHELASTIC_RESTART_COUNT") == "0"
        super().__init__(data, signal, at if chosen else None, batch_size=batch_size, seed=seed)
