"""The transfers under way, and the tasks that run them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from itertools import chain

from edgeproxy.fetch.fetch import Source, Transfer
from edgeproxy.fetch.item_request import Found, Unavailable
from edgeproxy.rules.head import Head
from edgeproxy.rules.purge_scope import Purge
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.store import Store
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import Relay

log = logging.getLogger(__name__)

MAX_TRANSFERS = 512
"""Beyond this an idle one makes way. With none, new misses are relayed without being stored."""

Opening = Callable[[], Awaitable[Source | Relay]]


class Transfers:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._by_resource: dict[bytes, list[Transfer]] = {}
        self._readers: dict[bytes, int] = {}
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    @property
    def full(self) -> bool:
        return len(self._tasks) >= MAX_TRANSFERS and self._any_idle() is None

    def add_reader(self, resource: bytes) -> None:
        """The resource's transfers stay open for it, however slow it is."""
        self._readers[resource] = self._readers.get(resource, 0) + 1

    def remove_reader(self, resource: bytes) -> None:
        if others := self._readers.pop(resource) - 1:
            self._readers[resource] = others

    def of(self, resource: bytes) -> list[Transfer]:
        listed = self._by_resource.get(resource)
        return [each for each in listed if not each.outdated] if listed else []

    def start(self, transfer: Transfer, opening: Opening) -> None:
        self._list(transfer)
        self._spawn(transfer, opening)

    async def lead_alone(self, transfer: Transfer, opening: Opening) -> Found | Relay:
        """For a response that is unlikely to be shareable. A task is started only if it is."""
        self._list(transfer)
        try:
            opened = await opening()
        except BaseException as error:
            self._end(transfer, error if isinstance(error, UpstreamError) else None)
            raise
        if isinstance(opened, Relay):
            self._end(transfer, None)
            return opened

        async def already_open() -> Source:
            return opened

        self._spawn(transfer, already_open)
        return await transfer.lead()

    def outdate(self, resource: bytes) -> None:
        for transfer in self.of(resource):
            transfer.outdated = True

    def outdate_covered(self, purge: Purge) -> None:
        for transfer in self._all():
            head = None if transfer.source is None else transfer.source.head
            transfer.outdated |= purge.covers(transfer.want.resource, head)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _list(self, transfer: Transfer) -> None:
        to = transfer.want.to
        transfer.outdated = not to.route.belongs_to(self._store.origin)
        self._by_resource.setdefault(to.resource, []).append(transfer)

    def _spawn(self, transfer: Transfer, opening: Opening) -> None:
        if len(self._tasks) >= MAX_TRANSFERS and (idle := self._any_idle()):
            idle.give_up()
        task = self._loop.create_task(self._run(transfer, opening))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _end(self, transfer: Transfer, failure: Exception | None) -> None:
        resource = transfer.want.to.resource
        if failure is not None and not transfer.via_sibling:
            self._store.note_fate(resource, Reason.ORIGIN_FAILED)
        transfer.end(failure)
        listed = self._by_resource[resource]
        listed.remove(transfer)
        if not listed:
            del self._by_resource[resource]

    def _any_idle(self) -> Transfer | None:
        return next((each for each in self._all() if each.idle), None)

    def _all(self) -> Iterator[Transfer]:
        return chain.from_iterable(self._by_resource.values())

    async def _run(self, transfer: Transfer, opening: Opening) -> None:
        resource = transfer.want.resource
        failure: Exception | None = None
        try:
            opened = await opening()
            if isinstance(opened, Relay):
                transfer.hand_over(opened)
                return
            try:
                if opened.head.storable and not transfer.outdated:
                    self._make_current(resource, opened.head)
                transfer.begin(opened)
                await transfer.pour(self._store, lambda: resource in self._readers)
            finally:
                opened.body.close()
        except (UpstreamError, Unavailable) as error:
            failure = error
        except asyncio.CancelledError:
            failure = UpstreamError("was left, as the cell is stopping")
            raise
        except Exception as error:
            log.exception("failed to fetch %r", resource.partition(b"?")[0][:200])
            failure = UpstreamError(f"could not be read: {error}")
        finally:
            self._end(transfer, failure)

    def _make_current(self, resource: bytes, head: Head) -> None:
        self._store.make_current(resource, head)
        for other in self.of(resource):
            if other.source is not None:
                theirs = other.source.head
                replaced = theirs.variant == head.variant and theirs.version != head.version
                other.superseded |= replaced or theirs.vary != head.vary
