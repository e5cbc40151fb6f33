"""One route in force: how it names resources, and what it adds to responses."""

import re
from urllib.parse import unquote_to_bytes

from msgspec import Struct
from xxhash import xxh3_64_hexdigest

from edgeproxy.config.routes import RouteSettings
from edgeproxy.routing.origins import Origin
from edgeproxy.routing.redirects import RedirectHosts
from edgeproxy.rules.fields import serialise
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import HOST_MARK, SLICE_BYTES, resource_key, without_parameters
from edgeproxy.rules.lifetimes import Lifetimes
from edgeproxy.rules.patterns import any_of
from edgeproxy.rules.ranges import MAX_OBJECT_BYTES
from edgeproxy.rules.redirects import MAX_REDIRECTS
from edgeproxy.rules.request import SCHEME, RequestFields
from edgeproxy.rules.signing import TOKEN_PARAMETERS

RESUME_SECONDS = 10
_ENDS = (b"/", b"", b"?")


class Destination(Struct, frozen=True):
    route: "Route"
    host: bytes
    """The viewer's Host if the route forwards it, else empty."""
    target: bytes
    """The viewer's target, without the token of a signed URL."""
    resource: bytes


class Route:
    def __init__(
        self, settings: RouteSettings, origins: list[Origin], redirect_hosts: RedirectHosts
    ) -> None:
        self.settings, self.redirect_hosts = settings, redirect_hosts
        self.origins = origins
        """Copies of one site, in order of preference."""
        one_attempt = settings.connect_timeout + settings.origin_timeout
        usual = min(RESUME_SECONDS, settings.origin_timeout)
        self.resume_within = usual if settings.resume_within is None else settings.resume_within
        hops = 1 + MAX_REDIRECTS * bool(settings.follow_redirects)
        self.longest_origin_wait = (settings.retries + 1) * hops * one_attempt + self.resume_within
        self.ignores_directives = settings.viewer_cache_control == "ignore"
        self._sets_scheme = any(name.lower() == SCHEME for name, _ in settings.request_headers)
        self.name = settings.name or settings.matches
        self.prefix = settings.path.encode()
        self.plain_prefix = plain_path(self.prefix)
        self.scope = _scope_of(settings)
        self.first_origin = settings.first_origin
        self.lifetimes = Lifetimes(settings.lifetime, int(settings.stale_if_unreachable))
        opening = MAX_OBJECT_BYTES if settings.cache_first is None else settings.cache_first
        self.kept_slices = -(-opening // SLICE_BYTES)
        self._ignored = None
        if settings.ignore_query:
            self._ignored = re.compile(rb"(?:%b)(?:=|\Z)" % any_of(settings.ignore_query))

        self.takes_targets_as_they_are = not (
            self._ignored or settings.signing_secret or settings.bypass or settings.s3
        )

        added = settings.response_headers
        self._added_lines = serialise(pair for pair in added if pair[1])
        names = b"|".join(re.escape(name) for name, _ in added)
        self._replaced_lines = re.compile(rb"(?<=\n)(?:%b): .*\n" % names, re.IGNORECASE)
        self.answers_preflight = any(
            name.lower() == b"access-control-allow-methods" and value for name, value in added
        )

    def belongs_to(self, unscoped_origin: str) -> bool:
        """Whether this route's resources are still the store's. A reload can give them away."""
        return bool(self.scope) or self.first_origin == unscoped_origin

    def covers(self, target: bytes) -> bool:
        """Whether the path is the route's, by whole segments: /vod covers /vod/a, not /vodka."""
        size = len(self.prefix)
        return not size or (target.startswith(self.prefix) and target[size : size + 1] in _ENDS)

    def scope_for(self, host: bytes) -> bytes:
        return self.scope + HOST_MARK + host.lower() if self.settings.forward_host else self.scope

    def destination(self, host: bytes, target: bytes) -> Destination:
        if self.settings.signing_secret:
            target = without_parameters(target, TOKEN_PARAMETERS)
        key = resource_key(target)
        if self._ignored is not None:
            key = without_parameters(key, self._ignored)
        if self.settings.forward_host:
            return Destination(self, host.lower(), target, self.scope_for(host) + key)
        return Destination(self, b"", target, self.scope + key)

    def heeded(self, request: RequestFields) -> RequestFields:
        """The request without the fields that this route disregards."""
        if self._sets_scheme and SCHEME in request:
            request = RequestFields(request.without((SCHEME,)))
        return request.undirected() if self.ignores_directives else request

    def keeps(self, head: Head, slice_index: int) -> bool:
        # With no validator, an opening could never be joined to its tail.
        usable = head.strong or head.slice_count <= self.kept_slices
        return head.storable and usable and slice_index < self.kept_slices

    def may_renew(self, head: Head) -> bool:
        """Whether a 304 may renew the copy: not if it may be short, as no strong one can be."""
        return head.end_is_proven or head.strong or not any(u.tls for u in self.settings.origin)

    def apply_response_headers(self, lines: bytes) -> bytes:
        """A status line and fields, with the route's own in place of any of the same name."""
        if not self.settings.response_headers:
            return lines
        return self._replaced_lines.sub(b"", lines) + self._added_lines


def plain_path(path: bytes) -> bytes:
    """A path as some server might read it: decoded, simplified, and with a slash at its end."""
    segments = (each.partition(b";")[0] for each in re.split(rb"[/\\]", unquote_to_bytes(path)))
    return b"".join(each + b"/" for each in segments if each not in (b"", b"."))


def _scope_of(settings: RouteSettings) -> bytes:
    """The prefix of a route's keys, which changes only with what decides a target's content.

    So no reload, and no sibling with other routes, can pass one site's bytes off as another's.
    The store does the same for the route that needs no scope.
    """
    if settings.matches_all and not (settings.forward_host or settings.origin_host):
        return b""
    identity = (
        settings.name or " ".join(sorted(settings.matches.split())),
        settings.first_origin,
        settings.origin_host or "",
        settings.path if settings.strip_path else "",
    )
    digest = xxh3_64_hexdigest("\n".join(identity).encode())
    return f"{settings.name or 'route'}.{digest}".encode()
