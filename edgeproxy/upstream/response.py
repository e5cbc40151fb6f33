"""A response whose body is still to be read, wherever it comes from."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Protocol

from msgspec import Struct

from edgeproxy.rules.fields import Fields


class Body(Protocol):
    async def read(self) -> bytes:
        """The next bytes, or b"" at the proper end. Raises UpstreamError if it is cut."""

    def close(self) -> None: ...


class UpstreamResponse(Struct):
    """A response that is not, or not yet, shared with others. Its receiver must close its body."""

    status: int
    reason: bytes
    fields: Fields
    length: int | None
    body: Body
    via_sibling: bool = False
    tunnel: Callable[[AsyncIterator[bytes]], asyncio.Task[None]] | None = None
    """Sends the bytes that go the other way after a 101. The task ends when they have left."""
    ends_with_tcp: bool = False
    as_sent: Fields | None = None
    """The fields as the origin sent them, if Location has been rewritten."""
