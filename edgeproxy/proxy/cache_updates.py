"""What a forwarded request does to the cache (RFC 9111 sections 4.3.5 and 4.4)."""

import asyncio

from edgeproxy.group import messages
from edgeproxy.proxy.cache import Cache
from edgeproxy.routing.route import Destination
from edgeproxy.routing.router import Router
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.invalidation import invalidates, targets_named
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.storing import FetchContext, refresh
from edgeproxy.rules.validation import head_matches
from edgeproxy.server.exchange import Exchange
from edgeproxy.server.parsing import HttpError
from edgeproxy.store.item import Item
from edgeproxy.upstream.response import UpstreamResponse


class CacheUpdates:
    """The updates of one request: made before it is sent, applied before its response is."""

    def __init__(self, cache: Cache, router: Router) -> None:
        self._cache, self._router = cache, router
        self._sent_at, self._latest_purge = cache.clock(), cache.store.purges.latest

    async def apply(self, exchange: Exchange, to: Destination, upstream: UpstreamResponse) -> None:
        fields = exchange.headers.fields
        if invalidates(exchange.method, upstream.status):
            await self._invalidate(exchange.headers.host, to, upstream.as_sent or upstream.fields)
        elif exchange.method == b"HEAD" and upstream.status == 200 and fields.looks_in_cache:
            await self._freshen(to, fields, upstream.fields)

    async def _invalidate(self, host: bytes, to: Destination, response: Fields) -> None:
        """Invalidates in every cell, so that the viewer's next request finds no old copy."""
        outdated = {to.resource}
        own_hosts = [host.lower(), (to.route.settings.origin_host or "").encode()]
        for origin in to.route.origins:
            hosts = [*own_hosts, origin.url.authority.encode()]
            named = targets_named(response, origin.own_target(to.target), hosts)
            for target in filter(None, map(origin.viewers_target, named)):
                try:
                    outdated.add(self._router.locate(host, target).resource)
                except HttpError:
                    continue
        message = messages.encode(messages.Invalidate(sorted(outdated)))
        was_held = self._cache.invalidate(outdated)
        await asyncio.shield(self._cache.group.call_all(messages.INVALIDATE, message))
        if was_held:
            # Or a crash could bring back what the origin has replaced.
            await self._cache.store.disk.catch_up()

    async def _freshen(self, to: Destination, fields: RequestFields, response: Fields) -> None:
        if to.route.settings.bypass:
            return
        store = self._cache.store
        name = await store.variants.name_of(to.resource, fields)
        if not store.holds(name):
            return
        await store.disk.wait_for_room()
        held = await store.reader.get(name)
        overtaken = store.purges.latest != self._latest_purge
        if held is None or overtaken or not to.route.belongs_to(store.origin):
            return
        now, validator = self._cache.clock(), to.route.settings.validator
        context = FetchContext(to.resource, fields, self._sent_at, now, 0, to.route.lifetimes)
        head = refresh(held.head, context, response).head
        if fields.authorized and not head.storable:
            return  # It says nothing of what others get.
        if not head.storable or head.vary != held.head.vary:
            self._cache.drop_version(held.name, held.head.version)
            return
        matches = head_matches(response, held.head, to.resource, validator)
        if not (matches and to.route.may_renew(held.head)):
            head = held.head.stale_from(now)
        if head.lifetime or held.head.lifetime:
            store.writer.put(Item(held.name, head, held.body))
