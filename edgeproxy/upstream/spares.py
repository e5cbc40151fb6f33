"""Keeps connections ready for a while, so that a request need not wait for handshakes."""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine

from edgeproxy.upstream.connection import Connection

SPARES = 2
"""A player asks for sound and pictures at once."""
KEPT_UP_SECONDS, CHECK_SECONDS = 120, 2


class Spares:
    def __init__(
        self,
        connect: Callable[[], Coroutine[None, None, Connection]],
        count_idle: Callable[[float], int],
        keep: Callable[[Connection], None],
    ) -> None:
        """`count_idle` says how many connections will still be usable in so many seconds."""
        self._connect, self._count_idle, self._keep = connect, count_idle, keep
        self._opening: deque[asyncio.Task[Connection]] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._until = 0.0

    @property
    def are_kept(self) -> bool:
        return self._timer is not None

    def keep_up(self) -> None:
        self._until = asyncio.get_running_loop().time() + KEPT_UP_SECONDS
        if self._timer is None:
            self._check()

    def stop(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        while self._opening:
            (opening := self._opening.pop()).cancel()
            opening.add_done_callback(self._hand_in)

    def top_up(self) -> None:
        for _ in range(SPARES - len(self._opening) - self._count_idle(2 * CHECK_SECONDS)):
            self._opening.append(opening := asyncio.create_task(self._connect()))
            opening.add_done_callback(self._opened)

    async def take_first_ready(self) -> Connection:
        """The connection that was begun first, or else a new one."""
        if not self._opening:
            return await self._connect()
        opening = self._opening.popleft()
        self.top_up()
        try:
            return await opening
        except asyncio.CancelledError:
            opening.add_done_callback(self._hand_in)
            raise

    def _check(self) -> None:
        loop, self._timer = asyncio.get_running_loop(), None
        if loop.time() < self._until:
            self._timer = loop.call_later(CHECK_SECONDS, self._check)
            self.top_up()

    def _opened(self, opening: asyncio.Task[Connection]) -> None:
        # Whoever takes it off the list owns it, and a request may have done so since it ended.
        if opening in self._opening:
            self._opening.remove(opening)
            self._hand_in(opening)

    def _hand_in(self, opening: asyncio.Task[Connection]) -> None:
        if opening.cancelled():
            return
        if opening.exception():
            self.stop()  # Until a request has been answered again.
        else:
            self._keep(opening.result())
