"""Reads the head of a request (RFC 9112).

The request line and the fields are read apart. A player sends the same fields with request after
request, so a connection parses them once, and llhttp's fixed list of methods does not apply.
"""

import re
from string import ascii_lowercase, ascii_uppercase

import httptools
from msgspec import Struct
from msgspec.structs import replace

from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.request import RequestFields
from edgeproxy.server.trust import HTTP, Caller

MAX_HEAD_BYTES = 64 * 1024
MAX_TARGET_BYTES = 16 * 1024
MAX_FIELDS = 200
HTTP_1_0, HTTP_1_1, HTTP_2 = b"HTTP/1.0", b"HTTP/1.1", b"HTTP/2.0"

_METHOD = rb"([!#$%&'*+.^_`|~0-9A-Za-z-]{1,32})"
_TARGET_BYTE = rb"[^\x00-\x20\x7f#]"
USUAL_REQUEST_LINE = re.compile(
    rb"%b (/%b{0,%d}+) HTTP/1\.([01])(?=\r\n)" % (_METHOD, _TARGET_BYTE, MAX_TARGET_BYTES - 1)
)
_SLASH = ord("/")
_ONLY_TARGET_BYTES = bytes(
    byte if re.fullmatch(_TARGET_BYTE, bytes([byte])) else _SLASH for byte in range(256)
)
_ANY_REQUEST_LINE = re.compile(rb"%b (%b+) HTTP/(\d)\.(\d)" % (_METHOD, _TARGET_BYTE))
_ABSOLUTE_TARGET = re.compile(rb"https?://([^/?]+)(.*)", re.IGNORECASE)
# Narrower than RFC 3986: a route and its origin must not read different names in one Host.
HOST = re.compile(rb"(?:[A-Za-z0-9._~-]{0,254}|\[[0-9A-Za-z:.%]{2,80}\])(?::[0-9]{0,5})?")

# An origin may trust these as the proxy's word, and they are not in the key.
_NOT_FORWARDED = frozenset(
    b"host expect content-length forwarded x-forwarded-for x-forwarded-host x-forwarded-port "
    b"x-forwarded-prefix x-forwarded-proto x-forwarded-scheme x-forwarded-server x-forwarded-ssl "
    b"x-real-ip x-original-url x-rewrite-url".split()
)
_AS_AN_ORIGIN_MAY_READ = bytes.maketrans(
    f"{ascii_uppercase}_".encode(), f"{ascii_lowercase}-".encode()
)
_ANNOUNCING_MORE = frozenset((b"transfer-encoding", b"content-length", b"upgrade", b"expect"))
_RANGE_VALUE = re.compile(rb"\n(?i:range):[ \t]*([^\r]*)")
_PROXY_HEADER_LINE = re.compile(rb"PROXY (?:TCP[46]|UNKNOWN)|\0\Z")


class HttpError(Exception):
    """A request that gets this status and reason from the cell itself."""

    def __init__(self, status: int, why: str) -> None:
        super().__init__(why)
        self.status = status


class RequestHeaders(Struct, eq=False, gc=False):
    """All of a request's head but its method and target."""

    block: bytes
    """The bytes from the end of the request line to the end of the head."""
    version: bytes
    client: bytes
    scheme: bytes
    host: bytes
    fields: RequestFields
    keep_alive: bool
    chunked: bool = False
    length: int | None = None
    has_body: bool = False
    upgrade: bytes | None = None
    has_more: bool = False
    """Whether bytes that are not the next request may follow the head."""
    expects_continue: bool = False
    around_range: tuple[bytes, bytes] | None = None
    """The block before and after the value of Range."""

    @property
    def http11(self) -> bool:
        """Whether the version is 1.1 or later."""
        return self.version != HTTP_1_0

    def with_other_range(self, block: bytes) -> "RequestHeaders | None":
        """The headers of a block that differs in Range alone, as a player's do, without parsing."""
        if self.around_range is None:
            return None
        before, after = self.around_range
        if not (block.startswith(before) and block.endswith(after)):
            return None
        fields = self.fields.with_range(block[len(before) : -len(after)])
        return None if fields is None else replace(self, block=block, fields=fields)


