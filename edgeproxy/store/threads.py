"""Threads that make blocking calls for the loop.

An executor takes two futures, a lock and a wake-up of the loop for each call, which costs more than
reading a small file. Here the results that have gathered are handed over together.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

Job = tuple[Callable[[], Any], asyncio.Future[Any]]


class ThreadPool:
    """Threads whose calls begin in the order asked for."""

    def __init__(self, count: int, name: str) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._results: deque[tuple[asyncio.Future[Any], Any, Exception | None]] = deque()
        self._loop_is_told = False
        self._threads = [
            threading.Thread(target=self._work, name=name, daemon=True) for _ in range(count)
        ]
        for thread in self._threads:
            thread.start()

    def call(self, blocking: Callable[[], T]) -> asyncio.Future[T]:
        if not self._threads:
            raise RuntimeError("the store is closed")
        future: asyncio.Future[T] = self._loop.create_future()
        self._jobs.put((blocking, future))
        return future

    async def close(self) -> None:
        """Ends the threads, once all that was asked for is done."""
        threads, self._threads = self._threads, []
        for _ in threads:
            self._jobs.put(None)
        for thread in threads:
            await asyncio.to_thread(thread.join)

    def _work(self) -> None:
        while self._run(self._jobs.get()):
            if not self._loop_is_told:
                self._loop_is_told = True
                self._loop.call_soon_threadsafe(self._hand_over)

    def _run(self, job: Job | None) -> bool:
        if job is not None:
            blocking, future = job
            try:
                self._results.append((future, blocking(), None))
            except Exception as error:
                self._results.append((future, None, error))
        return job is not None

    def _hand_over(self) -> None:
        self._loop_is_told = False
        while self._results:
            future, result, error = self._results.popleft()
            if future.cancelled():
                continue
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)
