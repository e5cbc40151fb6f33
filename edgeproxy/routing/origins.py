"""One origin of a route: its address, its connections, and how targets map onto its paths."""

import ssl

from edgeproxy.config.routes import RouteSettings
from edgeproxy.network.connecting import Server
from edgeproxy.network.resolver import Resolver
from edgeproxy.routing.bucket import Bucket
from edgeproxy.rules.fields import Pair
from edgeproxy.units import OriginUrl
from edgeproxy.upstream.pool import Pool


class Origin:
    def __init__(
        self,
        url: OriginUrl,
        route: RouteSettings,
        tls: ssl.SSLContext | None,
        resolver: Resolver,
        bucket: Bucket | None = None,
    ) -> None:
        self.url, self.bucket = url, bucket
        self.failed_at: float | None = None
        self.clock_offset: float | None = None
        """How far its clock was last seen to be ahead of this cell's, in seconds."""
        self.base_path = url.base_path.encode()
        self._stripped = route.path.encode() if route.strip_path else b""
        self.pool = Pool(
            Server(url.address, resolver, tls if url.tls else None, route.origin_tls_name),
            host=route.origin_host or url.authority,
            connect_timeout=route.connect_timeout,
            read_timeout=route.origin_timeout,
        )

    def prepare(
        self, method: bytes, target: bytes, fields: list[Pair], host: bytes, now: float
    ) -> tuple[bytes, list[Pair]]:
        """The target and fields to send, for a viewer's target and any Host that is forwarded.

        Raises HttpError for what a bucket may not be asked, which the router has refused already.
        """
        if self.bucket is not None:
            return self.bucket.prepare(method, target, fields, now)
        return self.own_target(target), fields

    def own_target(self, viewers: bytes) -> bytes:
        if viewers == b"*":
            return viewers
        target = self.base_path + viewers.removeprefix(self._stripped)
        return target if target.startswith(b"/") else b"/" + target

    def viewers_target(self, own: bytes) -> bytes | None:
        """The inverse of `own_target`. None if no viewer can reach it."""
        is_below = own.startswith(self.base_path + b"/")
        return self._stripped + own.removeprefix(self.base_path) if is_below else None
