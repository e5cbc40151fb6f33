"""Reads the head of a request (RFC 9112).

The request line and the fields are read apart. A player sends the same fields with request after
request, so a connection parses them once, and llhttp's fixed list of methods does not apply.
"""

import re
from contextlib import suppress

import httptools

from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.request import RequestFields

MAX_HEAD_BYTES = 64 * 1024
MAX_TARGET_BYTES = 16 * 1024
MAX_FIELDS = 200

_METHOD = rb"([!#$%&'*+.^_`|~0-9A-Za-z-]{1,32})"
_TARGET_BYTE = rb"[^\x00-\x20\x7f#]"
USUAL_REQUEST_LINE = re.compile(
    rb"%b (/%b{0,%d}+) HTTP/1\.([01])(?=\r\n)" % (_METHOD, _TARGET_BYTE, MAX_TARGET_BYTES - 1)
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


class Refusal(Exception):
    """A request that gets this status and reason from the cell itself."""

    def __init__(self, status: int, why: str) -> None:
        super().__init__(why)
        self.status = status


class Envelope:
    """All of a request's head but its method and target."""

    __slots__ = (
        "chunked",
        "client",
        "expects_continue",
        "fields",
        "has_body",
        "has_more",
        "host",
        "http11",
        "keep_alive",
        "length",
        "size",
        "upgrade",
    )

    def __init__(self, block: bytes, http11: bool, client: bytes, authority: bytes | None) -> None:
        """`block` runs from the end of the request line to the end of the head.

        An absolute target's `authority` counts instead of Host (RFC 9112 section 3.2.2).
        """
        received = Fields(_parse_fields(block))
        self.http11, self.client, self.size = http11, client, len(block)
        host = received.get(b"host")
        self.host = authority or host or b""
        if (http11 and host is None) or not all(map(HOST.fullmatch, (host or b"", self.host))):
            raise Refusal(400, "a request needs exactly one valid Host field")

        self.chunked = b"transfer-encoding" in received
        length = received.get(b"content-length")
        if self.chunked and (length is not None or not http11):
            raise Refusal(400, "the body's framing is ambiguous")
        if self.chunked and received.tokens(b"transfer-encoding") != [b"chunked"]:
            ends_chunked = received.tokens(b"transfer-encoding")[-1:] == [b"chunked"]
            raise Refusal(501 if ends_chunked else 400, "the only transfer coding here is chunked")
        if length is not None and not (length.isdigit() and len(length) < 19):
            raise Refusal(400, "Content-Length is not one number")
        self.length = None if length is None else int(length)
        self.has_body = self.chunked or bool(self.length)

        options = received.tokens(b"connection")
        self.keep_alive = b"close" not in options and (http11 or b"keep-alive" in options)
        # Any other protocol, h2c above all, would carry requests past the routes.
        offers = b"upgrade" in options and b"websocket" in received.tokens(b"upgrade")
        self.upgrade = b"websocket" if offers and http11 and not self.has_body else None
        self.has_more = self.has_body or self.upgrade is not None
        """Bytes that are not the next request may follow the head."""
        self.expects_continue = http11 and b"100-continue" in received.tokens(b"expect")
        forwarded = [
            (name, value)
            for name, value in received.end_to_end()
            if name.lower().replace(b"_", b"-") not in _NOT_FORWARDED
        ]
        self.fields = RequestFields([*forwarded, (b"X-Forwarded-For", client)])


def parse_unusual_request_line(line: bytes) -> tuple[bytes, bytes, bytes, bytes | None]:
    """Method, target, minor version and authority, where USUAL_REQUEST_LINE does not match."""
    match = _ANY_REQUEST_LINE.fullmatch(line)
    if match is None:
        raise Refusal(400, "the request line is malformed")
    method, target, major, minor = match.groups()
    if major != b"1":
        raise Refusal(505, "only HTTP/1.0 and HTTP/1.1 are served")
    if len(target) > MAX_TARGET_BYTES:
        raise Refusal(414, f"the target is longer than {MAX_TARGET_BYTES} bytes")
    if absolute := _ABSOLUTE_TARGET.fullmatch(target):
        target = b"/" + absolute[2].removeprefix(b"/")
    if not (target.startswith(b"/") or (method, target) == (b"OPTIONS", b"*")):
        raise Refusal(501 if method == b"CONNECT" else 400, "the target must be a path")
    return method, target, min(minor, b"1"), absolute[1] if absolute else None


def refuse_oversized(head: bytes | bytearray) -> Refusal:
    if head.find(b"\r\n", 0, MAX_TARGET_BYTES + 64) < 0:
        return Refusal(414, f"the target is longer than {MAX_TARGET_BYTES} bytes")
    return Refusal(431, f"the head is longer than {MAX_HEAD_BYTES} bytes")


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
        raise Refusal(431, f"the request has more than {MAX_FIELDS} fields")
    collector = _Collector()
    try:
        with suppress(httptools.HttpParserUpgrade):
            httptools.HttpRequestParser(collector).feed_data(b"POST / HTTP/1.1" + block)
    except httptools.HttpParserError as error:
        raise Refusal(400, f"a header field is malformed: {error}") from None
    if not collector.complete or len(collector.pairs) != lines:
        raise Refusal(400, "a header field is malformed")
    return collector.pairs
