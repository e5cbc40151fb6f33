"""As `asyncio.Event`, whose queue of 600 bytes is too much to make three times for each miss."""

import asyncio

from msgspec import Struct


class Flag(Struct, eq=False):
    is_set: bool = False
    _waiters: list[asyncio.Future[None]] = []

    def set(self) -> None:
        self.is_set = True
        if self._waiters:
            for waiter in self._waiters:
                if not waiter.done():
                    waiter.set_result(None)
            self._waiters.clear()

    def clear(self) -> None:
        self.is_set = False

    async def wait(self) -> None:
        if not self.is_set:
            waiter: asyncio.Future[None] = asyncio.Future()
            self._waiters.append(waiter)
            try:
                await waiter
            except asyncio.CancelledError:
                if waiter in self._waiters:
                    self._waiters.remove(waiter)
                raise
