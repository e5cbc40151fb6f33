"""An item while it arrives. Any number of viewers read it, each at its own pace."""

from bisect import bisect_right

from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.fetch.waiting import Priority, Waiter, WaitingList
from edgeproxy.rules.ranges import MAX_OBJECT_BYTES

SMALL_PIECE_BYTES = 4096
"""The size below which pieces are joined as they come, or a trickle would take much memory."""


class Fill:
    """An item's bytes so far, in the pieces that came. They are copied once, at the end."""

    start = 0
    """Where in the item its bytes begin, if they were fetched for a seek."""
    beginning: "Fill | None" = None
    """The bytes before `start`, which are fetched when this is whole or someone waits for them."""
    is_due: WaitingList | None = None
    """Of a beginning, whether it is time to fetch it."""
    was_awaited = False
    """Whether a viewer has been given any of it."""
    wanted_until = MAX_OBJECT_BYTES
    is_ahead_only = False
    """Whether nothing but a read-ahead has asked for it."""

    def __init__(self) -> None:
        self.size = 0
        """Where in the item the next byte belongs."""
        self.error: Exception | None = None
        self.taken = False
        """Whether a request has this fill, so that any further one is collapsed into it."""
        self._pieces: list[bytes] = []
        self._starts: list[int] = []
        self._whole: bytes | None = None
        self.grew = WaitingList()

    @property
    def is_whole(self) -> bool:
        return self._whole is not None

    def priority(self, position: int = 0) -> Priority:
        waiting = (each.priority for each in self.grew.waiters.values())
        return min(waiting, default=Priority.BACKGROUND)

    def distance_to(self, offset: int) -> int | None:
        """How many bytes must arrive before that one. None if it will not."""
        if self.error is not None:
            return None
        if offset < self.start:
            return None if self.beginning is None else self.beginning.distance_to(offset)
        return max(offset - self.size, 0)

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
        self._call_for_beginning()
        return self._whole

    def fail(self, error: Exception) -> None:
        if self._whole is None:
            self.error = error
            self.grew.set()

    async def read_from(self, offset: int, waiter: Waiter) -> memoryview:
        if offset < self.start:
            if self.beginning is None:
                raise Unavailable
            self._call_for_beginning()
            return await self.beginning.read_from(offset, waiter)
        while self._whole is None:
            if offset < self.size:
                self.was_awaited = self.was_awaited or waiter.priority is Priority.VIEWER
                place = bisect_right(self._starts, offset) - 1
                return memoryview(self._pieces[place])[offset - self._starts[place] :]
            if self.error is not None:
                raise self.error
            self.grew.is_set = False
            await self.grew.wait(waiter)
        return memoryview(self._whole)[offset - self.start :]

    def _call_for_beginning(self) -> None:
        if self.beginning is not None and self.beginning.is_due is not None:
            self.beginning.is_due.set()


async def read_from(content: bytes | Fill, offset: int, waiter: Waiter) -> memoryview:
    """What there is from `offset` on, or nothing at the end. Raises what made a fill fail."""
    if isinstance(content, Fill):
        return await content.read_from(offset, waiter)
    return memoryview(content)[offset:]
