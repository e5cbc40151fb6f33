"""The routes in force, and the choice among them."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from itertools import takewhile
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from edgeproxy.config.routes import RouteSettings
from edgeproxy.errors import errors_placed
from edgeproxy.network.resolver import Resolver
from edgeproxy.routing.bucket import Bucket, check_method
from edgeproxy.routing.exposure import warn_of_exposure
from edgeproxy.routing.hosts import ANY, HostMap
from edgeproxy.routing.origins import Origin
from edgeproxy.routing.redirects import RedirectHosts
from edgeproxy.routing.route import Destination, Route, plain_path
from edgeproxy.routing.tls import origin_context
from edgeproxy.rules.keys import HOST_MARK, split_resource
from edgeproxy.rules.request import SAFE_METHODS
from edgeproxy.rules.signing import fault_in_signature
from edgeproxy.server.parsing import HttpError

REMEMBERED_HOSTS = 1024

_UNUSUAL_PATH = re.compile(rb"[%;\\]|/[/.]")
_UNUSUAL_TARGET = re.compile(rb"(?:[^%;\\/?]++|/(?![/.]))*+[^?]")
"""It matches where the path, which ends at a question mark, is unusual."""
_PARENT_SEGMENT = re.compile(rb"[/\\]\.\.([/\\;]|$)")


class Shortcut(NamedTuple):
    """A usual target that the route covers has the key `scope + target`, if it has no CMCD."""

    prefix: bytes
    scope: bytes
    route: Route
    is_unusual: Callable[[bytes], object] | None


def build_routes(listed: Iterable[RouteSettings], resolver: Resolver) -> list[Route]:
    """Builds the routes, which reads files and variables, and opens no connection."""
    context_trusting = cache(origin_context)
    routes = []
    for settings in listed:
        uses_tls = settings.follow_redirects or any(url.tls for url in settings.origin)
        with errors_placed(settings.place):
            tls = context_trusting(settings.origin_ca_file) if uses_tls else None
        origins = []
        for url in settings.origin:
            with errors_placed(f"{settings.place}: s3"):
                bucket = Bucket(url, settings, os.environ) if settings.s3 else None
            origins.append(Origin(url, settings, tls, resolver, bucket))
        routes.append(Route(settings, origins, RedirectHosts(settings, tls, resolver)))
    for route in routes:
        warn_of_exposure(route)
    return routes


class Router:
    def __init__(self, routes: Sequence[Route]) -> None:
        self.routes: Sequence[Route] = ()
        self.install(routes)

    def install(self, routes: Sequence[Route]) -> None:
        """Puts routes into force. Requests under way keep the route that they began with."""
        self.close()
        self.routes = routes
        self._by_scope = {route.scope: route for route in routes}
        self.hosts_by_scope = {route.scope: " ".join(route.settings.host) for route in routes}
        self._by_host: HostMap[list[Route]] = HostMap()
        for route in sorted(routes, key=lambda each: -len(each.prefix)):
            for pattern in [host.encode() for host in route.settings.host] or [ANY]:
                self._by_host.by_pattern.setdefault(pattern, []).append(route)
        self._paths_matter = any(map(_confines_paths, routes))
        self.serving = lru_cache(REMEMBERED_HOSTS)(self._serving)
        """The routes for a host, in the order in which a request tries them."""
        self.shortcuts = lru_cache(REMEMBERED_HOSTS)(self._shortcuts)
        """For a host's routes in order: what begins their paths, and what begins their keys."""

    def close(self) -> None:
        """Closes idle connections. Requests under way, and their further slices, go on."""
        for route in self.routes:
            route.redirect_hosts.close()
            for origin in route.origins:
                origin.pool.close()

    @property
    def unscoped_origin(self) -> str:
        """Whose content the resources with no scope are."""
        route = self._by_scope.get(b"")
        return "" if route is None else route.settings.first_origin

    @property
    def main_origin(self) -> str:
        return self.unscoped_origin or self.routes[0].settings.first_origin

    def locate(self, host: bytes, target: bytes) -> Destination:
        """Routes a request, without checking its signature. Raises HttpError."""
        if not self._paths_matter and (routes := self.serving(host)):
            return routes[0].destination(host, target)
        path = target.partition(b"?")[0]
        route = self._match(host, path)
        if self._paths_matter and _UNUSUAL_PATH.search(path):
            if _PARENT_SEGMENT.search(unquote_to_bytes(path)):
                raise HttpError(400, "the path must not have a .. segment")
            if route is not self._match_as_an_origin_might(host, path):
                raise HttpError(400, "the path is spelt so that it could belong to two routes")
        if route is None:
            raise HttpError(404, "no route matches this host and path")
        if route.settings.s3 is not None:
            _check_object(route, target)
        return route.destination(host, target)

    def in_scope(self, scope: bytes, target: bytes) -> Destination | None:
        """Routes what a sibling or a plan names. None if this cell caches no such route."""
        own, _, host = scope.partition(HOST_MARK)
        route = self._by_scope.get(own)
        if route is None or route.settings.bypass or route.scope_for(host) != scope:
            return None
        if route.settings.s3 is not None:
            try:
                _check_object(route, target)
            except HttpError:
                return None
        return route.destination(host, target) if target.startswith(b"/") else None

    def of_resource(self, resource: bytes) -> Destination | None:
        return self.in_scope(*split_resource(resource))

    def names_host(self, host: bytes) -> bool:
        return any(self._by_host.named(host))

    def _serving(self, host: bytes) -> list[Route]:
        return [route for routes in self._by_host.matching(host) for route in routes]

    def _shortcuts(self, host: bytes) -> list[Shortcut]:
        """They end at the first route that has to look more closely."""
        routes = takewhile(lambda route: route.takes_targets_as_they_are, self.serving(host))
        is_unusual = _UNUSUAL_TARGET.match if self._paths_matter else None
        return [Shortcut(each.prefix, each.scope_for(host), each, is_unusual) for each in routes]

    def _match(self, host: bytes, path: bytes) -> Route | None:
        for route in self.serving(host):
            if route.covers(path):
                return route
        return None

    def _match_as_an_origin_might(self, host: bytes, path: bytes) -> Route | None:
        plain = plain_path(path)
        return next((r for r in self.serving(host) if plain.startswith(r.plain_prefix)), None)


def check_signature(route: Route, method: bytes, target: bytes, now: float) -> None:
    """Checks any required signed URL, and that a bucket is only read. Raises HttpError."""
    if route.settings.s3 is not None:
        check_method(method)
    if secrets := route.settings.signing_secret:
        if method not in SAFE_METHODS:
            raise HttpError(403, "a signed URL is only for reading")
        if fault := fault_in_signature(target, secrets, now):
            raise HttpError(403, fault)


def _check_object(route: Route, target: bytes) -> None:
    # Any of the origins may come to be asked.
    for origin in route.origins:
        if origin.bucket is not None:
            origin.bucket.check(target)


def _confines_paths(route: Route) -> bool:
    has_base = any(origin.base_path for origin in route.origins)
    return bool(route.prefix or has_base or route.settings.signing_secret or route.settings.s3)
