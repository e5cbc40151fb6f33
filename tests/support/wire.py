"""A plain HTTP/1.1 client that shares no code with the proxy and changes no byte."""

import asyncio
import re
import socket
import struct

from tests.support.streams import Stream


class Headers(dict):
    """Lower-case names and joined values, with the lines as they came in `pairs`."""

    def __init__(self, pairs):
        self.pairs = pairs
        for name, value in pairs:
            name = name.lower()
            self[name] = f"{self[name]}, {value}" if name in self else value


async def read_headers(reader):
    pairs = []
    while (line := await reader.readuntil(b"\r\n")) != b"\r\n":
        name, _, value = line.decode("latin-1").partition(":")
        pairs.append((name, value.strip(" \t\r\n")))
    return Headers(pairs)


async def read_body(reader, headers, until_close):
    """Raises EOFError or ConnectionError if the body is cut."""
    if headers.get("transfer-encoding") == "chunked":
        while size := int(await reader.readuntil(b"\r\n"), 16):
            yield (await reader.readexactly(size + 2))[:-2]
        await read_headers(reader)
    elif "content-length" in headers:
        left = int(headers["content-length"])
        while left:
            part = await reader.read(min(left, 1 << 18))
            if not part:
                raise EOFError
            left -= len(part)
            yield part
    elif until_close:
        while part := await reader.read(1 << 18):
            yield part


def reset(writer):
    if not writer.is_closing():
        connection = writer.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()


class Response:
    def __init__(self, status, headers, parts):
        self.status, self.headers, self._parts = status, headers, parts
        self._received = bytearray()
        self.cut = False

    @property
    def body(self):
        return bytes(self._received)

    @property
    def outcome(self):
        return re.search(r"detail=(\w+)$", self.headers["cache-status"])[1]

    async def read(self, at_least=None):
        """Read on until that much of the body is here, or all of it."""
        try:
            while self._parts and (at_least is None or len(self._received) < at_least):
                self._received += await anext(self._parts)
        except StopAsyncIteration:
            pass
        except (EOFError, ConnectionError):
            self.cut = True
        return self

    async def read_slowly(self, pause, step=1 << 16):
        """Reads on to the end, with a pause after each `step` of bytes."""
        goal = len(self._received)
        while len(self._received) >= goal and not self.cut:
            await asyncio.sleep(pause)
            await self.read(at_least=(goal := goal + step))
        return self


class Viewer:
    """One connection."""

    def __init__(self, address, **tls):
        self._address, self._tls = address, tls

    async def __aenter__(self):
        self.reader, self.writer = await asyncio.open_connection(*self._address, **self._tls)
        return self

    async def __aexit__(self, *_):
        self.leave()

    def leave(self):
        """With a reset. A mere close looks like a viewer that has only finished sending."""
        reset(self.writer)

    def send(self, target, headers=(), method="GET", body=None, version="1.1"):
        pairs = list(headers.items() if isinstance(headers, dict) else headers)
        if not any(name == "Host" for name, _ in pairs):
            pairs.insert(0, ("Host", "cell.test"))
        if body is not None:
            pairs.append(("Content-Length", len(body)))
        lines = "".join(f"{name}: {value}\r\n" for name, value in pairs)
        self.writer.write(f"{method} {target} HTTP/{version}\r\n{lines}\r\n".encode("latin-1"))
        self.writer.write(body or b"")

    async def head(self, method="GET"):
        line = await self.reader.readuntil(b"\r\n")
        assert line.startswith(b"HTTP/1.1 "), line
        status, headers = int(line.split()[1]), await read_headers(self.reader)
        bodiless = method == "HEAD" or status < 200 or status in (204, 304)
        return Response(
            status, headers, None if bodiless else read_body(self.reader, headers, True)
        )

    async def response(self, method="GET"):
        return await (await self.head(method)).read()

    async def begin(self, target, headers=()):
        self.send(target, headers)
        return await self.head()

    async def request(self, target, headers=(), method="GET", body=None):
        self.send(target, headers, method, body)
        return await self.response(method)

    async def is_closed(self):
        try:
            return await self.reader.read() == b""
        except ConnectionError:
            return True


class StrictViewer(Viewer):
    """On a `Stream`, so it can judge how a body ends under TLS, and read as slowly as it likes."""

    async def __aenter__(self):
        self.reader = self.writer = await Stream.connect(self._address, **self._tls)
        return self

    def leave(self):
        self.writer.reset()

    async def head(self, method="GET"):
        await self.writer.drain()
        return await super().head(method)


async def fetch(address, target, headers=(), method="GET", body=None):
    async with Viewer(address) as viewer:
        return await viewer.request(target, headers, method, body)
