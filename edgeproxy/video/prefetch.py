"""Fetches URLs, and what the manifests among them name, before a viewer asks."""

import asyncio
import zlib
from contextlib import closing
from typing import NamedTuple

from edgeproxy.config.route_values import as_sent, read_request_fields
from edgeproxy.errors import describe_os_error
from edgeproxy.fetch.item_request import ItemRequest, LookupResult, Unavailable
from edgeproxy.jobs.orders import (
    MAX_ORDER_BYTES,
    MAX_PREFETCH_URLS,
    Busy,
    PrefetchOrder,
    Problem,
    Url,
    parse_url,
)
from edgeproxy.jobs.running import Job, Jobs
from edgeproxy.observe.redaction import Redactor
from edgeproxy.pacing import paced
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.lookup import Lookup
from edgeproxy.proxy.reader import ObjectReader
from edgeproxy.proxy.resuming import ObjectChanged
from edgeproxy.proxy.sinks import CallbackSink
from edgeproxy.routing.route import Destination
from edgeproxy.routing.router import Router
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.media import is_manifest
from edgeproxy.rules.request import RequestFields
from edgeproxy.server.parsing import HttpError
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

MAX_RUNNING = 4
FETCHES_AT_ONCE = 4
MAX_PROBLEMS_OF_A_KIND = 50
MAX_NESTING = 3
MAX_MANIFEST_BYTES = 8_000_000
YIELD_SECONDS = 0.1
_NO_HOST = b"cell.invalid"
_REDACT = Redactor(())


class _Task(NamedTuple):
    url: Url
    depth: int = 0
    is_manifest: bool = False


class _Skipped(Exception):
    pass


class Prefetcher:
    def __init__(self, cache: Cache, router: Router, jobs: Jobs) -> None:
        self._cache, self._router, self._jobs = cache, router, jobs

    def order(self, order: PrefetchOrder) -> Job:
        """Starts a prefetch job. Raises ValueError or Busy."""
        if not 0 < len(order.urls) <= MAX_PREFETCH_URLS:
            raise ValueError(f"give 1 to {MAX_PREFETCH_URLS} URLs, not {len(order.urls)}")
        if self._jobs.running("prefetch") >= MAX_RUNNING:
            raise Busy(f"{MAX_RUNNING} prefetches are running; wait for one, or cancel it")
        job = Job("prefetch")
        self._jobs.start(job, _Prefetch(self._cache, self._router, order, job).run())
        return job


