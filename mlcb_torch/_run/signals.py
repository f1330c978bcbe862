"""Signals as requests that are met between two rounds, never in the middle of one."""

import signal
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

_STOPS = (signal.SIGINT, signal.SIGTERM)
_TIME_LIMITS = tuple(getattr(signal, n) for n in ("SIGUSR1", "SIGUSR2") if hasattr(signal, n))
"""What a queue such as Slurm is asked to send shortly before a job's time is up."""
# A launcher passes on the Ctrl-C that the terminal has already sent to the whole group.
_ECHO_SECONDS = 1.0

_Data = TypeVar("_Data")


class _WaitAbandoned(BaseException):
    pass


class StopRequest:
    """A second Ctrl-C or SIGTERM ends the process at once, leaving the last checkpoint as it is.

    A time-limit signal that already has a handler, as under submitit, is postponed until the run
    has saved, and then goes to that handler. The run stops if the handler raises or exits, and that
    exception is raised again on leaving the context.

    Args:
        only_ctrl_c: For use in somebody's program, whose other signals and handlers stay its own.
            A second Ctrl-C then raises `KeyboardInterrupt`.
    """

    def __init__(self, only_ctrl_c: bool = False) -> None:
        self._only_ctrl_c = only_ctrl_c
        self.signal: int | None = None
        self.postponed: list[int] = []
        self._waiting = False
        self._asked_at = 0.0
        self._before: dict[int, Any] = {}
        self._handlers_exit: BaseException | None = None

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            heeded = [*_STOPS, *(n for n in _TIME_LIMITS if signal.getsignal(n) != signal.SIG_IGN)]
            if self._only_ctrl_c:
                is_free = signal.getsignal(signal.SIGINT) is signal.default_int_handler
                heeded = [signal.SIGINT] if is_free else []
            for number in heeded:
                self._before[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *failure: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        self.pass_on_postponed()
        if self._handlers_exit is not None:
            raise self._handlers_exit

    def unless_stopped(self, wait: Callable[[], _Data]) -> _Data | None:
        """For data that may never come: a request to stop ends the wait, and gives None."""
        try:
            self._waiting = True
            return wait() if self.signal is None else None
        except _WaitAbandoned:
            return None
        finally:
            self._waiting = False

    def pass_on_postponed(self) -> None:
        while self.postponed and self._handlers_exit is None:
            number = self.postponed.pop(0)
            try:
                self._before[number](number, None)
            except BaseException as error:
                self.signal, self._handlers_exit = self.signal or number, error

    def _handle(self, number: int, frame: object) -> None:
        if number in _TIME_LIMITS and callable(self._before[number]):
            self.postponed.append(number)
            if not self._waiting:
                return
        if self.signal is None:
            self.signal, self._asked_at = number, time.monotonic()
            if self._waiting:
                raise _WaitAbandoned
        elif self._insists(number) and time.monotonic() - self._asked_at > _ECHO_SECONDS:
            raise KeyboardInterrupt if self._only_ctrl_c else SystemExit(128 + number)

    def _insists(self, number: int) -> bool:
        """A queue's SIGTERM after its warning still leaves some time to save."""
        return number == signal.SIGINT or (number in _STOPS and self.signal in _STOPS)
