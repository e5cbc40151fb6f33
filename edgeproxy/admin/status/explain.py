"""Says what a URL's key is, who holds it, and why. Nothing is fetched, and no request counted."""

import asyncio
from collections.abc import Iterator

from edgeproxy.admin.status.advice import advice_on
from edgeproxy.admin.status.queries import ask_live
from edgeproxy.admin.status.views import Copy, Explanation, ResourceStatus
from edgeproxy.group import messages
from edgeproxy.jobs.orders import parse_url
from edgeproxy.observe.redaction import Redactor
from edgeproxy.proxy.cache import Cache
from edgeproxy.routing.route import Destination
from edgeproxy.routing.router import Router
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.reasons import Reason
from edgeproxy.server.parsing import HttpError
from edgeproxy.store.item import Item

MAX_AT_ONCE = 8
MAX_FIELD_CHARACTERS = 300
MAX_HOLDERS_NAMED = 4


class Explainer:
    def __init__(self, cache: Cache, router: Router, redact: Redactor) -> None:
        self._group, self._store, self._clock = cache.group, cache.store, cache.clock
        self._router, self._redact, self._changes = router, redact, cache.changes
        self._turns = asyncio.Semaphore(MAX_AT_ONCE)

    async def answer_resource_status(self, resource: bytes) -> bytes:
        return messages.encode(await self._status_of(resource))

    async def explain_url(self, text: str) -> Explanation:
        """Explains a URL as an operator has typed it. Raises ValueError."""
        host, target = parse_url(text)
        path = target.partition(b"?")[0]
        by_host = host is None and any(
            route.covers(path) and (route.settings.host or route.settings.forward_host)
            for route in self._router.routes
        )
        need_host = "the host decides this path's route or key, so give the whole URL"
        try:
            to = self._router.locate(host or b"", target)
        except HttpError as refusal:
            raise ValueError(need_host if by_host else str(refusal)) from None
        if by_host and to.route.settings.forward_host:
            raise ValueError(need_host)
        notes = ["Some hosts have another route for this path; give the whole URL."] * by_host
        if not to.resource.endswith(target):
            notes.append("Some query parameters are left out of the key.")
        return await self._explain(to, notes)

    async def explain_key(self, key: bytes) -> Explanation:
        """Explains a cache key. Raises ValueError."""
        to = self._router.of_resource(key)
        if to is None:
            raise ValueError("no route of this cell has such a key")
        return await self._explain(to, [])

    async def _explain(self, to: Destination, notes: list[str]) -> Explanation:
        if self._turns.locked():
            raise ValueError("too many URLs are being explained just now; try again")
        group, resource = self._group, to.resource
        async with self._turns:
            own, answers = await asyncio.gather(
                self._status_of(resource),
                ask_live(group, messages.RESOURCE_STATUS, resource, ResourceStatus),
            )
        others = [
            answers.get(each) or ResourceStatus(name=each.label, answered=False)
            for each in group.siblings
        ]
        cells = sorted([own, *others], key=lambda each: each.name)
        home = group.homes.of(resource, 0)
        bypassed = f"Not cached: {Reason.BYPASS.meaning}."
        return Explanation(
            key=_text(resource),
            route=to.route.name,
            home=home,
            verdict=bypassed if to.route.settings.bypass else _verdict(cells, home),
            notes=[*notes, *_notes(cells), *advice_on(cells, to)],
            cells=cells,
        )

    async def _status_of(self, resource: bytes) -> ResourceStatus:
        store = self._store
        plain = store.id_of(ItemName(resource))
        status = ResourceStatus(name=self._group.me.name)
        status.validator_advised = self._changes.validator_for(resource)
        status.is_growing = resource in self._changes.growing
        for first in (plain, *store.index.variants(plain)):
            if (item_id := store.index.any_slice(first)) is not None:
                item = await store.reader.read(item_id, resource, for_use=False)
                if item is not None and item.name.resource == resource:
                    status.copies.append(self._copy(item))
        if event := store.events.of(plain):
            status.reason, status.why = event.reason.value, event.reason.meaning
            status.origin_status, status.seconds_ago = event.status, event.seconds_ago
        return status

    def _copy(self, item: Item) -> Copy:
        head, age = item.head, self._clock() - item.head.born
        stated = head.fields().get(b"cache-control") or b""
        return Copy(
            variant=_text(self._redact(head.variant))[:MAX_FIELD_CHARACTERS],
            status=head.status,
            bytes=head.length,
            slices=head.slice_count,
            slices_held=self._store.slices_held(item.name),
            age_seconds=max(age, 0),
            lifetime_seconds=head.lifetime,
            fresh=age < head.lifetime,
            planned=self._store.eviction.is_planned(item.id),
            cache_control=_text(stated)[:MAX_FIELD_CHARACTERS],
            joinable=head.strong,
            sliceable=head.sliceable,
        )


def _text(raw: bytes) -> str:
    return raw.decode(errors="backslashreplace")


def _verdict(cells: list[ResourceStatus], home: str) -> str:
    heard = [each for each in cells if each.answered]
    holders = [each.name for each in heard if each.copies]
    if len(holders) == 1:
        return f"Held once, by {holders[0]}."
    if len(holders) == len(heard):
        return f"Held everywhere: by all {len(heard)} cells."
    if holders:
        named = f": {', '.join(holders)}" if len(holders) <= MAX_HOLDERS_NAMED else ""
        return f"Held by {len(holders)} of {len(heard)} cells{named}."
    sources = [each for each in heard if each.why and each.reason != Reason.STORED]
    if not sources:
        return "Held nowhere, and no cell remembers a request for it."
    # The home would have kept the group's one copy, and it is the home that asks the origin.
    source = min(sources, key=lambda each: (each.name != home, each.seconds_ago or 0))
    status = "" if source.origin_status in (None, 200) else f" (status {source.origin_status})"
    return f"Held nowhere: {source.why}{status}."


def _notes(cells: list[ResourceStatus]) -> Iterator[str]:
    copies = [copy for cell in cells for copy in cell.copies]
    if copies and not any(each.fresh for each in copies):
        yield "No copy is fresh, so the origin is asked whether it has changed."
    if any(each.variant for each in copies):
        yield "The response has Vary, so a request must also match a copy's variant."
    if any(each.slices_held < each.slices for each in copies):
        yield "It is held in slices of 1 MiB, each of which earns its own room."
