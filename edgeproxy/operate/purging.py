"""Turns an operator's order into a purge, here and at the siblings."""

import asyncio
import logging
from collections.abc import Callable, Iterator

from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.observe.stats import Stats
from edgeproxy.operate.jobs import Job, Jobs
from edgeproxy.operate.orders import (
    MAX_PURGE_SELECTORS,
    Busy,
    CellResult,
    JobStatus,
    PurgeOrder,
    parse_url,
)
from edgeproxy.proxy.finder import Finder
from edgeproxy.routing.router import Router
from edgeproxy.rules.purging import ANY_HOST, Purge, split_tags
from edgeproxy.server.parsing import Refusal
from edgeproxy.store.purges import MAX_PENDING, PendingPurge
from edgeproxy.store.sweeper import Sweeper

log = logging.getLogger(__name__)

MAX_PURGE_BYTES = 2_000_000


class Purger:
    def __init__(
        self,
        finder: Finder,
        router: Router,
        group: Group,
        jobs: Jobs,
        stats: Stats,
        clock: Callable[[], float],
    ) -> None:
        self._purges = finder.store.purges
        self._transfers = finder.transfers
        self._sweeper = Sweeper(finder.store)
        self._router = router
        self._group = group
        self._jobs = jobs
        self._stats = stats
        self._clock = clock

    def resume(self) -> None:
        """Go on with those that the last process left unfinished."""
        for pending in self._purges.pending:
            self._start(pending, asyncio.Event())

    async def order(self, order: PurgeOrder) -> Job:
        """Returns when it is in force in every cell that answers. Raises ValueError or Busy."""
        purge = _purge_for(order, self._router)
        job, in_force = self._take(purge)
        log.info(
            "purge %s: %d URLs, %d prefixes, %d tags",
            *(job.status.id, len(order.urls), len(order.prefixes), len(order.tags)),
        )
        # Shielded: an operator who hangs up must not leave the group half purged.
        answers = await asyncio.shield(
            self._group.call_each(messages.PURGE, messages.encode(purge))
        )
        await in_force.wait()
        job.status.cells = [CellResult(self._group.me.name, True)] + [
            CellResult(each.hello.name if each.hello else str(each.address), each in answers)
            for each in self._group.siblings
        ]
        return job

    async def take_from_sibling(self, purge: Purge) -> None:
        await self._take(purge)[1].wait()

    def _take(self, purge: Purge) -> tuple[Job, asyncio.Event]:
        if self._purges.full:
            raise Busy(f"{MAX_PENDING} purges are still searching the disk; try again later")
        self._stats.purges["soft" if purge.soft else "hard"] += 1
        self._transfers.outdate_covered(purge)
        in_force = asyncio.Event()
        return self._start(self._purges.add(purge, self._clock()), in_force), in_force

    def _start(self, pending: PendingPurge, in_force: asyncio.Event) -> Job:
        def update(status: JobStatus) -> None:
            status.total, status.done = pending.total, pending.checked
            status.purged = pending.purged

        async def carry_out() -> None:
            try:
                await self._sweeper.enforce(pending)
            finally:
                in_force.set()
            await self._sweeper.sweep(pending)

        job = Job("purge")
        job.update = update
        self._jobs.start(job, carry_out())
        return job


def _purge_for(order: PurgeOrder, router: Router) -> Purge:
    count = len(order.urls) + len(order.prefixes) + len(order.tags)
    if not 0 < count <= MAX_PURGE_SELECTORS:
        raise ValueError(f"give 1 to {MAX_PURGE_SELECTORS} URLs, prefixes or tags, not {count}")
    for tag in order.tags:
        if split_tags(tag.encode()) != [tag.encode()]:
            raise ValueError(f"{tag[:200]!r} is not one tag; a tag has no spaces or commas")
    size = sum(map(len, order.tags))

    def bounded(keys: Iterator[bytes]) -> Iterator[bytes]:
        nonlocal size
        for key in keys:
            size += len(key)
            if size > MAX_PURGE_BYTES:
                break
            yield key

    resources = frozenset(bounded(key for url in order.urls for key in _resources(url, router)))
    prefixes = tuple(bounded(key for url in order.prefixes for key in _prefixes(url, router)))
    if size > MAX_PURGE_BYTES:
        raise ValueError(f"the purge names more than {MAX_PURGE_BYTES} bytes; split it")
    tags = frozenset(tag.encode() for tag in order.tags)
    return Purge(resources=resources, prefixes=prefixes, tags=tags, soft=order.soft)


def _resources(url: str, router: Router) -> list[bytes]:
    """A path alone stands for itself under every host."""
    host, target = parse_url(url)
    if host is not None:
        try:
            return [router.locate(host, target).resource]
        except Refusal as refusal:
            raise ValueError(f"{url[:200]!r}: {refusal}") from None
    routes = [route for route in router.routes if route.covers(target.partition(b"?")[0])]
    if not routes:
        raise ValueError(f"{url[:200]!r}: no route matches this path")
    return [route.destination(ANY_HOST, target).resource for route in routes]


def _prefixes(url: str, router: Router) -> list[bytes]:
    host, prefix = parse_url(url)
    if prefix.endswith(b"*"):
        raise ValueError(f"{url[:200]!r}: a prefix takes no patterns; leave the * out")
    keys = []
    for route in router.routes if host is None else router.serving(host):
        covers_all = route.covers(prefix.partition(b"?")[0])
        if covers_all or route.prefix.startswith(prefix):
            keys.append(route.scope_for(host or ANY_HOST) + prefix)
        # Routes come in the order in which a request tries them, and none gets past this one.
        if host is not None and prefix.startswith(route.prefix + b"/"):
            break
    if not keys:
        raise ValueError(f"{url[:200]!r}: no route matches this prefix")
    return keys
