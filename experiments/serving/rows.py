"""Labelled rows per CPU second: through `Service`, and in a loop of `predict` and `update`."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import nn

from experiments.serving.data import HISTORY, Stream
from mlcb_torch import Selector, TorchExpert, models
from mlcb_torch.serving import Service
from mlcb_torch.streams.table import TableStream, encode_rows

_BLOCKS, _BLOCK_ROWS = 9, 320


def rows_per_second(stream: Stream) -> Iterator[list[str]]:
    """The loop is given its tensors ready made. The service reads raw features, and journals."""
    with tempfile.TemporaryDirectory() as folder:
        table = TableStream(stream.write_history(Path(folder)), "label")
        sizes = table.info.input_shape, table.info.outputs
        networks = {
            "`table_mlp`": partial(models.table_mlp, *sizes, sample=table.info.sample),
            "`mlp`, 64 units": partial(models.mlp, *sizes, hidden=64),
        }
        for name, network in networks.items():
            for at_once in (1, 16):
                place = Path(tempfile.mkdtemp(dir=folder))
                with Service(_selector(network), table.preprocessing(), place) as service:
                    loop, ours = _race(stream, table, _selector(network), service, at_once)
                ratio = statistics.median(a / b for a, b in zip(loop, ours, strict=True))
                rates = [f"{_BLOCK_ROWS / statistics.median(each):,.0f}" for each in (ours, loop)]
                yield [name, str(at_once), *rates, f"{ratio:.1f}"]


def _selector(network: Callable[[], nn.Module]) -> Selector:
    torch.manual_seed(0)
    pool = {f"lr {rate}": (network(), rate) for rate in (3e-4, 1e-3, 3e-3, 1e-2, 2e-2, 3e-2)}
    return Selector(
        {n: TorchExpert(m, torch.optim.AdamW(m.parameters(), r)) for n, (m, r) in pool.items()}, 2
    )


def _race(
    stream: Stream, table: TableStream, selector: Selector, service: Service, at_once: int
) -> tuple[list[float], list[float]]:
    """The CPU seconds of each block, on either side."""
    loop, ours, classes = [], [], table.info.labels or ()
    for start in range(HISTORY, HISTORY + _BLOCKS * _BLOCK_ROWS, _BLOCK_ROWS):
        ids = range(start, start + _BLOCK_ROWS)
        (batch,) = encode_rows([stream.features[id] for id in ids], table.preprocessing())
        targets = torch.tensor([classes.index(stream.labels[id]) for id in ids])
        rows = list(zip(torch.as_tensor(batch.x).split(1), targets.split(1), strict=True))
        began = time.process_time()
        for x, y in rows:
            selector.update(x, y, selector.predict(x))
        loop.append(time.process_time() - began)
        began = time.process_time()
        for first in ids[::at_once]:
            some = range(first, first + at_once)
            service.predict_many((id, stream.features[id]) for id in some)
            service.label_many((id, stream.labels[id]) for id in some)
        service.flush()
        ours.append(time.process_time() - began)
    return loop, ours
