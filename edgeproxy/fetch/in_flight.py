"""The transfers under way, and the tasks that run them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from itertools import chain

from edgeproxy.fetch.fetch import CacheableResponse, Fetch
from edgeproxy.fetch.item_request import LookupResult, Unavailable
from edgeproxy.rules.head import Head
from edgeproxy.rules.purge_scope import Purge
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.store import Store
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

log = logging.getLogger(__name__)

MAX_FETCHES = 512
"""Beyond this an idle one makes way. With none, new misses are relayed without being stored."""

Opening = Callable[[], Awaitable[CacheableResponse | UpstreamResponse]]


class FetchesInFlight:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._by_resource: dict[bytes, list[Fetch]] = {}
        self._readers: dict[bytes, int] = {}
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    @property
    def full(self) -> bool:
        return len(self._tasks) >= MAX_FETCHES and self._any_idle() is None

    def add_reader(self, resource: bytes) -> None:
        """The resource's transfers stay open for it, however slow it is."""
        self._readers[resource] = self._readers.get(resource, 0) + 1

    def remove_reader(self, resource: bytes) -> None:
        if others := self._readers.pop(resource) - 1:
            self._readers[resource] = others

    def of(self, resource: bytes) -> list[Fetch]:
        listed = self._by_resource.get(resource)
        return [each for each in listed if not each.outdated] if listed else []

    def start(self, fetch: Fetch, opening: Opening) -> None:
        self._list(fetch)
        self._spawn(fetch, opening)

    async def lead_alone(self, fetch: Fetch, opening: Opening) -> LookupResult | UpstreamResponse:
        """For a response that is unlikely to be shareable. A task is started only if it is."""
        self._list(fetch)
        try:
            opened = await opening()
        except BaseException as error:
            self._end(fetch, error if isinstance(error, UpstreamError) else None)
            raise
        if isinstance(opened, UpstreamResponse):
            self._end(fetch, None)
            return opened

        async def already_open() -> CacheableResponse:
            return opened

        self._spawn(fetch, already_open)
        return await fetch.lead()

    def outdate(self, resource: bytes) -> None:
        for fetch in self.of(resource):
            fetch.outdated = True

    def outdate_covered(self, purge: Purge) -> None:
        for fetch in self._all():
            head = None if fetch.response is None else fetch.response.head
            fetch.outdated |= purge.covers(fetch.request.resource, head)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _list(self, fetch: Fetch) -> None:
        to = fetch.request.to
        fetch.outdated = not to.route.belongs_to(self._store.origin)
        self._by_resource.setdefault(to.resource, []).append(fetch)

    def _spawn(self, fetch: Fetch, opening: Opening) -> None:
        if len(self._tasks) >= MAX_FETCHES and (idle := self._any_idle()):
            idle.give_up()
        task = self._loop.create_task(self._run(fetch, opening))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _end(self, fetch: Fetch, failure: Exception | None) -> None:
        resource = fetch.request.to.resource
        if failure is not None and not fetch.via_sibling:
            self._store.note_event(resource, Reason.ORIGIN_FAILED)
        fetch.end(failure)
        listed = self._by_resource[resource]
        listed.remove(fetch)
        if not listed:
            del self._by_resource[resource]

    def _any_idle(self) -> Fetch | None:
        return next((each for each in self._all() if each.idle), None)

    def _all(self) -> Iterator[Fetch]:
        return chain.from_iterable(self._by_resource.values())

    async def _run(self, fetch: Fetch, opening: Opening) -> None:
        resource = fetch.request.resource
        failure: Exception | None = None
        try:
            opened = await opening()
            if isinstance(opened, UpstreamResponse):
                fetch.hand_over(opened)
                return
            try:
                if opened.head.storable and not fetch.outdated:
                    self._make_current(resource, opened.head)
                fetch.begin(opened)
                await fetch.stream(self._store, lambda: resource in self._readers)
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
            self._end(fetch, failure)

    def _make_current(self, resource: bytes, head: Head) -> None:
        self._store.variants.make_current(resource, head)
        for other in self.of(resource):
            if other.response is not None:
                theirs = other.response.head
                replaced = theirs.variant == head.variant and theirs.version != head.version
                other.superseded |= replaced or theirs.vary != head.vary
