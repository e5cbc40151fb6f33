"""The fetches under way, and the tasks that run them."""

import asyncio
import logging
from collections.abc import Iterator
from functools import partial
from itertools import chain
from time import monotonic, perf_counter

from msgspec.structs import replace

from edgeproxy.fetch.desertion import DESERTED_SECONDS, Desertion
from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.fetch import Fetch
from edgeproxy.fetch.head_start import HeadStarts
from edgeproxy.fetch.item_request import Answer, ItemRequest
from edgeproxy.fetch.link import OriginLink
from edgeproxy.fetch.opened import Beginning, CacheableResponse, Opening
from edgeproxy.fetch.readers import Readers
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.purge_scope import Purge
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

log = logging.getLogger(__name__)

MAX_FETCHES = 512
"""The most fetches at once. Beyond it an idle one makes way, or misses are passed unstored."""
MAX_BEGINNINGS = 32
"""The most slices that wait for what a seek has skipped. Beyond it the oldest is given up."""
REVIEW_SECONDS = 0.02
WANTED_AGAIN_SECONDS = 86400


class FetchesInFlight:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._by_resource: dict[bytes, list[Fetch]] = {}
        self.readers = Readers()
        """Those whom fetches are kept open for, however slow they are."""
        self._desertion = Desertion(store, ExpiringSet(WANTED_AGAIN_SECONDS, monotonic))
        self._loop = asyncio.get_running_loop()
        self._tasks: dict[Fetch, asyncio.Task[None]] = {}
        self._beginnings: dict[Fetch, asyncio.Task[None]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._is_closed = False
        self.head_starts = HeadStarts(store.disk.stats)
        self._outdated_at = 0.0

    def __iter__(self) -> Iterator[Fetch]:
        return chain.from_iterable(self._by_resource.values())

    def __len__(self) -> int:
        return len(self._tasks.keys() | self._beginnings.keys())

    @property
    def full(self) -> bool:
        return len(self._tasks) >= MAX_FETCHES and self._any_idle() is None

    def of(self, resource: bytes) -> list[Fetch]:
        listed = self._by_resource.get(resource)
        return [each for each in listed if not each.outdated] if listed else []

    def of_version(self, resource: bytes, version: int) -> list[Fetch]:
        fetches = self.of(resource)
        return [each for each in fetches if each.response and each.response.head.version == version]

    def add(
        self, request: ItemRequest, variant: bytes, link: OriginLink, *, via_sibling: bool = False
    ) -> Fetch:
        """Lists a new fetch. `start`, `lead_alone`, `keep_whole` or `end_unstarted` must follow."""
        fetch = Fetch(request, variant, self.readers, link, via_sibling)
        fetch.outdated = not request.to.route.belongs_to(self._store.origin)
        # While it was not listed, a purge could not have marked it.
        fetch.outdated |= request.sent is not None and request.sent.at <= self._outdated_at
        self._by_resource.setdefault(request.to.resource, []).append(fetch)
        return fetch

    def start(self, fetch: Fetch, opening: Opening) -> None:
        if len(self._tasks) >= MAX_FETCHES and (idle := self._any_idle()):
            idle.give_up()
        self._tasks[fetch] = self._loop.create_task(self._run(fetch, opening))
        self._timer = self._timer or self._loop.call_later(REVIEW_SECONDS, self._review)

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

    def keep_whole(self, fetch: Fetch, head: Head, content: bytes) -> Item:
        """Ends a fetch whose one slice has come at once, and for which nobody else waits."""
        item = Item(ItemName(fetch.request.resource, head.variant), head, content)
        self._unlist(fetch)
        self._make_current(item.name.resource, head)
        item.confirmed = fetch.began
        fetch.put(self._store, item, changed_on_disk=True)
        return item

    def end_unstarted(self, fetch: Fetch) -> None:
        self._end(fetch, Unavailable())

    def outdate(self, resource: bytes) -> None:
        self._outdated_at = perf_counter()
        for fetch in self.of(resource):
            fetch.outdated = True

    def outdate_covered(self, purge: Purge) -> None:
        self._outdated_at = perf_counter()
        for fetch in self:
            head = None if fetch.response is None else fetch.response.head
            fetch.outdated |= purge.covers(fetch.request.resource, head)

    async def close(self) -> None:
        self.head_starts.close()
        self._is_closed, tasks = True, [*self._tasks.values(), *self._beginnings.values()]
        if self._timer is not None:
            self._timer.cancel()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._tasks.clear()

    def note_leaving(self, resource: bytes) -> None:
        """Ends at once what only a reader who has gone wanted."""
        now = perf_counter()
        for fetch in self._by_resource.get(resource, ()):
            if fetch not in self._tasks or fetch.is_needed or not fetch.is_running:
                continue
            fetch.deserted_at = now - DESERTED_SECONDS
            if self._desertion.is_over(fetch, now):
                self._tasks[fetch].cancel()
                if fetch.may_fill_the_link:
                    fetch.link.note_called_off(now)

    def _review(self) -> None:
        now = perf_counter()
        for fetch, task in self._tasks.items():
            if fetch.outdated and fetch.idle:
                fetch.give_up()  # Nobody can join it any more.
            if fetch.link.is_quick or not fetch.is_running:
                continue
            if self._desertion.is_over(fetch, now):
                task.cancel()
            elif fetch.teller is not None:
                fetch.teller.review(fetch.priority)
        self._timer = self._loop.call_later(REVIEW_SECONDS, self._review) if self._tasks else None

    def _end(self, fetch: Fetch, failure: Exception | None) -> None:
        self._tasks.pop(fetch, None)
        if isinstance(failure, UpstreamError) and not fetch.via_sibling:
            self._store.note_event(fetch.request.resource, Reason.ORIGIN_FAILED)
        fetch.end(failure, self._store.disk.stats)
        if (completing := self._beginnings.get(fetch)) is None:
            self._unlist(fetch)
        elif fetch.lacks_rest_of_first_slice():
            completing.cancel()

    def _unlist(self, fetch: Fetch) -> None:
        resource = fetch.request.resource
        listed = self._by_resource[resource]
        listed.remove(fetch)
        if not listed:
            del self._by_resource[resource]

    def _any_idle(self) -> Fetch | None:
        return next((each for each in self if each.idle), None)

    async def _run(self, fetch: Fetch, opening: Opening) -> None:
        resource, fetch.is_running = fetch.request.resource, True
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
                if opened.beginning is not None:
                    self._complete_later(fetch, opened.beginning)
                await fetch.stream(self._store)
            finally:
                opened.body.close()
        except (UpstreamError, Unavailable) as error:
            failure = error
        except asyncio.CancelledError:
            stopping = UpstreamError("was left, as the cell is stopping")
            failure = stopping if self._is_closed else Unavailable()
            raise
        except Exception as error:
            log.exception("failed to fetch %r", resource.partition(b"?")[0][:200])
            failure = UpstreamError(f"could not be read: {error}")
        finally:
            self._end(fetch, failure)

    def _complete_later(self, fetch: Fetch, beginning: Beginning) -> None:
        def finish(task: asyncio.Task[None]) -> None:
            error = None if task.cancelled() else task.exception()
            if error is not None and not isinstance(error, UpstreamError | Unavailable):
                log.error("failed to complete a slice", exc_info=error)
            beginning.body.close()
            beginning.fill.fail(Unavailable())
            del self._beginnings[fetch]
            if fetch not in self._tasks:
                self._unlist(fetch)

        for oldest in list(self._beginnings.values())[: 1 - MAX_BEGINNINGS]:
            oldest.cancel()
        is_worth_it = partial(self._is_worth_completing, fetch)
        task = self._loop.create_task(fetch.complete_first_slice(self._store, is_worth_it))
        self._beginnings[fetch] = task
        task.add_done_callback(finish)

    def _is_worth_completing(self, fetch: Fetch) -> bool:
        assert fetch.response is not None
        index, version = fetch.request.slice_index, fetch.response.head.version
        whole = replace(fetch.request, offset=0)
        # Of several seeks into one slice, the earliest completes it.
        for other in self.of_version(whole.resource, version):
            if other is fetch:
                break
            if other.distance_to(whole) is not None and not other.via_sibling:
                return False
        return fetch.slice_to_finish == index or self._desertion.is_worth_finishing(fetch, index)

    def _make_current(self, resource: bytes, head: Head) -> None:
        self._store.variants.make_current(resource, head)
        for other in self.of(resource):
            if other.response is not None:
                theirs = other.response.head
                replaced = theirs.variant == head.variant and theirs.version != head.version
                other.superseded |= replaced or theirs.vary != head.vary
