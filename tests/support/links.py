"""A link between two cells that a test can watch, freeze, break or garble."""

import asyncio
from contextlib import suppress


class Link:
    def __init__(self, port, records=True):
        self._port, self._records = port, records
        self._tasks = set()
        self.seen = bytearray()
        self.flowing = asyncio.Event()
        self.flowing.set()
        self.alter = lambda data: data
        """Applied to what comes back. Returning None breaks the connection."""

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._connect, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in list(self._tasks):
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _connect(self, reader, writer):
        self._tasks.add(task := asyncio.current_task())
        task.add_done_callback(self._tasks.discard)
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
            await asyncio.gather(
                self._carry(reader, far_writer, lambda data: data),
                self._carry(far_reader, writer, lambda data: self.alter(data)),
            )
        writer.close()

    async def _carry(self, reader, writer, alter):
        try:
            with suppress(OSError, RuntimeError):
                while (data := await reader.read(1 << 16)) and (data := alter(data)):
                    await self.flowing.wait()
                    self.seen += data if self._records else b""
                    writer.write(data)
                    await writer.drain()
        finally:
            writer.close()
