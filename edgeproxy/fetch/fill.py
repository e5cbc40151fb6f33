"""An item while it arrives. Any number of viewers read it, each at its own pace."""

from bisect import bisect_right

from edgeproxy.fetch.waiting import Flag

SMALL_PIECE_BYTES = 4096
"""Smaller ones are joined as they come, or a trickle could take many times its size."""


class Fill:
    """The pieces are kept as they came, and copied once, when the item is whole."""

    __slots__ = ("_grew", "_pieces", "_starts", "_whole", "error", "size", "taken")

    def __init__(self) -> None:
        self.size = 0
        self.error: Exception | None = None
        self.taken = False
        """A request has been handed this fill, and any further one is collapsed into it."""
        self._pieces: list[bytes] = []
        self._starts: list[int] = []
        self._whole: bytes | None = None
        self._grew = Flag()

    def append(self, content: bytes) -> None:
        if self._pieces and len(self._pieces[-1]) + len(content) < SMALL_PIECE_BYTES:
            self._pieces[-1] += content
        else:
            self._pieces.append(content)
            self._starts.append(self.size)
        self.size += len(content)
        self._grew.set()

    def finish(self) -> bytes:
        self._whole, self._pieces = b"".join(self._pieces), []
        self._grew.set()
        return self._whole

    def fail(self, error: Exception) -> None:
        if self._whole is None:
            self.error = error
            self._grew.set()

    async def read_from(self, offset: int) -> memoryview:
        while self._whole is None:
            if offset < self.size:
                place = bisect_right(self._starts, offset) - 1
                return memoryview(self._pieces[place])[offset - self._starts[place] :]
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
