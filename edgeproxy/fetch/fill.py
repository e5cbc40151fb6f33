"""An item while it arrives. Any number of viewers read it, each at its own pace."""

from bisect import bisect_right

from edgeproxy.fetch.waiting import Waiter, WaitingList

SMALL_PIECE_BYTES = 4096
"""The size below which pieces are joined as they come, or a trickle would take much memory."""


class Fill:
    """An item's bytes so far, in the pieces that came. They are copied once, at the end."""

    __slots__ = ("_pieces", "_starts", "_whole", "error", "grew", "size", "taken")

    def __init__(self) -> None:
        self.size = 0
        self.error: Exception | None = None
        self.taken = False
        """Whether a request has this fill, so that any further one is collapsed into it."""
        self._pieces: list[bytes] = []
        self._starts: list[int] = []
        self._whole: bytes | None = None
        self.grew = WaitingList()

    def append(self, content: bytes) -> None:
        if self._pieces and len(self._pieces[-1]) + len(content) < SMALL_PIECE_BYTES:
            self._pieces[-1] += content
        else:
            self._pieces.append(content)
            self._starts.append(self.size)
        self.size += len(content)
        self.grew.set()

    def finish(self) -> bytes:
        self._whole, self._pieces = b"".join(self._pieces), []
        self.grew.set()
        return self._whole

    def fail(self, error: Exception) -> None:
        if self._whole is None:
            self.error = error
            self.grew.set()

    async def read_from(self, offset: int, waiter: Waiter) -> memoryview:
        while self._whole is None:
            if offset < self.size:
                place = bisect_right(self._starts, offset) - 1
                return memoryview(self._pieces[place])[offset - self._starts[place] :]
            if self.error is not None:
                raise self.error
            self.grew.is_set = False
            await self.grew.wait(waiter)
        return memoryview(self._whole)[offset:]


async def read_from(content: bytes | Fill, offset: int, waiter: Waiter) -> memoryview:
    """What there is from `offset` on, or nothing at the end. Raises what made a fill fail."""
    if isinstance(content, Fill):
        return await content.read_from(offset, waiter)
    return memoryview(content)[offset:]
