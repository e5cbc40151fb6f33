"""What a request's fields ask of a cache."""

from collections.abc import Iterable

from edgeproxy.rules.directives import MAX_SECONDS, cache_control, parse_seconds
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.ranges import parse_range

CONDITIONS = frozenset(
    b"if-match if-none-match if-modified-since if-unmodified-since if-range".split()
)
SELECTORS = CONDITIONS | {b"range"}
"""Fields that pick a part of a response, or none of it."""

SAFE_METHODS = frozenset((b"GET", b"HEAD", b"OPTIONS", b"TRACE"))


class RequestFields(Fields):
    """A request's end-to-end fields, with its directives read (RFC 9111 section 5.2.1)."""

    __slots__ = (
        "authorized",
        "byte_range",
        "looks_in_cache",
        "max_age",
        "max_stale",
        "min_fresh",
        "only_if_cached",
        "ordinary",
        "selective",
        "stale_if_error",
    )

    def __init__(self, pairs: Iterable[Pair]) -> None:
        super().__init__(pairs)
        names = self.by_name
        directives = cache_control(self) if b"cache-control" in names else {}
        self.authorized = b"authorization" in names
        self.selective = not SELECTORS.isdisjoint(names)
        self.byte_range = parse_range(names[b"range"]) if b"range" in names else None
        self.ordinary = not (directives or self.authorized)
        """Any fresh response will do."""
        self.looks_in_cache = not (
            # These two conditions are the origin's to judge (section 4.3.2).
            b"no-store" in directives or b"if-match" in names or b"if-unmodified-since" in names
        )
        self.only_if_cached = b"only-if-cached" in directives
        self.max_age = 0 if b"no-cache" in directives else parse_seconds(directives.get(b"max-age"))
        self.min_fresh = parse_seconds(directives.get(b"min-fresh")) or 0
        self.stale_if_error = parse_seconds(directives.get(b"stale-if-error")) or 0
        max_stale = directives.get(b"max-stale")
        self.max_stale = MAX_SECONDS if max_stale == b"" else parse_seconds(max_stale) or 0

    def first_slice(self, method: bytes) -> int | None:
        """The slice to look up first, or None if the request is not a cache's to answer."""
        if method not in (b"GET", b"HEAD") or not self.looks_in_cache:
            return None
        if method == b"HEAD" or b"range" not in self.by_name:
            return 0
        return None if self.byte_range is None else (self.byte_range.first or 0) // SLICE_BYTES

    def unconditional(self) -> "RequestFields":
        return RequestFields(self.without(SELECTORS)) if self.selective else self
