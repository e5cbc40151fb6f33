"""Fetches URLs, and what the manifests among them name, before a viewer asks."""

import asyncio
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import NamedTuple

from edgeproxy.config.route_values import read_request_fields
from edgeproxy.errors import describe_os_error
from edgeproxy.fetch.item_request import Answer, ItemRequest, LookupResult
from edgeproxy.fetch.unavailable import Unavailable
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
from edgeproxy.routing.urls import resolve
from edgeproxy.rules.fields import Fields, replaced
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.media import is_manifest
from edgeproxy.rules.ranges import run_length
from edgeproxy.rules.redirects import REDIRECT_STATUSES
from edgeproxy.rules.request import RequestFields
from edgeproxy.server.parsing import HttpError
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse
from edgeproxy.video.named import Variables, check_size

MAX_RUNNING = 4
FETCHES_AT_ONCE, MOST_FETCHES_AT_ONCE = 4, 32
MAX_PROBLEMS_OF_A_KIND = 50
MAX_NESTING = 3
MAX_REDIRECTS = 10
YIELD_SECONDS = 0.1
_VARIABLE_BYTES = 64
"""What keeping a variable counts as, beyond its text."""
_NO_HOST = b"cell.invalid"
_REDACT = Redactor(())


class _Task(NamedTuple):
    url: Url
    scheme: bytes
    """That of the URL which was ordered and led here."""
    depth: int = 0
    is_manifest: bool = False
    importable: Variables = frozenset()

    @property
    def whole_url(self) -> str:
        host, target = self.url
        return (b"%b://%b%b" % (self.scheme, host or _NO_HOST, target)).decode()


class _Skipped(Exception):
    pass


class Prefetcher:
    def __init__(
        self, cache: Cache, router: Router, jobs: Jobs, *, sends_scheme: bool = False
    ) -> None:
        """With `sends_scheme`, requests have X-Forwarded-Proto, as behind a load balancer."""
        self._cache, self._router, self._jobs = cache, router, jobs
        self._sends_scheme = sends_scheme

    def order(self, order: PrefetchOrder) -> Job:
        """Starts a prefetch job. Raises ValueError or Busy."""
        if not 0 < len(order.urls) <= MAX_PREFETCH_URLS:
            raise ValueError(f"give 1 to {MAX_PREFETCH_URLS} URLs, not {len(order.urls)}")
        if self._jobs.running("prefetch") >= MAX_RUNNING:
            raise Busy(f"{MAX_RUNNING} prefetches are running; wait for one, or cancel it")
        job = Job("prefetch")
        prefetch = _Prefetch(self._cache, self._router, order, job, self._sends_scheme)
        self._jobs.start(job, prefetch.run())
        return job


