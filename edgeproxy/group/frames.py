"""An item on its way between siblings: a reply, its bytes, then an end.

Each frame has its own checksum, so bytes are checked before a viewer sees them and still flow
as they arrive. Its seed belongs to one place in one answer, so no frame passes anywhere else.
Heartbeats tell a sibling that waits on a slow origin from one that is frozen.
"""

import struct
from collections.abc import Awaitable, Callable
from enum import IntEnum
from itertools import count
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from edgeproxy.group.messages import MalformedMessage
from edgeproxy.rules.keys import SLICE_BYTES

_PREFIX = struct.Struct(">BIQ")  # Kind, length, checksum.
_KINDS = 256
MAX_COPIED_BYTES = 128 * 1024
MAX_PARTS = 1024
"""How many pieces of a frame that trickles in are kept before they are joined."""


class Kind(IntEnum):
    HEARTBEAT = 0
    REPLY = 1
    BYTES = 2
    END = 3
    """The end, with the length of the whole object if that is known by now."""
    BROKEN = 4
    """The end of an item whose source has failed. The sibling itself is well."""


class Frame(NamedTuple):
    kind: Kind
    payload: bytes | memoryview = b""


Part = Frame | list[Frame]
"""A part of an answer: one frame, or a list that is all of it."""


class FrameWriter:
    def __init__(self, seed: int) -> None:
        self._seeds = count(seed, _KINDS)

    def encode(self, frame: Frame) -> bytes:
        return self._prefix(frame) + frame.payload

    def encode_all(self, frames: list[Frame]) -> list[bytes | memoryview]:
        """Encodes frames in few pieces, and with no copy of a large payload."""
        pieces: list[bytes | memoryview] = []
        small = b""
        for frame in frames:
            small += self._prefix(frame)
            if len(frame.payload) > MAX_COPIED_BYTES:
                pieces += small, frame.payload
                small = b""
            else:
                small += frame.payload
        return [*pieces, small] if small else pieces

    def _prefix(self, frame: Frame) -> bytes:
        kind, payload = frame
        checksum = xxh3_64_intdigest(payload, seed=next(self._seeds) + kind)
        return _PREFIX.pack(kind, len(payload), checksum)


class FrameReader:
    def __init__(self, read: Callable[[], Awaitable[bytes]], seed: int) -> None:
        self._seeds = count(seed, _KINDS)
        self._read = read
        self._unread = memoryview(b"")

    async def next(self) -> tuple[int, bytes]:
        """The next frame that is not a heartbeat."""
        while True:
            kind, length, checksum = _PREFIX.unpack(await self._take(_PREFIX.size))
            if length > SLICE_BYTES:
                raise MalformedMessage("sent an oversized frame")
            payload = await self._take(length)
            if xxh3_64_intdigest(payload, seed=next(self._seeds) + kind) != checksum:
                raise MalformedMessage("sent a frame that fails its checksum")
            if kind != Kind.HEARTBEAT:
                return kind, payload

    async def _take(self, size: int) -> bytes:
        parts = []
        while size > len(self._unread):
            parts.append(self._unread)
            size -= len(self._unread)
            self._unread = memoryview(await self._read())
            if not self._unread:
                raise MalformedMessage("sent a truncated item")
            if len(parts) > MAX_PARTS:
                parts = [memoryview(b"".join(parts))]
        parts.append(self._unread[:size])
        self._unread = self._unread[size:]
        return b"".join(parts)
