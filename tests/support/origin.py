"""An origin that says exactly what a test tells it to, and remembers what it was asked."""

import asyncio
import random
import re
from contextlib import suppress
from dataclasses import dataclass
from email.utils import formatdate

from tests.support.ports import free_ports
from tests.support.wire import Headers, read_body, read_headers, reset

MIB = 1 << 20
FRESH = {"Cache-Control": "max-age=600"}
FRAMINGS = {"length": {}, "chunks": {"chunked": True}, "close": {"unframed": True}}
"""Options of a File."""


def content(size, seed=0):
    return random.Random(seed).randbytes(size)


@dataclass
class Request:
    method: str
    target: str
    headers: Headers
    body: bytes
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    origin: "ScriptedOrigin"

    def start(self, status=200, headers=(), length=None, unframed=False):
        """Send the head. With no length, the body is chunked. An unframed one ends by closing."""
        pairs = list(headers.items() if isinstance(headers, dict) else headers)
        if not any(name == "Date" for name, _ in pairs):
            pairs.append(("Date", formatdate(self.origin.clock(), usegmt=True)))
        self.chunked = length is None and not unframed
        self.closes = unframed or ("Connection", "close") in pairs
        if status not in (204, 304) and not unframed:
            pairs.append(
                ("Transfer-Encoding", "chunked") if self.chunked else ("Content-Length", length)
            )
        lines = "".join(f"{name}: {value}\r\n" for name, value in pairs)
        self.writer.write(f"HTTP/1.1 {status} Scripted\r\n{lines}\r\n".encode("latin-1"))

    async def write(self, body):
        for start in range(0, len(body), 1 << 16):
            part = body[start : start + (1 << 16)]
            self.writer.write(b"%x\r\n%b\r\n" % (len(part), part) if self.chunked else part)
            self.origin.bytes_sent += len(part)
            await self.writer.drain()

    def end(self):
        if self.chunked:
            self.writer.write(b"0\r\n\r\n")
        if self.closes:
            self.hang_up()

    async def reply(self, body=b"", headers=(), status=200, chunked=False, unframed=False):
        self.start(status, headers, None if chunked else len(body), unframed)
        if self.method != "HEAD":
            await self.write(body)
            self.end()

    def hang_up(self):
        self.writer.close()

    def reset(self):
        reset(self.writer)


class File:
    """Answers as a static file server does. Its attributes may be changed at any time."""

    def __init__(self, body, headers=FRESH, etag='"1"', ranges=True, chunked=False, unframed=False):
        self.body, self.headers, self.etag = body, dict(headers), etag
        self.ranges, self.chunked, self.unframed = ranges, chunked, unframed

    def replace(self, body):
        self.body, self.etag = body, self.etag and self.etag[:-1] + '+"'

    async def __call__(self, request):
        body, headers = self.body, dict(self.headers)
        if self.etag:
            headers["ETag"] = self.etag
            if request.headers.get("if-none-match") == self.etag:
                return await request.reply(headers=headers, status=304)
        if self.ranges:
            headers["Accept-Ranges"] = "bytes"
        asked = re.fullmatch(r"bytes=(\d*)-(\d*)", request.headers.get("range", ""))
        if not (asked and self.ranges):
            return await request.reply(body, headers, chunked=self.chunked, unframed=self.unframed)
        first, last = asked.groups()
        start = int(first) if first else max(len(body) - int(last), 0)
        stop = min(int(last) + 1, len(body)) if first and last else len(body)
        if start >= stop:
            return await request.reply(b"", {"Content-Range": f"bytes */{len(body)}"}, 416)
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
        return await request.reply(body[start:stop], headers, 206, unframed=self.unframed)


class Gate:
    """Holds requests back until it is opened."""

    def __init__(self, handler):
        self.handler = handler
        self.reached = asyncio.Event()
        self.opened = asyncio.Event()

    async def __call__(self, request):
        self.reached.set()
        await self.opened.wait()
        await self.handler(request)


class Halves:
    """Sends half of a body, and the rest when told to. Later requests get a whole file."""

    def __init__(self, body, headers=FRESH, chunked=False):
        self.file = File(body, headers, chunked=chunked)
        self.go_on = asyncio.Event()
        self.breaks = False
        self.changes = False
        """Whether the file is another after the break, so that the body cannot be resumed."""
        self._first = True

    async def __call__(self, request):
        if not self._first:
            return await self.file(request)
        self._first = False
        body = self.file.body
        headers = {**self.file.headers, "ETag": self.file.etag, "Accept-Ranges": "bytes"}
        request.start(200, headers, None if self.file.chunked else len(body))
        await request.write(body[: len(body) // 2])
        await self.go_on.wait()
        if self.breaks:
            if self.changes:
                self.file.replace(body[::-1])
            return request.hang_up()
        await request.write(body[len(body) // 2 :])
        return request.end()


class ScriptedOrigin:
    def __init__(self, clock, tls=None, address=None):
        self.clock = clock
        self.routes = {}
        self.requests = []
        self.bytes_sent = 0
        self.connections = 0
        self._tls, self._address = tls, address or ("127.0.0.1", *free_ports(1))
        self._tasks = set()

    def add(self, path, handler):
        self.routes[path] = handler
        return handler

    def file(self, path, body=b"content", headers=FRESH, **options):
        return self.add(path, File(body, headers, **options))

    def fixed(self, path, body=b"content", headers=(), status=200):
        return self.add(path, lambda request: request.reply(body, headers, status))

    def raw(self, path, response):
        async def send(request):
            request.writer.write(response)
            request.hang_up()

        return self.add(path, send)

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, *self._address, ssl=self._tls)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        await self.stop()

    async def stop(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(task := asyncio.current_task())
        task.add_done_callback(self._tasks.discard)
        self.connections += 1
        try:
            with suppress(ConnectionError, EOFError, RuntimeError, asyncio.CancelledError):
                while not writer.is_closing() and (line := await reader.readline()):
                    method, target, _ = line.decode("latin-1").split(" ")
                    headers = await read_headers(reader)
                    body = b"".join([part async for part in read_body(reader, headers, False)])
                    request = Request(method, target, headers, body, reader, writer, self)
                    self.requests.append(request)
                    handler = self.routes.get(target.partition("?")[0], self.routes.get(None))
                    await (handler(request) if handler else request.reply(status=404))
        finally:
            writer.close()
