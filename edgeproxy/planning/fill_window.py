"""Uses each fill window: for what the plan lacks, and for the segments that the keeper wishes."""

import asyncio
import logging

from edgeproxy.placement.allowance import next_opening
from edgeproxy.planning.plan_fetcher import PlanFetcher
from edgeproxy.proxy.cache import Cache
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.ranges import MAX_RUN_SLICES

log = logging.getLogger(__name__)

CHECK_SECONDS = 1.0
SIZE_MARGIN = 1.25
"""A segment may be so much larger than the one that its size is guessed from."""
MAX_FAILURES = 16
"""So many in a row end the night's wishes: the origin is away, or the URLs are guessed wrongly."""


class WindowFiller:
    def __init__(self, cache: Cache, fetcher: PlanFetcher) -> None:
        self._cache, self._fetcher, self._allowance = cache, fetcher, fetcher.allowance
        cache.tracker.keeps_examples = True
        cache.tracker.mark_time(fetcher.now)

    async def run(self) -> None:
        while True:
            # The clock may be set, or change to summer time, so no one long sleep will do.
            opening = next_opening(self._allowance.windows, self._fetcher.now)
            while self._fetcher.now < opening:
                await asyncio.sleep(CHECK_SECONDS)
            self._fetcher.try_again()
            await self._fetch_wishes()

    async def _fetch_wishes(self) -> None:
        fetcher, fetched, failures = self._fetcher, 0, 0
        for wish in self._cache.tracker.wishes(fetcher.now, self._lacking_id):
            await asyncio.sleep(0)
            if wish is None:
                continue
            name, segment, size = wish
            if size * SIZE_MARGIN > self._allowance.left(fetcher.now) or failures >= MAX_FAILURES:
                break
            if request := fetcher.request_for(name):
                request.segment, request.likely_size = segment, size
                has_come = await fetcher.fetch(request, name.variant, MAX_RUN_SLICES)
                fetched, failures = fetched + has_come, 0 if has_come else failures + 1
        if fetched or failures:
            log.info("fetched %d segments in the fill window, for the day to come", fetched)

    def _lacking_id(self, name: ItemName) -> int | None:
        store, is_here = self._cache.store, self._cache.group.homes.is_here(name.resource, 0)
        return store.id_of(name) if is_here and not store.holds(name) else None
