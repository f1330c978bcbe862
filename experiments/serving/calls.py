"""Calls a second and their latency over HTTP, while the server trains."""

import asyncio
import itertools
import json
import re
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from experiments.serving.data import Stream
from experiments.serving.server import Server, serving

_BLOCKS, _BLOCK_SECONDS = 5, 1.5
_LABELS_A_CALL = 16
_ids = itertools.count()

Calls = Iterator[tuple[bytes, bool]]
"""The bytes of each call, and whether it counts."""


def calls_per_second(stream: Stream) -> Iterator[list[str]]:
    with serving(stream) as server:
        for callers, one_in in itertools.product((1, 16), (10, 1)):
            empty, busy, waits = [], [], []
            for _ in range(_BLOCKS):
                empty.append(_load(server, callers, _health)[0])
                rate, seconds = _load(server, callers, partial(_traffic, stream, one_in))
                busy.append(rate)
                waits += seconds
            ratio = statistics.median(a / b for a, b in zip(busy, empty, strict=True))
            rates = [f"{statistics.median(each):,.0f}" for each in (busy, empty)]
            latencies = [f"{1000 * wait:.1f}" for wait in np.quantile(waits, [0.5, 0.99])]
            labelled = "All" if one_in == 1 else f"1 in {one_in}"
            yield [str(callers), labelled, *rates, f"{ratio:.2f}", *latencies]


def _health() -> Calls:
    return itertools.repeat((b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n", True))


def _traffic(stream: Stream, one_in: int) -> Calls:
    """Requests one at a time, and now and then a list of labels."""
    labels = []
    for count, id in enumerate(_ids):
        row = id % len(stream.labels)
        yield _post("/predict", {"id": id, "features": stream.features[row]}), True
        if count % one_in == 0:
            labels.append({"id": id, "label": stream.labels[row]})
        if len(labels) == _LABELS_A_CALL:
            yield _post("/label", labels), False
            labels = []


def _post(route: str, body: object) -> bytes:
    text = json.dumps(body)
    head = f"POST {route} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(text)}\r\n\r\n"
    return (head + text).encode()


def _load(server: Server, callers: int, calls: Callable[[], Calls]) -> tuple[float, list[float]]:
    """The rate, whose time includes learning the labels that were left queued, and each latency."""

    async def run() -> None:
        await asyncio.gather(*(_caller(server.port, calls(), end, waits) for _ in range(callers)))

    waits: list[float] = []
    end = (began := time.perf_counter()) + _BLOCK_SECONDS
    asyncio.run(run())
    server.wait_until_queued(4 * _LABELS_A_CALL)
    return len(waits) / (time.perf_counter() - began), waits


async def _caller(port: int, calls: Calls, end: float, waits: list[float]) -> None:
    """Bare sockets, as an HTTP library would cost more than the empty route and so hide it."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    for data, counts in calls:
        if (began := time.perf_counter()) > end:
            break
        writer.write(data)
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(re.findall(rb"content-length: (\d+)", head)[0]))
        if not head.startswith(b"HTTP/1.1 200"):
            raise RuntimeError(f"A call failed: {head + body!r}")
        if counts:
            waits.append(time.perf_counter() - began)
    writer.close()
