"""A link between two cells that a test can watch, freeze, break or garble."""

import asyncio
from contextlib import AsyncExitStack, suppress
from itertools import permutations

from tests.support.cells import until
from tests.support.ports import free_ports


class Link:
    def __init__(self, port, records=True):
        self._port, self._records = port, records
        self._tasks = set()
        self.seen = bytearray()
        self.flowing = asyncio.Event()
        self.flowing.set()
        self.alter = lambda data: data
        """Applied to what comes back. Returning None breaks the connection."""
        self.alter_request = lambda data: data

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._connect, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.break_all()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def break_all(self):
        for task in self._tasks:
            task.cancel()

    async def _connect(self, reader, writer):
        self._tasks.add(task := asyncio.current_task())
        task.add_done_callback(self._tasks.discard)
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)
            await asyncio.gather(
                self._carry(reader, far_writer, lambda data: self.alter_request(data)),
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


class Mesh(AsyncExitStack):
    """A link each way between any two cells, which are known by their places."""

    async def lay(self, ports, records=True):
        self.links = {
            (a, b): await self.enter_async_context(Link(ports[b], records))
            for a, b in permutations(range(len(ports)), 2)
        }

    async def group(self, cells, size, **settings):
        await self.lay(ports := free_ports(size))

        def each(a):
            peers = [self.links[a, b].address for b in range(size) if b != a]
            return {"cluster": f"127.0.0.1:{ports[a]}", "peer": peers}

        self.cells = await cells.group(size, each, **{"sibling_timeout": "500ms"} | settings)
        return self.cells

    def cut_off(self, *side):
        """With no side, all links work."""
        for (a, b), link in self.links.items():
            if (a in side) == (b in side):
                link.flowing.set()
            else:
                link.flowing.clear()

    async def heal(self):
        self.cut_off()
        await until(lambda: all(len(cell.group.live) == len(self.cells) - 1 for cell in self.cells))
        await until(lambda: not any(cell.group.trust.is_cut_off for cell in self.cells))
