"""Files that are written whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


@contextmanager
def replacing(path: Path, *, text: bool = False, shared: bool = False) -> Iterator[IO[Any]]:
    """A file that takes `path`'s place once all of it is on the disk.

    Nest two of these to leave both old files alone if either write fails.

    Args:
        text: Open it for UTF-8 text, with line ends left as they are, rather than for bytes.
        shared: Other processes may be writing `path` too, so the draft gets a name of its own.
            Otherwise its name is fixed, and a draft left by a killed process is written over.
    """
    draft = path.with_name(f".{path.name}{f'.{os.getpid()}' if shared else ''}.partial")
    try:
        with draft.open("w", encoding="utf-8", newline="") if text else draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
