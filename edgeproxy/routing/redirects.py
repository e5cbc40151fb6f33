"""The hosts to which a route follows redirects, and its connections to them."""

import ssl
from collections import OrderedDict

from edgeproxy.config.routes import RouteSettings
from edgeproxy.network.connecting import Server
from edgeproxy.network.resolver import Resolver
from edgeproxy.rules.tenants import host_covers
from edgeproxy.units import OriginUrl
from edgeproxy.upstream.pool import Pool

MAX_POOLS = 32


class RedirectHosts:
    def __init__(
        self, route: RouteSettings, tls: ssl.SSLContext | None, resolver: Resolver
    ) -> None:
        self._route, self._tls, self._resolver = route, tls, resolver
        self._pools: OrderedDict[OriginUrl, Pool] = OrderedDict()
        self._closed = False

    def allow(self, server: OriginUrl, *, from_tls: bool) -> bool:
        """Whether the server is listed. To leave TLS for plain HTTP, its port must be too."""
        spellings = [str(server.address).lower()]
        if server.tls or not from_tls:
            spellings.append(server.authority.lower())
        return any(host_covers(each, " ".join(spellings)) for each in self._route.follow_redirects)

    def pool_for(self, server: OriginUrl) -> Pool:
        pool = self._pools.pop(server, None) or Pool(
            Server(server.address, self._resolver, self._tls if server.tls else None),
            host=server.authority,
            connect_timeout=self._route.connect_timeout,
            read_timeout=self._route.origin_timeout,
        )
        self._pools[server] = pool
        if self._closed or len(self._pools) > MAX_POOLS:
            self._pools.popitem(last=False)[1].close()
        return pool

    def close(self) -> None:
        self._closed = True
        while self._pools:
            self._pools.popitem()[1].close()
