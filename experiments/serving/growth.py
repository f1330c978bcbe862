"""Memory and disk as requests go on."""

import uuid
from collections.abc import Iterator

import psutil

from experiments.serving.data import Stream
from experiments.serving.server import serving

_AT_ONCE = 500


def growth(stream: Stream, requests: int, labelled_one_in: int = 2) -> Iterator[list[str]]:
    """After a tenth of the requests, and after all. Random ids are hardest on an index."""
    first = None
    with serving(stream) as server:
        for done in range(_AT_ONCE, requests + 1, _AT_ONCE):
            rows = {str(uuid.uuid4()): n % len(stream.labels) for n in range(done - _AT_ONCE, done)}
            asked = [{"id": id, "features": stream.features[n]} for id, n in rows.items()]
            labels = [{"id": id, "label": stream.labels[n]} for id, n in rows.items()]
            server.call("/predict", asked)
            server.call("/label", labels[::labelled_one_in])
            server.wait_until_queued(_AT_ONCE)
            if done in (requests // 10, requests):
                files = [path for path in server.folder.rglob("[!.]*") if path.is_file()]
                disk = sum(path.stat().st_size for path in files)
                sizes = psutil.Process(server.pid).memory_info().rss, disk
                first = first or sizes
                cells = [f"{a / 1e6:.1f} ({a / b:.2f})" for a, b in zip(sizes, first, strict=True)]
                yield [f"{done:,}", f"{server.call('/status')['learned']:,}", *cells]
