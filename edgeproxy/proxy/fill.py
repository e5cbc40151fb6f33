"""An item while it arrives. Any number of viewers read it, each at its own pace."""

import asyncio
from collections.abc import AsyncIterator


class Fill:
    __slots__ = ("_chunks", "_grew", "_whole", "error", "size", "taken")

    def __init__(self) -> None:
        self.size = 0
        self.error: Exception | None = None
        self.taken = False
        """A request has been handed this fill, and any further one is collapsed into it."""
        self._chunks: list[bytes] = []
        self._whole: bytes | None = None
        self._grew = asyncio.Event()

    def append(self, content: bytes) -> None:
        self._chunks.append(content)
        self.size += len(content)
        self._grew.set()

    def finish(self) -> bytes:
        self._whole, self._chunks = b"".join(self._chunks), []
        self._grew.set()
        return self._whole

    def fail(self, error: Exception) -> None:
        if self._whole is None:
            self.error = error
            self._grew.set()

    async def read(self) -> AsyncIterator[bytes | memoryview]:
        """Everything so far, then each part as it comes. Raises what made the fill fail."""
        position = place = 0
        while self._whole is None:
            if place < len(self._chunks):
                position += len(self._chunks[place])
                place += 1
                yield self._chunks[place - 1]
            elif self.error is not None:
                raise self.error
            else:
                self._grew.clear()
                await self._grew.wait()
        if position < len(self._whole):
            yield memoryview(self._whole)[position:]


async def parts_of(content: bytes | Fill) -> AsyncIterator[bytes | memoryview]:
    if isinstance(content, Fill):
        async for part in content.read():
            yield part
    else:
        yield content
