"""Tells an exception that a signal caused from one that the running code caused."""

import functools
import inspect
import itertools
import signal
import traceback
from types import FrameType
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
        frames = [frame for frame, _ in traceback.walk_tb(link.__traceback__)]
        for caller, frame in itertools.pairwise(frames):
            if frame.f_code in handlers or _was_handed(frame, caller):
                raise error
        link = link.__cause__


def _was_handed(frame: FrameType, caller: FrameType) -> bool:
    """A handler that has uninstalled itself still has the interrupted frame as an argument."""
    names, rest, _, values = inspect.getargvalues(frame)
    others = values.get(rest) if rest else None
    given = [*map(values.get, names), *(others if type(others) is tuple else ())]
    return any(value is caller for value in given)


def _code_of(handler: Any) -> Any:
    while isinstance(handler, functools.partial):
        handler = handler.func
    if callable(handler) and not hasattr(handler, "__code__"):
        handler = type(handler).__call__
    return getattr(handler, "__code__", None)
