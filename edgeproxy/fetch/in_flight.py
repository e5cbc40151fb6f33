"""The fetches under way, and the tasks that run them."""

import asyncio
import logging
from collections.abc import Iterator
from itertools import chain

from edgeproxy.fetch.fetch import CacheableResponse, Fetch, Opening, Readers
from edgeproxy.fetch.item_request import Answer, ItemRequest, Unavailable
from edgeproxy.rules.head import Head
from edgeproxy.rules.purge_scope import Purge
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.store import Store
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

log = logging.getLogger(__name__)

MAX_FETCHES = 512
"""The most fetches at once. Beyond it an idle one makes way, or misses are passed unstored."""


class FetchesInFlight:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._by_resource: dict[bytes, list[Fetch]] = {}
        self._readers: Readers = {}
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()

    def __iter__(self) -> Iterator[Fetch]:
        return chain.from_iterable(self._by_resource.values())

    def __len__(self) -> int:
        return len(self._tasks)

    @property
    def full(self) -> bool:
        return len(self._tasks) >= MAX_FETCHES and self._any_idle() is None

    def add_reader(self, reader: ItemRequest) -> None:
        """Keeps the resource's fetches open for a reader, however slow it is."""
        self._readers.setdefault(reader.resource, set()).add(reader)

    def remove_reader(self, reader: ItemRequest) -> None:
        (readers := self._readers[reader.resource]).remove(reader)
        if not readers:
            del self._readers[reader.resource]

    def of(self, resource: bytes) -> list[Fetch]:
        listed = self._by_resource.get(resource)
        return [each for each in listed if not each.outdated] if listed else []

    def of_version(self, resource: bytes, version: int) -> list[Fetch]:
        fetches = self.of(resource)
        return [each for each in fetches if each.response and each.response.head.version == version]

    def add(self, request: ItemRequest, variant: bytes, *, via_sibling: bool = False) -> Fetch:
        """Lists a new fetch. `start` or `lead_alone` must follow."""
        fetch = Fetch(request, variant, self._readers, via_sibling)
        fetch.outdated = not request.to.route.belongs_to(self._store.origin)
        self._by_resource.setdefault(request.to.resource, []).append(fetch)
        return fetch

    def start(self, fetch: Fetch, opening: Opening) -> None:
        if len(self._tasks) >= MAX_FETCHES and (idle := self._any_idle()):
            idle.give_up()
        task = self._loop.create_task(self._run(fetch, opening))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def lead_alone(self, fetch: Fetch, opening: Opening) -> Answer:
        """Fetches in the caller's task, and starts another only if the response is shareable."""
        fetch.leader = fetch.request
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

        self.start(fetch, already_open)
        return await fetch.lead(fetch.request)

    def outdate(self, resource: bytes) -> None:
        for fetch in self.of(resource):
            fetch.outdated = True

    def outdate_covered(self, purge: Purge) -> None:
        for fetch in self:
            head = None if fetch.response is None else fetch.response.head
            fetch.outdated |= purge.covers(fetch.request.resource, head)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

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
        return next((each for each in self if each.idle), None)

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
                await fetch.stream(self._store)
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
