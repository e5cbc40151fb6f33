"""Work that lasts as long as the cell."""

import asyncio
import logging
from collections.abc import Coroutine
from contextlib import AsyncExitStack

log = logging.getLogger(__name__)


def run_until(stops: AsyncExitStack, what: str, work: Coroutine[None, None, None]) -> None:
    task = asyncio.create_task(work)

    def log_failure(_: object) -> None:
        if not task.cancelled():
            log.error("%s has stopped; the cell serves on", what, exc_info=task.exception())

    async def stop() -> None:
        # A library may swallow a cancellation that meets the end of its own wait.
        while task.cancel():
            await asyncio.wait([task], timeout=0.1)

    task.add_done_callback(log_failure)
    stops.push_async_callback(stop)
