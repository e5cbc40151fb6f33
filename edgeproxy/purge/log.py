"""The purges that this cell has carried out, for others to catch up from.

A purge has a random id, so logs are compared with no clock and no leader. An entry loses its order
first, then is no longer offered, and is forgotten last: a cell must not take for new what a slower
one still offers.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from edgeproxy.rules.head import Head
from edgeproxy.rules.purge_scope import MAX_OFFERED, MAX_ORDER_BYTES, MAX_ORDERS, Purge

MAX_REMEMBERED = 4 * MAX_ORDERS
MAX_RESOLVED = 256


@dataclass(slots=True, eq=False)
class LogEntry:
    id: bytes
    at: float
    """When this cell learned of it, by its own clock."""
    order: bytes | None
    purge: Purge | None = None
    """What the order came to under this cell's routes. Only recent entries keep it."""
    durable: bool = False
    """Whether its effect would outlast the process, so that the log's file may list it."""

    def may_cover(self, resource: bytes, head: Head, born: float) -> bool:
        return born <= self.at and (self.purge is None or self.purge.covers(resource, head))


class PurgeLog:
    def __init__(self, saved: Iterable[LogEntry] = ()) -> None:
        self.end = 0
        """The position of the end. Positions count entries, and hold for this process alone."""
        self._by_id: dict[bytes, LogEntry] = {}
        self._entries: deque[LogEntry] = deque()
        self._with_order: deque[LogEntry] = deque()
        self._order_bytes = 0
        for entry in saved:
            self.add(entry)

    def __iter__(self) -> Iterator[LogEntry]:
        return iter(self._entries)

    def __contains__(self, purge_id: bytes) -> bool:
        return purge_id in self._by_id

    def order_of(self, purge_id: bytes) -> bytes | None:
        entry = self._by_id.get(purge_id)
        return None if entry is None else entry.order

    def add(self, entry: LogEntry) -> None:
        if entry.id in self._by_id:
            return
        self.end += 1
        self._by_id[entry.id] = entry
        self._entries.append(entry)
        if len(self._entries) > MAX_REMEMBERED:
            del self._by_id[self._entries.popleft().id]
        if len(self._entries) > MAX_RESOLVED:
            self._entries[-MAX_RESOLVED - 1].purge = None
        if entry.order is not None:
            self._with_order.append(entry)
            self._order_bytes += len(entry.order)
        while len(self._with_order) > MAX_ORDERS or self._order_bytes > MAX_ORDER_BYTES:
            oldest = self._with_order.popleft()
            self._order_bytes -= len(oldest.order or b"")
            oldest.order = oldest.purge = None

    def after(self, position: int) -> list[LogEntry]:
        """The entries after a position that are still offered, oldest first."""
        count = min(max(self.end - position, 0), MAX_OFFERED)
        return list(islice(reversed(self._entries), count))[::-1]


class Comparison:
    """How this cell's log compares with that of one run of another cell, or of the registry."""

    def __init__(self, instance: str = "") -> None:
        self.instance = instance
        self.read_through = 0
        """How far the other log has been read."""
        self._compared_through = 0
        self._lacking: dict[bytes, LogEntry] = {}

    def note_read(self, own: PurgeLog, ids: Iterable[bytes]) -> None:
        """Notes that the other log has these, which by now this cell's has too."""
        self._lacking |= {each.id: each for each in own.after(self._compared_through)}
        self._compared_through = own.end
        for each in ids:
            self._lacking.pop(each, None)
        self._lacking = {key: each for key, each in self._lacking.items() if each.order}

    def lacking(self, own: PurgeLog) -> list[LogEntry]:
        """The purges that the other is not known to have."""
        return [*self._lacking.values(), *own.after(self._compared_through)]
