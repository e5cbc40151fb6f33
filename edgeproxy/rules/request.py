"""What a request's fields ask of a cache."""

from edgeproxy.rules.directives import MAX_SECONDS, Directives, cache_control, parse_seconds
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.ranges import ByteRange, parse_range, parse_ranges

CONDITIONS = frozenset(
    b"if-match if-none-match if-modified-since if-unmodified-since if-range".split()
)
SELECTORS = CONDITIONS | {b"range"}
"""Fields that pick a part of a response, or none of it."""

SCHEME = b"x-forwarded-proto"
"""The viewer's scheme, which a cell behind a load balancer adds."""

SAFE_METHODS = frozenset((b"GET", b"HEAD", b"OPTIONS", b"TRACE"))
_DIRECTIVE_FIELDS = (b"cache-control", b"pragma")


class RequestFields(Fields):
    """A request's end-to-end fields, with its directives read (RFC 9111 section 5.2.1)."""

    authorized: bool = False
    selective: bool = False
    byte_range: ByteRange | None = None
    """The range, if it asks for exactly one."""
    several_ranges: tuple[ByteRange, ...] = ()
    has_preconditions: bool = False
    """Whether it has If-Match or If-Unmodified-Since."""
    is_intricate: bool = False
    """Whether it has preconditions, or a Range that is not one byte range."""
    ordinary: bool = True
    """Whether any fresh response will do: the request has no Authorization or Cache-Control."""
    looks_in_cache: bool = True
    only_if_cached: bool = False
    max_age: int | None = None
    min_fresh: int = 0
    max_stale: int = 0
    stale_if_error: int = 0
    _range_place: int = 0
    _undirected: "RequestFields | None" = None

    def __post_init__(self) -> None:
        Fields.__post_init__(self)
        names = self.by_name
        if b"authorization" in names:
            self.authorized, self.ordinary = True, False
        if not SELECTORS.isdisjoint(names):
            self.selective, self.byte_range = True, parse_range(names.get(b"range"))
            if self.byte_range is not None:
                self._range_place = [name.lower() for name, _ in self.pairs].index(b"range")
            elif b"range" in names:
                self.is_intricate, self.several_ranges = True, parse_ranges(names[b"range"])
            if b"if-match" in names or b"if-unmodified-since" in names:
                self.is_intricate = self.has_preconditions = True
        if directives := cache_control(self):
            self._obey(directives)

    def _obey(self, directives: Directives) -> None:
        self.ordinary = False
        self.looks_in_cache = b"no-store" not in directives
        self.only_if_cached = b"only-if-cached" in directives
        self.max_age = 0 if b"no-cache" in directives else parse_seconds(directives.get(b"max-age"))
        self.min_fresh = parse_seconds(directives.get(b"min-fresh")) or 0
        self.stale_if_error = parse_seconds(directives.get(b"stale-if-error")) or 0
        max_stale = directives.get(b"max-stale")
        self.max_stale = MAX_SECONDS if max_stale == b"" else parse_seconds(max_stale) or 0

    def with_range(self, value: bytes) -> "RequestFields | None":
        """The same request for other bytes. None unless both ask for one well-formed range."""
        byte_range = parse_range(value)
        if byte_range is None or self.byte_range is None:
            return None
        other: RequestFields = self.__copy__()  # type: ignore[attr-defined]
        other.byte_range, other.by_name = byte_range, self.by_name.copy()
        other.by_name[b"range"], other._undirected = value, None
        other.pairs = pairs = self.pairs.copy()
        pairs[self._range_place] = pairs[self._range_place][0], value
        return other

    def first_slice(self, method: bytes) -> int | None:
        """The slice to look up first, or None if the request is not a cache's to answer."""
        if method not in (b"GET", b"HEAD") or not self.looks_in_cache:
            return None
        wanted = self.byte_range or (self.several_ranges and self.several_ranges[0])
        return wanted.first_slice if wanted and method == b"GET" else 0

    @property
    def ranges(self) -> tuple[ByteRange, ...]:
        return self.several_ranges if self.byte_range is None else (self.byte_range,)

    def undirected(self) -> "RequestFields":
        """The request without its word on caching, which a player repeats with every request."""
        if self.by_name.keys().isdisjoint(_DIRECTIVE_FIELDS):
            return self
        self._undirected = self._undirected or RequestFields(self.without(_DIRECTIVE_FIELDS))
        return self._undirected

    def unconditional(self) -> "RequestFields":
        return RequestFields(self.without(SELECTORS)) if self.selective else self
