"""The transfers under way, and the tasks that run them."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from itertools import chain

from edgeproxy.proxy.transfer import Source, Transfer
from edgeproxy.proxy.want import Unavailable
from edgeproxy.rules.head import Head
from edgeproxy.rules.purging import Purge
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.store import Store
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.relay import Relay

log = logging.getLogger(__name__)

MAX_TRANSFERS = 512
"""Beyond this an idle one makes way. With none, new misses are relayed without being stored."""

Opening = Callable[[], Awaitable[Source | Relay]]


class Transfers:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._by_resource: dict[bytes, list[Transfer]] = {}
        self._readers: Counter[bytes] = Counter()
        self._tasks: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    @property
    def full(self) -> bool:
        return len(self._tasks) >= MAX_TRANSFERS and self._any_idle() is None

    @contextmanager
    def being_read(self, resource: bytes) -> Iterator[None]:
        """The resource's transfers stay open meanwhile, however slow the reader is."""
        self._readers[resource] += 1
        try:
            yield
        finally:
            self._readers[resource] -= 1
            if not self._readers[resource]:
                del self._readers[resource]

    def of(self, resource: bytes) -> Iterator[Transfer]:
        return (each for each in self._by_resource.get(resource, ()) if not each.outdated)

    def start(self, transfer: Transfer, opening: Opening) -> None:
        if len(self._tasks) >= MAX_TRANSFERS and (idle := self._any_idle()):
            idle.give_up()
        transfer.outdated = not transfer.want.to.route.belongs_to(self._store.origin)
        self._by_resource.setdefault(transfer.want.resource, []).append(transfer)
        task = asyncio.create_task(self._run(transfer, opening))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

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
            if not transfer.via_sibling:
                self._store.note_fate(resource, Reason.ORIGIN_FAILED)
        except asyncio.CancelledError:
            failure = UpstreamError("was left, as the cell is stopping")
            raise
        except Exception as error:
            log.exception("failed to fetch %r", resource.partition(b"?")[0][:200])
            failure = UpstreamError(f"could not be read: {error}")
        finally:
            transfer.end(failure)
            self._by_resource[resource].remove(transfer)
            if not self._by_resource[resource]:
                del self._by_resource[resource]

    def _make_current(self, resource: bytes, head: Head) -> None:
        self._store.make_current(resource, head)
        for other in self.of(resource):
            if other.source is not None:
                theirs = other.source.head
                replaced = theirs.variant == head.variant and theirs.version != head.version
                other.superseded |= replaced or theirs.vary != head.vary
