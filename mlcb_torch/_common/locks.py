"""A lock for objects that can be copied."""

import threading
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    _RLock = threading.RLock
else:
    _RLock = type(threading.RLock())


class Lock(_RLock):  # type: ignore[misc, unused-ignore]
    """Re-entrant. Its copy is a new lock that nobody holds."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Lock, ()