class _Prefetch:
    def __init__(
        self, cache: Cache, router: Router, order: PrefetchOrder, job: Job, sends_scheme: bool
    ) -> None:
        self._cache, self._router, self._follow = cache, router, order.follow
        given = list(read_request_fields(order.headers))
        self._sends_scheme = sends_scheme
        self._fields_by_scheme = {
            scheme: RequestFields(
                replaced(given, [(b"X-Forwarded-Proto", scheme)]) if sends_scheme else given
            )
            for scheme in (b"http", b"https")
        }
        self._status = job.status
        self._seen: set[tuple[Url, bytes, Variables]] = set()
        self._seen_bytes = 0
        self._group = asyncio.TaskGroup()
        self._workers: list[asyncio.Task[None]] = []
        self._queue: asyncio.Queue[_Task] = asyncio.Queue()
        for url in order.urls:
            scheme = b"http" if url.strip().lower().startswith("http:") else b"https"
            self._add(_Task(parse_url(url), scheme))

    async def run(self) -> None:
        async with self._group:
            self._have_workers(FETCHES_AT_ONCE)
            await self._queue.join()
            for worker in self._workers:
                worker.cancel()

    def _have_workers(self, count: int) -> None:
        while len(self._workers) < min(count, MOST_FETCHES_AT_ONCE):
            self._workers.append(self._group.create_task(self._work()))

    def _add(self, task: _Task) -> None:
        # One playlist names other files when it imports other values.
        identity = (task.url, task.scheme if self._sends_scheme else b"", task.importable)
        if identity in self._seen:
            return
        self._make_room(len(task.url.target))
        self._seen.add(identity)
        self._status.total += 1
        self._queue.put_nowait(task)

    def _make_room(self, size: int) -> None:
        self._seen_bytes += size
        if len(self._seen) >= MAX_PREFETCH_URLS or self._seen_bytes > MAX_ORDER_BYTES:
            raise ValueError(
                f"a prefetch takes {MAX_PREFETCH_URLS} URLs or {MAX_ORDER_BYTES} bytes"
            )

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
            status.problems.append(Problem(_shown(url), why))

    async def _fetch(self, task: _Task) -> None:
        """Follows redirects as a player does, so that the last URL is a manifest's base."""
        for hops in range(MAX_REDIRECTS + 1):
            with _after_redirect(task.url) if hops else nullcontext():
                request, first = await self._look_up(task)
                status, fields = _head_of(first)
                announced = is_manifest(request.to.target, fields.get(b"content-type"))
                task = task._replace(is_manifest=task.is_manifest or announced)
                location = fields.get(b"location")
                if status not in REDIRECT_STATUSES or location is None:
                    return await self._read(task, request, first)
                if isinstance(first, UpstreamResponse):
                    first.body.close()
                task = task._replace(url=self._redirected(task, request.to, location))
        raise ValueError(f"it is redirected more than {MAX_REDIRECTS} times")

    def _redirected(self, task: _Task, to: Destination, location: bytes) -> Url:
        target = resolve(location.decode(errors="surrogateescape"), resolve(task.whole_url))
        if target is None:
            raise ValueError("the origin redirects to a URL that is not http(s)://")
        if url := self._within_routes(str(target), task.url.host, to):
            return url
        raise ValueError(
            f"the origin redirects to another host, {target.authority[:260]}; "
            "list it in the route's follow_redirects to cache what it serves"
        )

    async def _look_up(self, task: _Task) -> tuple[ItemRequest, Answer]:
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
        fields = to.route.heeded(self._fields_by_scheme[task.scheme])
        request = ItemRequest(to, fields, ranged=ranged, motive=Motive.PREFETCH)
        request.slices_wanted = run_length(0, to.route.kept_slices) if ranged else 1
        return request, await Lookup(self._cache, request).run()

    async def _read(self, task: _Task, request: ItemRequest, first: Answer) -> None:
        status, fields = _head_of(first)
        follows = self._follow and task.is_manifest and task.depth < MAX_NESTING
        succeeded = status in (200, 203, 206)
        manifest = bytearray() if follows and succeeded else None
        if isinstance(first, UpstreamResponse):
            await _read_relayed(first, manifest)
        elif succeeded:
            await self._read_stored(request, first, manifest)
        if not succeeded:
            raise ValueError(f"the origin answered {status}")
        if manifest is not None:
            await self._add_named(task, request.to, bytes(manifest), fields)
        elif isinstance(first, UpstreamResponse):
            raise _Skipped("the response may not be stored")

    async def _read_stored(
        self, request: ItemRequest, first: LookupResult, manifest: bytearray | None
    ) -> None:
        def take(content: memoryview, _: object) -> None:
            self._status.bytes += len(content)
            self._cache.stats.prefetched_bytes += len(content)
            _collect(manifest, content)

        stop, link = first.head.length, self._cache.backhaul.link_of(request.to.route)
        if stop and manifest is None and link.is_slow:
            # So many files of this size are on their way at once when a long link is full.
            self._have_workers(FETCHES_AT_ONCE + 2 * link.bytes_in_flight // stop)
        if stop is not None and manifest is None:
            stop = min(stop, request.to.route.kept_slices * SLICE_BYTES)
        await ObjectReader(self._cache, None, request, first, 0, stop).send(CallbackSink(take))

    async def _add_named(
        self, task: _Task, to: Destination, content: bytes, fields: Fields
    ) -> None:
        # Loaded here, so that a cell which meets no manifest does not carry the parsers.
        from edgeproxy.video.manifests import decoded, read_manifest

        named, variables, *_ = await asyncio.to_thread(
            read_manifest, decoded(content, fields), task.whole_url, task.importable
        )
        if variables and any(each.is_manifest for each in named):
            self._make_room(
                sum(len(name) + len(value) + _VARIABLE_BYTES for name, value in variables)
            )
        async for some in paced(named):
            for each in some:
                if url := self._within_routes(each.url, task.url.host, to):
                    importable = variables if each.is_manifest else frozenset()
                    self._add(_Task(url, task.scheme, task.depth + 1, each.is_manifest, importable))
                else:
                    self._status.total += 1
                    self._status.done += 1
                    shown = Url(None, each.url.encode())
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


def _shown(url: Url) -> str:
    return ((b"//" + url.host if url.host else b"") + _REDACT(url.target)).decode()[:500]


@contextmanager
def _after_redirect(url: Url) -> Iterator[None]:
    """A problem is listed under the URL that was named, so its cause says where that led."""
    try:
        yield
    except _Skipped as why:
        raise _Skipped(f"redirected to {_shown(url)}: {why}") from None
    except (HttpError, ValueError) as why:
        raise ValueError(f"redirected to {_shown(url)}: {why}") from None


def _head_of(first: Answer) -> tuple[int, Fields]:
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
        check_size(manifest)
