"""Keeps this cell's purge log level with its siblings'."""

from functools import partial
from weakref import WeakKeyDictionary

from edgeproxy.group import messages
from edgeproxy.group.messages import Hello, LoggedPurge, MalformedMessage, PurgeIds, Status
from edgeproxy.group.port import Answerer, Decline
from edgeproxy.group.sibling import Sibling
from edgeproxy.jobs.orders import Busy
from edgeproxy.purge.log import Comparison, LogEntry
from edgeproxy.purge.purger import PAGE_BYTES, Purger


class GroupSync:
    def __init__(self, purger: Purger, instance: str) -> None:
        self._purger = purger
        self._instance = instance
        self._comparisons: WeakKeyDictionary[Sibling, Comparison] = WeakKeyDictionary()
        self.answerers: dict[str, Answerer] = {
            messages.PURGE: self._answer_purge,
            messages.PURGE_IDS: self._answer_ids,
            messages.PURGE_ORDERS: self._answer_orders,
        }

    def unheard_of_at(self, sibling: Sibling) -> list[LogEntry]:
        return self._comparison_with(sibling).lacking(self._purger.log)

    async def catch_up(self, sibling: Sibling, hello: Hello) -> bool:
        """Takes over the sibling's purges up to its hello, and says whether it could."""
        comparison = self._comparison_with(sibling)
        if hello.purges <= comparison.read_through:
            return True
        answer = await sibling.call(messages.PURGE_IDS, messages.encode(comparison.read_through))
        listing = messages.decode(answer, PurgeIds)
        if listing.instance != hello.instance:
            return False
        ids = _split_ids(listing.joined)
        try:
            await self._purger.catch_up(ids, partial(_orders_from, sibling))
        except Busy:
            return False
        comparison.note_read(self._purger.log, ids)
        comparison.read_through = max(comparison.read_through, listing.through)
        return True

    async def _answer_purge(self, message: bytes) -> bytes:
        try:
            self._purger.take([messages.decode(message, LoggedPurge)])
        except Busy as error:
            raise Decline(Status.BUSY, str(error)) from None
        if problem := await self._purger.in_force():
            raise Decline(Status.UNRECORDED, problem)
        return b""

    async def _answer_ids(self, message: bytes) -> bytes:
        log = self._purger.log
        joined = b"".join(entry.id for entry in log.after(messages.decode(message, int)))
        return messages.encode(PurgeIds(self._instance, log.end, joined))

    async def _answer_orders(self, message: bytes) -> bytes:
        orders, room = [], PAGE_BYTES
        for purge_id in _split_ids(message):
            orders.append(order := self._purger.log.order_of(purge_id))
            room -= len(order or b"")
            if room <= 0:
                break
        return messages.encode(orders)

    def _comparison_with(self, sibling: Sibling) -> Comparison:
        known, instance = self._comparisons.get(sibling), sibling.hello and sibling.hello.instance
        if known is None or known.instance != instance:
            known = self._comparisons[sibling] = Comparison(instance or "")
        return known


def _split_ids(joined: bytes) -> list[bytes]:
    size = messages.PURGE_ID_BYTES
    return [joined[end - size : end] for end in range(size, len(joined) + 1, size)]


async def _orders_from(sibling: Sibling, ids: list[bytes]) -> list[bytes | None]:
    answer = await sibling.call(messages.PURGE_ORDERS, b"".join(ids))
    orders = messages.decode(answer, list[bytes | None])
    if not 0 < len(orders) <= len(ids):
        raise MalformedMessage("sent other purges than were asked for")
    return orders
