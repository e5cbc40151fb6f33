"""Accepts connections on one port.

The loop's own server hangs up on all who wait whenever the process has no descriptor left. Here
they stay in the kernel's queue until it has.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from edgeproxy.errors import describe_os_error
from edgeproxy.observe.logs import Warnings

RETRY_SECONDS = 0.1
ACCEPTS_A_TURN = 128
QUIET_SECONDS = 300


class Port:
    def __init__(self, listening: socket.socket, protocol: Callable[[], asyncio.Protocol]) -> None:
        self._listening = listening
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._arriving: set[asyncio.Task[None]] = set()
        self._retry: asyncio.TimerHandle | None = None
        self._warnings = Warnings(__name__, QUIET_SECONDS)
        listening.setblocking(False)
        self._listen()

    async def close(self) -> None:
        """Stops accepting, and returns when those that were accepted have been connected."""
        if self._retry is not None:
            self._retry.cancel()
        self._loop.remove_reader(self._listening.fileno())
        self._listening.close()
        if self._arriving:
            await asyncio.wait(self._arriving)

    def _listen(self) -> None:
        self._loop.add_reader(self._listening.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(ACCEPTS_A_TURN):
            try:
                accepted, _ = self._listening.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                self._warnings.warn("new connections must wait: %s", describe_os_error(error))
                self._loop.remove_reader(self._listening.fileno())
                self._retry = self._loop.call_later(RETRY_SECONDS, self._listen)
                return
            task = self._loop.create_task(self._connect(accepted))
            self._arriving.add(task)
            task.add_done_callback(self._arriving.discard)

    async def _connect(self, accepted: socket.socket) -> None:
        with suppress(OSError):  # The caller has gone already.
            await self._loop.connect_accepted_socket(self._protocol, accepted)
