"""Who waits for a fetch, and how urgently.

A fetch's priority is worked out from its waiters whenever it is asked for. Nothing has to be
released, so no way of ending a request can leave it wrong, and a miss pays for no bookkeeping.
"""

import asyncio
from enum import IntEnum
from typing import Protocol

from msgspec import Struct


class Priority(IntEnum):
    """The class of a fetch. Lower is more urgent."""

    VIEWER = 0
    """A viewer waits for it."""
    READ_AHEAD = 1
    """A viewer will soon."""
    BACKGROUND = 2
    """Nobody waits: it serves a plan, a prefetch or a revalidation in the background."""


class Waiter(Protocol):
    @property
    def priority(self) -> Priority: ...

    @property
    def awaited_end(self) -> int | None:
        """Where in the object it stops reading, if it is known to."""


class WaitingList(Struct, eq=False):
    """An event that knows its waiters. It is also far smaller than an `asyncio.Event`."""

    is_set: bool = False
    waiters: dict[asyncio.Future[None], Waiter] = {}

    def set(self) -> None:
        self.is_set = True
        for woken in self.waiters:
            if not woken.done():
                woken.set_result(None)

    async def wait(self, waiter: Waiter) -> None:
        if not self.is_set:
            woken: asyncio.Future[None] = asyncio.Future()
            self.waiters[woken] = waiter
            try:
                await woken
            finally:
                del self.waiters[woken]
