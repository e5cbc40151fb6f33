"""A pool of keep-alive connections to one server, and the requests sent over them.

Targets and fields leave and arrive as the bytes they are, and nothing is added, decoded,
followed or remembered.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable
from functools import cached_property
from time import perf_counter
from typing import Self

from msgspec import Struct

from edgeproxy.errors import describe_os_error
from edgeproxy.network.connecting import Server
from edgeproxy.rules.fields import Fields, Pair, serialise
from edgeproxy.rules.request import SAFE_METHODS
from edgeproxy.turn import Turn
from edgeproxy.upstream.connection import Connection, UploadBody
from edgeproxy.upstream.errors import ConnectTimeout, Refused, Unreachable, UpstreamError
from edgeproxy.upstream.parsing import InterimHandler, Progress
from edgeproxy.upstream.spares import Spares

MAX_IDLE_CONNECTIONS = 256
MAX_IDLE_SECONDS = 15
MAX_REUSE_SECONDS = 60
"""The age at which reuse stops. A new connection looks the name up, and so follows a move."""
MAX_IDLE_SECONDS_WITHOUT_RETRY = 1
"""The idle limit for requests that cannot be sent twice: the server may be closing older ones."""


class Response:
    """A response on a pooled connection. It must be closed, whether read to its end or not."""

    def __init__(self, pool: "Pool", connection: Connection) -> None:
        self.status = connection.status
        self.reason = connection.reason
        self.fields = connection.fields
        self.length = connection.length
        """The length of the body that follows, if announced."""
        self.ends_with_tcp, self.stays_open = connection.ends_with_tcp, connection.stays_open
        self._pool = pool
        self._connection: Connection | None = connection

    def read(self) -> Awaitable[bytes]:
        """The next part of the body, or b"" at its end. Raises UpstreamError if it is cut."""
        if self._connection is None:
            raise UpstreamError("the response was closed")
        return self._connection.read()

    @property
    def is_paused(self) -> bool:
        """Whether its reader has fallen so far behind that no more is taken in."""
        return self._connection is not None and self._connection.is_paused

    def cut(self) -> None:
        if self._connection is not None:
            self._connection.cut()

    def tunnel(self, content: AsyncIterator[bytes]) -> asyncio.Task[None]:
        assert self._connection is not None
        return self._connection.tunnel(content)

    def close(self) -> None:
        if self._connection is not None:
            self._pool.take_back(self._connection)
            self._connection = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class SentRequest(Struct, eq=False):
    """A request that has been sent with no task. It must be adopted by one, or closed."""

    pool: "Pool"
    head: bytes
    connection: Connection
    at: float
    interim: tuple[tuple[int, bytes, Fields], ...] = ()
    is_taken: bool = False

    def note_interim(self, status: int, reason: bytes, fields: Fields) -> None:
        self.interim += ((status, reason, fields),)

    def adopt(self, pool: "Pool", head: bytes) -> Connection | None:
        if self.is_taken or pool is not self.pool or head != self.head:
            self.close()
            return None
        self.is_taken = True
        return self.connection

    def hand_to(self, on_interim: InterimHandler | None, progress: Progress | None) -> None:
        if on_interim is not None:
            for each in self.interim:
                on_interim(*each)
        self.connection.hand_to(on_interim, progress)

    def close(self) -> None:
        if not self.is_taken:
            self.is_taken = True
            self.pool.take_back(self.connection)


class Pool:
    def __init__(
        self, server: Server, *, host: str, connect_timeout: float, read_timeout: float
    ) -> None:
        self._server = server
        self._host = host.encode()
        self._connect_timeout = connect_timeout
        self._read_timeout = read_timeout
        self._idle: deque[Connection] = deque()
        self._closed = False
        self._spares = Spares(self._connect, self._count_idle, self._keep_spare)

    @cached_property
    def _turn(self) -> Turn:
        # Made on first use, since a pool may be made outside the loop.
        return Turn()

    async def request(
        self,
        method: bytes,
        target: bytes,
        fields: list[Pair],
        body: UploadBody = b"",
        *,
        length: int | None = None,
        host: bytes = b"",
        upgrade: bytes | None = None,
        on_interim: InterimHandler | None = None,
        progress: Progress | None = None,
        leaves_spare: bool = False,
        sent: "SentRequest | None" = None,
    ) -> Response:
        """Send a request and read the response's head. A body given whole may be sent twice.

        With `leaves_spare`, the connection used last, which is the likeliest to be up to speed, is
        left for a more urgent request. If `sent` is the same request, it is not sent again.
        """
        whole, stream = (body, None) if isinstance(body, bytes) else (b"", body)
        length = len(whole) or length
        # A streamed body with no `length` is sent chunked.
        chunked = stream is not None and length is None
        framing = b"Transfer-Encoding: chunked\r\n" if chunked else b""
        if length is not None:
            framing = b"Content-Length: %d\r\n" % length
        if upgrade is not None:
            framing += b"Connection: Upgrade\r\nUpgrade: %b\r\n" % upgrade
        head = self._head(method, target, fields, host, framing) + whole

        may_retry = stream is None and (method in SAFE_METHODS or bool(whole))
        max_idle = MAX_IDLE_SECONDS if may_retry else MAX_IDLE_SECONDS_WITHOUT_RETRY
        adopted = None if sent is None else sent.adopt(self, head)
        reused = adopted or self._take_idle(max_idle)
        if self._spares.are_kept and adopted is None:
            if leaves_spare and (latest := reused) is not None:
                reused = self._take_idle(max_idle)
                self._idle.append(latest)
            if reused is not None:
                self._spares.top_up()
        while True:
            connect = self._connect if leaves_spare else self._spares.take_first_ready
            connection = reused or await connect()
            try:
                if sent is not None and connection is adopted:
                    sent.hand_to(on_interim, progress)
                else:
                    is_reused = connection.heard_anything
                    connection.send(method, head, stream, chunked, upgrade, on_interim, progress)
                    if progress is not None:
                        progress.note_sent(was_open=reused is not None, is_reused=is_reused)
                await connection.read_head()
                return Response(self, connection)
            except BaseException as error:
                connection.close()
                # The server may have closed an idle connection just as the request left.
                crossed = type(error) is UpstreamError and not connection.heard_anything
                if not (reused and crossed and may_retry):
                    raise
                reused = None

    def get_at_once(self, target: bytes, fields: list[Pair], host: bytes) -> "SentRequest | None":
        """Sends a GET with no task, if a connection is idle."""
        if (connection := self._take_idle(MAX_IDLE_SECONDS)) is None:
            return None
        sent = SentRequest(
            self, self._head(b"GET", target, fields, host, b""), connection, perf_counter()
        )
        try:
            connection.send(b"GET", sent.head, None, False, None, sent.note_interim, None)
        except UpstreamError:
            connection.close()
            return None
        return sent

    def keep_spares(self) -> None:
        if not self._closed:
            self._spares.keep_up()

    def drop_spares(self) -> None:
        self._spares.stop()
        while self._idle:
            self._idle.pop().close()

    def take_back(self, connection: Connection) -> None:
        if self._closed or not connection.reusable:
            connection.close()
            return
        connection.rest()
        self._idle.append(connection)
        oldest_allowed = connection.idle_since - MAX_IDLE_SECONDS
        while len(self._idle) > MAX_IDLE_CONNECTIONS or self._idle[0].idle_since < oldest_allowed:
            self._idle.popleft().close()

    def close(self) -> None:
        self._closed = True
        self.drop_spares()

    def _head(
        self, method: bytes, target: bytes, fields: list[Pair], host: bytes, framing: bytes
    ) -> bytes:
        parts = method, target, host or self._host, serialise(fields), framing
        return b"%b %b HTTP/1.1\r\nHost: %b\r\n%b%b\r\n" % parts

    def _take_idle(self, max_idle: float) -> Connection | None:
        now = self._turn.loop.time()
        while self._idle:
            connection = self._idle.pop()
            if _is_usable(connection, now, max_idle):
                return connection
            connection.close()
        return None

    def _count_idle(self, seconds_on: float) -> int:
        moment = self._turn.loop.time() + seconds_on
        return sum(_is_usable(each, moment, MAX_IDLE_SECONDS) for each in self._idle)

    def _keep_spare(self, connection: Connection) -> None:
        if self._closed:
            return connection.close()
        connection.rest()
        now = connection.idle_since
        for each in self._idle:
            if not _is_usable(each, now, MAX_IDLE_SECONDS):
                each.close()
        # Last in turn, since one that has been used is up to speed.
        self._idle = deque([connection, *(each for each in self._idle if not each.closed)])
        return None

    async def _connect(self) -> Connection:
        connection = Connection(self._read_timeout, self._turn)
        try:
            async with asyncio.timeout(self._connect_timeout):
                await self._server.connect(connection)
        except TimeoutError:
            raise ConnectTimeout(f"did not connect in {self._connect_timeout:g}s") from None
        except OSError as error:
            kind = Refused if isinstance(error, ConnectionRefusedError) else Unreachable
            raise kind(f"cannot be reached: {describe_os_error(error)}") from None
        return connection


def _is_usable(connection: Connection, moment: float, max_idle: float) -> bool:
    is_young = moment - connection.opened_at < MAX_REUSE_SECONDS
    return is_young and moment - connection.idle_since < max_idle and not connection.closed
