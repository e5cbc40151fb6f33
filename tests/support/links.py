"""A link that is as bad as it is told to be, for tests, the chaos run and benchmarks."""

import asyncio
import socket
import threading
from contextlib import AsyncExitStack, contextmanager, suppress
from itertools import permutations
from math import inf
from time import monotonic

from tests.support.cells import until
from tests.support.ports import free_ports
from tests.support.streams import Stream

SMALLEST_PIECE, LARGEST_PIECE = 1460, 1 << 16
PIECE_SECONDS = 0.01
"""A connection has the link for this long at a time. Timers that fire late may make up as much."""
LARGEST_WINDOW = 4 << 20


class Direction:
    """One way along a link. All connections take turns on it."""

    def __init__(self):
        self.carried = 0
        self._free_at = -inf

    async def carry(self, size, rate):
        if rate:
            now = monotonic()
            self._free_at = max(self._free_at, now - PIECE_SECONDS) + size / rate
            await asyncio.sleep(self._free_at - now)
        self.carried += size


class Link:
    """Leads to a port on loopback. Its attributes may be changed at any time.

    `rate` is in bytes a second, each way, for all connections together. A new connection costs a
    `round_trip`. TLS passes through like any bytes; or, given a server's context as `tls`, the link
    speaks it for a plain server, at the cost of a second round trip.
    """

    def __init__(self, port, *, rate=None, round_trip=0, tls=None, records=False):
        self.rate, self.round_trip = rate, round_trip
        self.up, self.down = Direction(), Direction()
        self.flowing = asyncio.Event()
        """While it is clear, the link stalls."""
        self.flowing.set()
        self.close_notify = True
        """Whether the link's own TLS ends properly when the server closes."""
        self.alter = lambda data: data
        """Applied to what comes back. Returning None breaks the connection."""
        self.alter_request = lambda data: data
        self.seen = bytearray()
        self._server_port, self._tls, self._records = port, tls, records
        self._connections = {}

    async def __aenter__(self):
        self._listening = socket.create_server(("127.0.0.1", *free_ports(1)), backlog=1024)
        self._listening.setblocking(False)
        self.port = self._listening.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"{'https' if self._tls else 'http'}://{self.address}"
        self._accepting = asyncio.create_task(self._accept())
        return self

    async def __aexit__(self, *_):
        self._accepting.cancel()
        self.break_all()
        await asyncio.gather(self._accepting, *self._connections, return_exceptions=True)
        self._listening.close()

    async def stall(self, seconds):
        self.flowing.clear()
        try:
            await asyncio.sleep(seconds)
        finally:
            self.flowing.set()

    def break_all(self, *, reset=False):
        """Without `reset`, TCP ends in order, as when a process dies."""
        for task in self._connections:
            self._connections[task] = reset
            task.cancel()

    async def _accept(self):
        while True:
            accepted, _ = await asyncio.get_running_loop().sock_accept(self._listening)
            # All that wait, as on a busy loop one a turn would keep the last waiting for seconds.
            with suppress(BlockingIOError):
                while True:
                    task = asyncio.create_task(self._connect(Stream(accepted)))
                    self._connections[task] = False
                    task.add_done_callback(self._connections.pop)
                    accepted, _ = self._listening.accept()

    async def _connect(self, client):
        ends, resets = [client], False
        try:
            await asyncio.sleep(self.round_trip * (2 if self._tls else 1))
            if self._tls:
                await client.start_tls(self._tls, server_side=True)
            address = "127.0.0.1", self._server_port
            ends.append(server := await Stream.connect(address, receive_buffer=2 * LARGEST_PIECE))
            async with asyncio.TaskGroup() as tasks:
                for source, sink, way in ((client, server, self.up), (server, client, self.down)):
                    in_flight = asyncio.Queue(self._window() // self._piece())
                    tasks.create_task(self._take(source, way, in_flight))
                    tasks.create_task(self._deliver(sink, in_flight))
        except* OSError:
            resets = True
        except* EOFError:
            pass
        finally:
            for end in ends:
                end.reset() if resets or self._connections[asyncio.current_task()] else end.close()

    async def _take(self, source, way, in_flight):
        """The end, or what broke the connection, travels behind the bytes."""
        while True:
            try:
                data = await source.read(self._piece())
            except OSError as error:
                data = error
            if data and isinstance(data, bytes):
                await way.carry(len(data), self.rate)
                data = (self.alter if way is self.down else self.alter_request)(data) or EOFError()
            await in_flight.put((monotonic() + self.round_trip / 2, data))
            if not (data and isinstance(data, bytes)):
                return

    async def _deliver(self, sink, in_flight):
        while True:
            arrives_at, data = await in_flight.get()
            if (wait := arrives_at - monotonic()) > 0:
                await asyncio.sleep(wait)
            await self.flowing.wait()
            if isinstance(data, Exception):
                raise data
            if not data:
                with suppress(OSError):
                    await sink.end(close_notify=self.close_notify)
                return
            if self._records:
                self.seen += data
            await sink.send(data)

    def _piece(self):
        return int(min(max((self.rate or inf) * PIECE_SECONDS, SMALLEST_PIECE), LARGEST_PIECE))

    def _window(self):
        under_way = (self.rate or inf) * self.round_trip if self.round_trip else 0
        return int(min(under_way + 2 * LARGEST_PIECE, LARGEST_WINDOW))


@contextmanager
def link_in_thread(port, **options):
    """For a caller that has no event loop."""
    loop, link = asyncio.new_event_loop(), Link(port, **options)
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield asyncio.run_coroutine_threadsafe(link.__aenter__(), loop).result()
    finally:
        asyncio.run_coroutine_threadsafe(link.__aexit__(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


class Mesh(AsyncExitStack):
    """A link each way between any two cells, which are known by their places."""

    async def lay(self, ports, records=True):
        self.links = {
            (a, b): await self.enter_async_context(Link(ports[b], records=records))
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
        await until(lambda: not any(cell.group.lease.is_cut_off for cell in self.cells))
