"""Reads the manifests that pass into the table of titles, in a thread that gives way to hits."""

import asyncio
import logging
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from edgeproxy.proxy.watching import Asked
from edgeproxy.routing.router import Router
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import without_parameters
from edgeproxy.server.parsing import HttpError
from edgeproxy.video.named import Variables
from edgeproxy.video.on_behalf import url_of
from edgeproxy.video.titles import MAX_PART_OF_TABLE, Listing, Titles, empty_listing, fill_listing

log = logging.getLogger(__name__)

MAX_LEARNT_BYTES = 2 << 20
"""The largest manifest that is read, with or without its content coding."""
MAX_LEARNT_TAGS = 50_000
"""Of an MPD, whose elements are all freed in one step."""
MAX_WAITING, MAX_WAITING_BYTES, MAX_COPIED_BYTES = 64, 8 << 20, 8 << 20
REMEMBERED_CODINGS = 4
TURN_SECONDS, REST_SECONDS = 0.0003, 0.0006

# Low-latency HLS asks for one playlist under ever new URLs.
_DELIVERY_DIRECTIVES = re.compile(rb"_HLS_")


class _Source(NamedTuple):
    asked: Asked
    response: Head | Fields
    content: bytes
    digest: int


class _Stopped(Exception):
    pass


class Learner:
    def __init__(
        self,
        titles: Titles,
        router: Router,
        clock: Callable[[], float],
        on_learnt: Callable[[Listing], Awaitable[None]],
    ) -> None:
        self._titles, self._router, self._clock, self._on_learnt = titles, router, clock, on_learnt
        self.newcomers: Counter[bytes] = Counter()
        self.copied_bytes = 0
        self._waiting: dict[bytes, _Source] = {}
        self._reading: tuple[bytes, int] | None = None
        self._has_work = asyncio.Event()
        self._turn_ends, self._is_stopped = 0.0, False

    @property
    def is_idle(self) -> bool:
        return not (self._waiting or self._reading)

    def offer(self, asked: Asked, response: Head | Fields, content: bytes) -> None:
        """Has a manifest read, unless this version has been, or too many wait."""
        if len(content) > MAX_LEARNT_BYTES:
            return
        key = without_parameters(asked.to.resource, _DELIVERY_DIRECTIVES)
        digest, known = xxh3_64_intdigest(content), self._still_good(key)
        is_known = known is not None and (digest, self._titles.importable(key)) in known.codings
        if not is_known and self._reading != (key, digest):
            self._enqueue(key, _Source(asked, response, content, digest))

    async def run(self) -> None:
        # Not the loop's own pool, whose threads the disk and reloads need.
        thread = ThreadPoolExecutor(1, "manifests")
        try:
            while True:
                await self._has_work.wait()
                await self._learn_next(thread)
        finally:
            self._is_stopped = True
            thread.shutdown(wait=False)

    def _enqueue(self, key: bytes, source: _Source) -> None:
        if older := self._waiting.pop(key, None):
            self._count_out(older)
        self._waiting[key] = source
        self.newcomers[source.asked.headers.client] += 1
        self._has_work.set()
        sizes = {key: len(each.content) for key, each in self._waiting.items()}
        while len(sizes) > MAX_WAITING or sum(sizes.values()) > MAX_WAITING_BYTES:
            del sizes[largest := max(sizes, key=sizes.__getitem__)]
            self._count_out(self._waiting.pop(largest))

    def _count_out(self, source: _Source) -> None:
        client = source.asked.headers.client
        self.newcomers[client] -= 1
        if not self.newcomers[client]:
            del self.newcomers[client]

    async def _learn_next(self, thread: ThreadPoolExecutor) -> None:
        # The smallest first, so that live playlists do not queue behind films.
        key = min(self._waiting, key=lambda each: len(self._waiting[each].content))
        source = self._waiting.pop(key)
        if not self._waiting:
            self._has_work.clear()
        self._reading = key, source.digest
        importable, known = self._titles.importable(key), self._still_good(key)
        read = partial(self._read, key, source, importable, known, self._clock())
        listing = await asyncio.get_running_loop().run_in_executor(thread, read)
        listing.codings = [(source.digest, importable), *listing.codings][:REMEMBERED_CODINGS]
        if listing is not known:
            for _ in self._titles.put(listing):
                await asyncio.sleep(0)
        self._count_out(source)
        await self._on_learnt(listing)
        self._reading = None

    def _still_good(self, key: bytes) -> Listing | None:
        known = self._titles.listing(key)
        return known if known and self._clock() <= known.good_until else None

    def _read(
        self, key: bytes, source: _Source, importable: Variables, known: Listing | None, now: float
    ) -> Listing:
        """Runs in the thread. What cannot be read gives an empty listing, so is not tried again."""
        # Loaded here, so that a cell which meets no manifest does not carry the parsers.
        from edgeproxy.video.manifests import decoded, read_manifest

        version, response = (source.digest, importable), source.response
        try:
            fields = response.fields() if isinstance(response, Head) else response
            content, url = decoded(source.content, fields, MAX_LEARNT_BYTES), url_of(source.asked)
            version = xxh3_64_intdigest(content), importable
            if known is not None and known.version == version:
                return known
            listing = empty_listing(key, version)
            if content.count(b"<") > MAX_LEARNT_TAGS:
                raise ValueError(f"it has over {MAX_LEARNT_TAGS} tags")
            manifest = read_manifest(content, str(url), importable, now, self._give_way)
            locate = partial(self._locate, source.asked.headers.host, url.authority)
            fill_listing(listing, manifest, locate, self._titles.limit // MAX_PART_OF_TABLE)
        except Exception as error:
            is_foreseen = isinstance(error, ValueError | _Stopped)
            level, path = logging.DEBUG if is_foreseen else logging.ERROR, key.partition(b"?")[0]
            log.log(level, "no read-ahead from %r: %s", path[:200], error, exc_info=not is_foreseen)
            return empty_listing(key, version)
        if listing.good_until < float("inf"):
            listing.renew = partial(self._enqueue, key, source)
            listing.size += len(source.content) + len(source.asked.headers.block)
        return listing

    def _locate(self, host: bytes, authority: str, url: str) -> tuple[bytes, bytes] | None:
        self._give_way()
        named, _, rest = url.partition("://")[2].partition("/")
        target = b"/" + rest.encode()
        if named != authority and not self._router.names_host(host := named.encode()):
            return None
        with suppress(HttpError):
            to = self._router.locate(host, target)
            return None if to.route.settings.bypass else (to.resource, target)
        return None

    def _give_way(self) -> None:
        """Left to itself, a thread keeps the interpreter for 5 ms after each call of the loop's."""
        if time.perf_counter() > self._turn_ends:
            if self._is_stopped:
                raise _Stopped
            time.sleep(REST_SECONDS)
            self._turn_ends = time.perf_counter() + TURN_SECONDS


class Copy:
    """Collects a manifest while it is sent. All copies together have a limit."""

    def __init__(
        self, learner: Learner, asked: Asked, response: Head | Fields, missed: Callable[[], None]
    ) -> None:
        self._learner, self._asked, self._response, self._missed = learner, asked, response, missed
        self._content: bytearray | None = bytearray()

    def add(self, content: bytes | memoryview) -> None:
        if self._content is not None:
            self._content += content
            self._learner.copied_bytes += len(content)
            is_too_long = len(self._content) > MAX_LEARNT_BYTES
            if is_too_long or self._learner.copied_bytes > MAX_COPIED_BYTES:
                self._let_go()

    def close(self, *, is_whole: bool) -> None:
        if self._content is not None and is_whole:
            self._learner.offer(self._asked, self._response, bytes(self._content))
        elif self._content is not None:
            self._missed()
        self._let_go()

    def _let_go(self) -> None:
        self._learner.copied_bytes -= len(self._content or b"")
        self._content = None
