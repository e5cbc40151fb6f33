"""Follows an origin's redirects, for as long as they lead to the route's listed hosts."""

from collections.abc import Awaitable, Callable

from edgeproxy.routing.locations import at_origin
from edgeproxy.routing.origins import Origin
from edgeproxy.routing.route import Destination
from edgeproxy.rules import redirects
from edgeproxy.rules.fields import Fields, Pair, replaced
from edgeproxy.units import OriginUrl
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.pool import Pool
from edgeproxy.upstream.response import UpstreamResponse

Sending = Callable[[Pool, OriginUrl, bytes, list[Pair], bytes], Awaitable[UpstreamResponse]]
"""Sends the request to a server, with this target, these fields and any Host to forward."""


class TooManyRedirects(UpstreamError):
    pass


async def follow(
    first: UpstreamResponse, origin: Origin, to: Destination, sent: list[Pair], send: Sending
) -> UpstreamResponse:
    """The last response of the chain that begins with `first`, which `sent` has asked for."""
    hosts, response, hops = to.route.redirect_hosts, first, 0
    start = here = at_origin(origin, to)
    has_left = False
    while True:
        is_redirect = response.status in redirects.REDIRECT_STATUSES
        reference = response.fields.get(b"location") if is_redirect else None
        there = here.resolve(reference) if reference else None
        if there is None or not hosts.allow(there.server, from_tls=here.server.tls):
            break
        response.body.close()
        if (hops := hops + 1) > redirects.MAX_REDIRECTS:
            raise TooManyRedirects(f"redirected more than {redirects.MAX_REDIRECTS} times")
        here, has_left = there, has_left or there.server != start.server
        if has_left:
            pool, fields = hosts.pool_for(here.server), redirects.for_another_host(sent)
            response = await send(pool, here.server, here.target, fields, b"")
        else:
            response = await send(origin.pool, here.server, here.target, sent, to.host)
    if hops:
        final = redirects.without_cookies(response.fields) if has_left else response.fields
        if there is not None:
            final = Fields(replaced(final.pairs, [(b"Location", bytes(there))]))
        the_routes = {name.lower() for name, _ in to.route.settings.request_headers}
        viewers = Fields(Fields(sent).without(the_routes))
        response.fields = redirects.carried_over(first.fields, final, viewers)
    return response
