"""Bodies that arrive from a sibling as frames.

A failure raises Unavailable, not UpstreamError, so that readers turn to the origin.
"""

from collections.abc import Callable
from typing import cast

from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.group import messages
from edgeproxy.group.frames import FrameReader, Kind
from edgeproxy.group.members import SIBLING_FAILURES
from edgeproxy.group.messages import MalformedMessage
from edgeproxy.rules.head import Head
from edgeproxy.upstream.pool import Response

Noter = Callable[[Exception], None]


class FramedBody:
    def __init__(self, response: Response, frames: FrameReader, note_failure: Noter) -> None:
        self._frames, self._response, self._note_failure = frames, response, note_failure
        self._ending: bytes | None = None

    async def read(self) -> bytes:
        try:
            return await self._read()
        except SIBLING_FAILURES as error:
            self._note_failure(error)
            raise Unavailable from None

    def close(self) -> None:
        self._response.close()

    async def _read(self) -> bytes:
        if self._ending is not None:
            return b""
        kind, payload = await self._frames.next()
        if kind == Kind.BROKEN:
            raise Unavailable
        if kind == Kind.BYTES and payload:
            return payload
        if kind != Kind.END:
            raise MalformedMessage("sent a frame out of place")
        self._ending = payload
        await self._response.read()  # Its end, so that the connection can be used again.
        return b""


class FramedSlice(FramedBody):
    """One slice, of the size that its head implies. Its end brings a length that was unknown."""

    def __init__(
        self,
        response: Response,
        frames: FrameReader,
        note_failure: Noter,
        head: Head,
        index: int,
        offset: int,
    ) -> None:
        super().__init__(response, frames, note_failure)
        self._head, self._slice_index, self._received = head, index, offset

    async def _read(self) -> bytes:
        content = await super()._read()
        self._received += len(content)
        # The end is taken with the last bytes, so the item is held once a viewer has it all.
        if self._head.length is not None and self._missing() == 0:
            self._received += len(await super()._read())
        if self._ending is not None:
            self._head.length = messages.decode(self._ending, cast(type[int], int | None))
        if self._missing() < 0 or (self._ending is not None and self._missing()):
            raise MalformedMessage("sent an item of the wrong size")
        return content

    def _missing(self) -> int:
        return self._head.slice_size(self._slice_index) - self._received
