"""Ctrl-C and SIGTERM as a request to stop at the end of the round."""

import signal
import threading
import time
from typing import Any

# A launcher passes on the Ctrl-C that the terminal has already sent to the whole group.
_ECHO_SECONDS = 1.0


class WaitAbandoned(BaseException):
    """Raised inside a wait for data that may never come."""


class StopRequest:
    """A second signal ends the process at once, leaving the last checkpoint as it is."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self.waiting = False
        """Set while a signal should raise `WaitAbandoned`."""
        self._asked_at = 0.0
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._before[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *failure: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, frame: object) -> None:
        if self.signal is None:
            self.signal, self._asked_at = number, time.monotonic()
            if self.waiting:
                raise WaitAbandoned
        elif time.monotonic() - self._asked_at > _ECHO_SECONDS:
            raise SystemExit(128 + number)
