"""An item while it arrives. Any number of viewers read it, each at its own pace."""

import asyncio


class Fill:
    __slots__ = ("_arrived", "_grew", "_whole", "error", "size", "taken")

    def __init__(self) -> None:
        self.size = 0
        self.error: Exception | None = None
        self.taken = False
        """A request has been handed this fill, and any further one is collapsed into it."""
        self._arrived = bytearray()
        self._whole: bytes | None = None
        self._grew = asyncio.Event()

    def append(self, content: bytes) -> None:
        self._arrived += content
        self.size += len(content)
        self._grew.set()

    def finish(self) -> bytes:
        self._whole, self._arrived = bytes(self._arrived), bytearray()
        self._grew.set()
        return self._whole

    def fail(self, error: Exception) -> None:
        if self._whole is None:
            self.error = error
            self._grew.set()

    async def read_from(self, offset: int) -> memoryview:
        while self._whole is None:
            if offset < self.size:
                # A copy, since a view would stop the buffer from growing.
                return memoryview(self._arrived[offset:])
            if self.error is not None:
                raise self.error
            self._grew.clear()
            await self._grew.wait()
        return memoryview(self._whole)[offset:]


async def read_from(content: bytes | Fill, offset: int) -> memoryview:
    """What there is from `offset` on, or nothing at the end. Raises what made a fill fail."""
    if isinstance(content, Fill):
        return await content.read_from(offset)
    return memoryview(content)[offset:]
