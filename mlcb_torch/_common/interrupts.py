"""Tells an exception that a signal caused from one that the running code caused."""

import functools
import signal
import traceback
from typing import Any


def reraise_interrupt(error: BaseException) -> None:
    """Raise `error` again if it came out of a signal handler, as a job's time limit may.

    A handler runs inside whatever code was running, so its error looks like that code's own. Call
    this first wherever an error is caught in order to be blamed on somebody or to be retried.
    """
    handlers = {_code_of(signal.getsignal(number)) for number in signal.valid_signals()}
    link: BaseException | None = error
    seen = set()
    while link is not None and id(link) not in seen:
        seen.add(id(link))
        if any(frame.f_code in handlers for frame, _ in traceback.walk_tb(link.__traceback__)):
            raise error
        link = link.__cause__


def _code_of(handler: Any) -> Any:
    while isinstance(handler, functools.partial):
        handler = handler.func
    if callable(handler) and not hasattr(handler, "__code__"):
        handler = type(handler).__call__
    return getattr(handler, "__code__", None)