class _Prefetch:
    def __init__(self, cache: Cache, router: Router, order: PrefetchOrder, job: Job) -> None:
        self._cache, self._router, self._follow = cache, router, order.follow
        self._fields = RequestFields(list(read_request_fields(order.headers)))
        self._status = job.status
        self._seen: set[Url] = set()
        self._seen_bytes = 0
        self._queue: asyncio.Queue[_Task] = asyncio.Queue()
        for url in order.urls:
            self._add(_Task(parse_url(url)))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            workers = [group.create_task(self._work()) for _ in range(FETCHES_AT_ONCE)]
            await self._queue.join()
            for worker in workers:
                worker.cancel()

    def _add(self, task: _Task) -> None:
        if task.url in self._seen:
            return
        self._seen_bytes += len(task.url.target)
        if len(self._seen) >= MAX_PREFETCH_URLS or self._seen_bytes > MAX_ORDER_BYTES:
            raise ValueError(
                f"a prefetch takes {MAX_PREFETCH_URLS} URLs or {MAX_ORDER_BYTES} bytes"
            )
        self._seen.add(task.url)
        self._status.total += 1
        self._queue.put_nowait(task)

    async def _work(self) -> None:
        while True:
            task = await self._queue.get()
            try:
                await self._fetch(task)
            except _Skipped as why:
                self._note(task.url, str(why), failed=False)
            except (HttpError, ValueError) as why:
                self._note(task.url, str(why), failed=True)
            except UpstreamError as why:
                self._note(task.url, f"the origin {str(why) or 'does not answer'}", failed=True)
            except (Unavailable, ObjectChanged):
                self._note(task.url, "it changed while it was fetched", failed=True)
            self._status.done += 1
            self._queue.task_done()
            await asyncio.sleep(0)  # What is held already needs no waiting, and viewers do.

    def _note(self, url: Url, why: str, *, failed: bool) -> None:
        status = self._status
        status.failed += failed
        status.skipped += not failed
        # Failures have room of their own, however much is skipped.
        if (status.failed if failed else status.skipped) <= MAX_PROBLEMS_OF_A_KIND:
            shown = (b"//" + url.host if url.host else b"") + _REDACT(url.target)
            status.problems.append(Problem(shown.decode()[:500], why))

    async def _fetch(self, task: _Task) -> None:
        to = self._router.locate(task.url.host or b"", task.url.target)
        if to.route.settings.forward_host and not to.host:
            raise ValueError("its route forwards the Host, so give the whole URL")
        if to.route.settings.bypass:
            raise _Skipped("its route bypasses the cache")
        disk = self._cache.store.disk
        if disk.is_unwritable and disk.refusal is not None:
            raise ValueError(f"the disk takes no writes: {describe_os_error(disk.refusal)}")
        while self._cache.fetches.full:
            await asyncio.sleep(YIELD_SECONDS)
        ranged = to.route.settings.cache_first is not None
        request = ItemRequest(to, self._fields, ranged=ranged, motive=Motive.PREFETCH)
        first = await Lookup(self._cache, request).run()
        status, fields = _head_of(first)
        announced = task.is_manifest or is_manifest(to.target, fields.get(b"content-type"))
        follows = self._follow and announced and task.depth < MAX_NESTING
        succeeded = status in (200, 203, 206)
        manifest = bytearray() if follows and succeeded else None
        if isinstance(first, UpstreamResponse):
            await _read_relayed(first, manifest)
        elif succeeded:
            await self._read_stored(request, first, manifest)
        if not succeeded:
            raise ValueError(f"the origin answered {status}")
        if manifest is not None:
            await self._add_named(task, to, _decoded(manifest, fields))
        elif isinstance(first, UpstreamResponse):
            raise _Skipped("the response may not be stored")

    async def _read_stored(
        self, request: ItemRequest, first: LookupResult, manifest: bytearray | None
    ) -> None:
        def take(content: memoryview, _: object) -> None:
            self._status.bytes += len(content)
            self._cache.stats.prefetched_bytes += len(content)
            _collect(manifest, content)

        stop = first.head.length
        if stop is not None and manifest is None:
            stop = min(stop, request.to.route.kept_slices * SLICE_BYTES)
        await ObjectReader(self._cache, None, request, first, 0, stop).send(CallbackSink(take))

    async def _add_named(self, task: _Task, to: Destination, manifest: bytes) -> None:
        # Loaded here, so that a cell which never prefetches does not carry the libraries.
        from edgeproxy.video.manifests import named_in

        here = b"http://%b%b" % (task.url.host or _NO_HOST, task.url.target)
        async for some in paced(await asyncio.to_thread(named_in, manifest, here.decode())):
            # A key may be given as data:, or for a DRM system to find.
            for each in (one for one in some if one.url.lower().startswith(("http:", "https:"))):
                if url := self._within_routes(each.url, task.url.host, to):
                    self._add(_Task(url, task.depth + 1, each.is_manifest))
                else:
                    self._status.total += 1
                    self._status.done += 1
                    shown = Url(None, as_sent(each.url).encode())
                    self._note(shown, "it is outside the configured routes", failed=False)

    def _within_routes(self, url: str, host: bytes | None, manifest: Destination) -> Url | None:
        """The URL as this cell serves it, or None. A route for any host does not make it ours."""
        try:
            named = parse_url(url)
        except ValueError:
            return None
        if named.host == (host or _NO_HOST):
            return Url(host, named.target)
        if self._router.names_host(named.host or b""):
            return named
        for origin in manifest.route.origins:
            is_its_own = named.host == origin.url.authority.encode()
            if is_its_own and (target := origin.viewers_target(named.target)):
                return Url(host, target)
        return None


def _head_of(first: LookupResult | UpstreamResponse) -> tuple[int, Fields]:
    if isinstance(first, UpstreamResponse):
        return first.status, first.fields
    return first.head.status, first.head.fields()


async def _read_relayed(upstream: UpstreamResponse, manifest: bytearray | None) -> None:
    with closing(upstream.body):
        while manifest is not None and (content := await upstream.body.read()):
            _collect(manifest, content)


def _collect(manifest: bytearray | None, content: bytes | memoryview) -> None:
    if manifest is not None:
        manifest += content
        _check_size(manifest)


def _check_size(manifest: bytes | bytearray) -> None:
    if len(manifest) > MAX_MANIFEST_BYTES:
        raise ValueError(f"the manifest is larger than {MAX_MANIFEST_BYTES} bytes")


def _decoded(manifest: bytearray, fields: Fields) -> bytes:
    if fields.tokens(b"content-encoding") in ([], [b"identity"]):
        return bytes(manifest)
    try:
        # The window's extra 32 accepts both gzip and deflate.
        plain = zlib.decompressobj(zlib.MAX_WBITS + 32).decompress(manifest, MAX_MANIFEST_BYTES + 1)
    except zlib.error:
        raise ValueError("the manifest's content coding is not gzip or deflate") from None
    _check_size(plain)
    return plain
