"""Calls that arrive together share one forward pass and one transaction."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

_BRIEF_SECONDS = 0.005
"""Longer work goes to a thread, so that the other routes go on answering."""
_MOST_ITEMS = 1024

_Call = tuple[list[Any], asyncio.Future[list[Any]]]


class Gatherer:
    """No call waits for company: a batch is whatever came while the last was being worked on.

    Args:
        work: Gives a result for each item of a list, or raises and changes nothing.
    """

    def __init__(self, work: Callable[[list[Any]], list[Any]]) -> None:
        self._work = work
        self._calls: list[_Call] = []
        self._task: asyncio.Task[None] | None = None
        self._seconds_an_item = math.inf

    async def call(self, items: list[Any]) -> list[Any]:
        if not 0 < len(items) <= _MOST_ITEMS:
            return await asyncio.to_thread(self._work, items)
        self._calls.append((items, result := asyncio.get_running_loop().create_future()))
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._work_through())
        return await result

    async def _work_through(self) -> None:
        while self._calls:
            calls, self._calls = self._calls, []
            await self._settle(calls)

    async def _settle(self, calls: list[_Call]) -> None:
        try:
            results = iter(await self._run([item for items, _ in calls for item in items]))
        except Exception as error:
            if len(calls) > 1:  # One caller's fault is not the others'.
                for call in calls:
                    await self._settle([call])
            elif not calls[0][1].done():
                calls[0][1].set_exception(error)
            return
        for items, result in calls:
            own = [next(results) for _ in items]
            if not result.done():
                result.set_result(own)

    async def _run(self, items: list[Any]) -> list[Any]:
        if len(items) * self._seconds_an_item < _BRIEF_SECONDS:
            return self._timed(items)
        return await asyncio.to_thread(self._timed, items)

    def _timed(self, items: list[Any]) -> list[Any]:
        start = time.thread_time()
        results = self._work(items)
        self._seconds_an_item = (time.thread_time() - start) / len(items)
        return results
