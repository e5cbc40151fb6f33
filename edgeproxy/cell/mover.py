"""Fetches what a plan gives this cell and it lacks, at a bounded rate and behind viewers."""

import asyncio
from collections.abc import Callable
from time import perf_counter

from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.proxy.fill import read_from
from edgeproxy.proxy.finder import Finder
from edgeproxy.proxy.recent import RecentSet
from edgeproxy.proxy.want import Relay, Unavailable, Want
from edgeproxy.rules.keys import ItemName, fields_selecting, parse_item_key
from edgeproxy.rules.request import RequestFields
from edgeproxy.upstream.connection import UpstreamError

RETRY_SECONDS = 300
"""How long an item that the origin would not supply is left to viewers' own requests."""
KEYS_BETWEEN_PAUSES = 500
_SOURCES = {Outcome.SIBLING: "sibling", Outcome.REVALIDATED: "sibling", Outcome.ORIGIN: "origin"}


class Mover:
    def __init__(self, finder: Finder, rate: int, stats: Stats, clock: Callable[[], float]) -> None:
        self._finder = finder
        self._rate = rate
        self._stats = stats
        self._refused = RecentSet(RETRY_SECONDS, clock)
        self._pending: list[bytes] = []
        self._has_work = asyncio.Event()

    def follow(self, keys: list[bytes]) -> None:
        """Replace what is left to fetch. The most wanted come first."""
        self._pending = keys[::-1] if self._rate else []
        self._has_work.set()

    async def run(self) -> None:
        while True:
            while not self._pending:
                self._has_work.clear()
                await self._has_work.wait()
            key = self._pending.pop()
            name = parse_item_key(key)
            if not (self._finder.store.holds(name) or key in self._refused):
                await self._move(name)
            elif len(self._pending) % KEYS_BETWEEN_PAUSES == 0:
                await asyncio.sleep(0)

    async def _move(self, name: ItemName) -> None:
        began = perf_counter()
        moved = await self._fetch(name)
        took = perf_counter() - began
        # While viewers' fetches are under way, the plan has the link for half the time at most.
        courtesy = took if self._finder.transfers else 0
        await asyncio.sleep(max(moved / self._rate - took, courtesy))

    async def _fetch(self, name: ItemName) -> int:
        fields = fields_selecting(name.variant)
        if fields is None or self._finder.transfers.full:
            return 0
        # Only the one slice is asked for, in case the object is large.
        want = Want(name.resource, RequestFields(fields), name.slice_index, ranged=True)
        size = 0
        try:
            found = await self._finder.obtain(want)
            if isinstance(found, Relay):
                found.body.close()
                raise Unavailable
            while part := await read_from(found.content, size):
                size += len(part)
        except (UpstreamError, Unavailable):
            self._refused.add(name.key)
            return size
        if found.outcome in _SOURCES:
            self._stats.moved_bytes[_SOURCES[found.outcome]] += size
        if found.head.variant != name.variant:
            self._refused.add(name.key)
        return size
