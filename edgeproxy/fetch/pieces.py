"""A body that can make way: what is still to come is then asked for in short ranges.

A request goes out whole and is cut only when it is in the way. So a segment on an idle link costs
one request, and its head is the origin's own.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple, Protocol

from edgeproxy.fetch.link import OriginLink
from edgeproxy.fetch.waiting import Priority
from edgeproxy.upstream.errors import Cut, UpstreamError
from edgeproxy.upstream.response import Body

Piece = tuple[Body, int]
"""A body, and the place in the file where it stops."""


class Demand(Protocol):
    """Those whom the bytes are for."""

    def priority(self, position: int) -> Priority:
        """The class of the bytes from there on."""

    @property
    def wanted_until(self) -> int:
        """The place in the file up to which anyone wants them, for now."""


class PieceSource(NamedTuple):
    demand: Demand
    wait_for_turn: Callable[[Callable[[], Priority]], Awaitable[None]]
    open_piece: Callable[[int, int], Awaitable[Piece]]
    """Gives the bytes from a start to a stop, or to the end if the origin ignores the range."""


class PiecewiseBody:
    """Bytes `start` to `stop` of one version of a file."""

    def __init__(
        self,
        start: int,
        stop: int,
        first: Piece | None,
        link: OriginLink,
        source: PieceSource,
    ) -> None:
        """`first` begins at `start`."""
        self._position, self._stop, self._current = start, stop, first
        self._asked_until = start if first is None else first[1]
        self._link = link
        self._source: PieceSource | None = source
        self._later: deque[asyncio.Future[Piece]] = deque()
        self._asking: asyncio.Task[None] | None = None
        self._has_asked: asyncio.Future[None] | None = None

    async def read(self) -> bytes:
        while True:
            if self._asked_until < self._stop:
                self._keep_asking()
            if self._current is None:
                if self._position >= self._stop:
                    return b""
                self._current = await self._next_piece()
            body, stop = self._current
            try:
                content = await body.read()
            except Cut:
                self._drop_pieces()
                self._asked_until = self._position
                continue
            if content:
                self._position += len(content)
                return content
            if self._position != stop:
                raise UpstreamError("sent another number of bytes than it announced")
            body.close()
            self._current = None

    def close(self) -> None:
        self._drop_pieces()
        self._position = self._asked_until = self._stop
        self._source = None  # It leads back to the fetch, whose slices a cycle would keep.

    async def _next_piece(self) -> Piece:
        if not self._later:
            self._has_asked = asyncio.Future()
            await self._has_asked
        await asyncio.wait([self._later[0]])
        piece = self._later.popleft().result()
        if piece[1] >= self._stop:
            self._drop_pieces()
            self._asked_until = self._stop
        return piece

    def _keep_asking(self) -> None:
        if (self._asking is None or self._asking.done()) and self._is_near():
            self._asking = asyncio.create_task(self._ask_on())

    def _is_near(self) -> bool:
        """Whether the reader is close enough behind for another piece to be asked for."""
        link, ahead = self._link, self._asked_until - self._position
        if ahead and self._source and self._asked_until >= self._source.demand.wanted_until:
            return False
        return ahead < 2 * (link.bytes_in_flight + link.piece_bytes)

    async def _ask_on(self) -> None:
        link, source = self._link, self._source
        while source and self._asked_until < self._stop and self._is_near():
            start, stop = self._asked_until, self._stop
            await source.wait_for_turn(priority := partial(source.demand.priority, start))
            if link.is_slow and priority() is not Priority.VIEWER:
                wanted = source.demand.wanted_until
                stop = start + link.piece_of((wanted if start < wanted < stop else stop) - start)
            self._asked_until = stop
            self._later.append(asyncio.ensure_future(source.open_piece(start, stop)))
            if self._has_asked is not None and not self._has_asked.done():
                self._has_asked.set_result(None)
            await asyncio.sleep(0)  # So that the next turn is given with this piece in mind.

    def _drop_pieces(self) -> None:
        if self._asking is not None:
            self._asking.cancel()
        if self._current is not None:
            self._current[0].close()
        self._asking = self._current = None
        while self._later:
            piece = self._later.pop()
            piece.cancel()
            piece.add_done_callback(_discard)


def _discard(piece: asyncio.Future[Piece]) -> None:
    if not (piece.cancelled() or piece.exception()):
        piece.result()[0].close()