def parse_headers(
    block: bytes,
    version: bytes,
    client: bytes,
    authority: bytes | None,
    scheme: bytes = HTTP,
    caller: Caller | None = None,
) -> RequestHeaders:
    """Parses a head's fields. An absolute target's `authority` replaces Host (section 3.2.2).

    `client` and `scheme` are the connection's. Only a cell with trusted proxies has a `caller`.
    """
    received, http11 = Fields(_parse_fields(block)), version != HTTP_1_0
    host = received.get(b"host")
    is_valid = HOST.fullmatch(host or b"") and (not authority or HOST.fullmatch(authority))
    if (http11 and host is None) or not is_valid:
        raise HttpError(400, "a request needs exactly one valid Host field")
    options = received.tokens(b"connection")
    keep_alive = b"close" not in options and (http11 or b"keep-alive" in options)
    forwarded = [
        pair
        for pair in received.end_to_end()
        if pair[0].translate(_AS_AN_ORIGIN_MAY_READ) not in _NOT_FORWARDED
    ]
    if caller is not None:
        client, scheme = caller.proxies.viewer(caller.node, scheme, received)
        forwarded.append((b"X-Forwarded-Proto", scheme))
    forwarded.append((b"X-Forwarded-For", client))
    fields, host = RequestFields(forwarded), authority or host or b""
    headers = RequestHeaders(block, version, client, scheme, host, fields, keep_alive)
    if not _ANNOUNCING_MORE.isdisjoint(received.by_name):
        _read_what_follows(headers, received, options)
    if fields.byte_range is not None and (place := _RANGE_VALUE.search(block)):
        headers.around_range = block[: place.start(1)], block[place.end(1) :]
    return headers


def _read_what_follows(headers: RequestHeaders, received: Fields, options: list[bytes]) -> None:
    http11, chunked = headers.http11, b"transfer-encoding" in received
    length = received.get(b"content-length")
    if chunked and (length is not None or not http11):
        raise HttpError(400, "the body's framing is ambiguous")
    if chunked and received.tokens(b"transfer-encoding") != [b"chunked"]:
        ends_chunked = received.tokens(b"transfer-encoding")[-1:] == [b"chunked"]
        raise HttpError(501 if ends_chunked else 400, "the only transfer coding here is chunked")
    if length is not None and not (length.isdigit() and len(length) < 19):
        raise HttpError(400, "Content-Length is not one number")
    headers.chunked, headers.length = chunked, None if length is None else int(length)
    headers.has_body = chunked or bool(headers.length)
    # Any other protocol, h2c above all, would carry requests past the routes.
    offers = b"upgrade" in options and b"websocket" in received.tokens(b"upgrade")
    headers.upgrade = b"websocket" if offers and http11 and not headers.has_body else None
    headers.has_more = headers.has_body or headers.upgrade is not None
    headers.expects_continue = http11 and b"100-continue" in received.tokens(b"expect")


def is_usual_target(target: bytes) -> bool:
    """Whether it is as USUAL_REQUEST_LINE wants it, found faster."""
    is_path = 0 < len(target) <= MAX_TARGET_BYTES and target[0] == _SLASH
    return is_path and target.translate(_ONLY_TARGET_BYTES) == target


def parse_unusual_request_line(line: bytes) -> tuple[bytes, bytes, bytes, bytes | None]:
    """Method, target, minor version and authority, where USUAL_REQUEST_LINE does not match."""
    match = _ANY_REQUEST_LINE.fullmatch(line)
    if match is None and _PROXY_HEADER_LINE.match(line):
        raise HttpError(400, "no PROXY header is expected from this address")
    if match is None:
        raise HttpError(400, "the request line is malformed")
    method, target, major, minor = match.groups()
    if major != b"1":
        raise HttpError(
            505, "the version must be 1.0 or 1.1; HTTP/2 is chosen in the TLS handshake"
        )
    if len(target) > MAX_TARGET_BYTES:
        raise HttpError(414, f"the target is longer than {MAX_TARGET_BYTES} bytes")
    if absolute := _ABSOLUTE_TARGET.fullmatch(target):
        target = b"/" + absolute[2].removeprefix(b"/")
    if not (target.startswith(b"/") or (method, target) == (b"OPTIONS", b"*")):
        raise HttpError(501 if method == b"CONNECT" else 400, "the target must be a path")
    return method, target, min(minor, b"1"), absolute[1] if absolute else None


def refuse_oversized(head: bytes | bytearray) -> HttpError:
    if head.find(b"\r\n", 0, MAX_TARGET_BYTES + 64) < 0:
        return HttpError(414, f"the target is longer than {MAX_TARGET_BYTES} bytes")
    return HttpError(431, f"the head is longer than {MAX_HEAD_BYTES} bytes")


class _Collector:
    __slots__ = ("complete", "pairs")

    def __init__(self) -> None:
        self.pairs: list[Pair] = []
        self.complete = False

    def on_header(self, name: bytes, value: bytes) -> None:
        self.pairs.append((name, value.rstrip(b" \t")))

    def on_headers_complete(self) -> None:
        self.complete = True


def _parse_fields(block: bytes) -> list[Pair]:
    lines = block.count(b"\n") - 2
    if lines > MAX_FIELDS:
        raise HttpError(431, f"the request has more than {MAX_FIELDS} fields")
    collector = _Collector()
    try:
        httptools.HttpRequestParser(collector).feed_data(b"POST / HTTP/1.1" + block)
    except httptools.HttpParserUpgrade:
        pass
    except httptools.HttpParserError as error:
        raise HttpError(400, f"a header field is malformed: {error}") from None
    if not collector.complete or len(collector.pairs) != lines:
        raise HttpError(400, "a header field is malformed")
    return collector.pairs
