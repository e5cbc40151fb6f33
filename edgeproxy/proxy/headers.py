"""Composes the heads of responses."""

from functools import cache
from http import HTTPStatus

from msgspec import Struct

from edgeproxy.fetch.item_request import Forwarding
from edgeproxy.observe.outcome import Outcome, cache_status
from edgeproxy.rules.dates import format_date
from edgeproxy.rules.directives import MAX_SECONDS
from edgeproxy.rules.fields import Fields, Pair, deserialise, serialise
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.head import Head
from edgeproxy.rules.parse_cache import ParseCache
from edgeproxy.rules.ranges import BYTE_BOUND_FIELDS, Span
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.validation import NOT_MODIFIED_FIELDS, range_applies, viewer_has_it

_UNSATISFIED_FIELDS = (b"date", b"etag", b"last-modified", b"access-control-allow-origin", b"vary")
_FOR_ANY_PART = ParseCache[bytes, bytes](
    lambda block: serialise(deserialise(block).without(BYTE_BOUND_FIELDS))
)


class Delivery(Struct, frozen=True):
    """The status line and fields, and which bytes of the stored body follow them."""

    lines: bytes
    start: int
    stop: int | None
    part: Span | None = None
    """The range that they answer, if they answer one."""


def status_of(lines: bytes) -> int:
    return int(lines[9:12])


def whole_delivery(head: Head) -> Delivery:
    lines = b"HTTP/1.1 %d %b\r\n%b" % (head.status, head.reason, head.block)
    if head.length is not None and head.status != 204:
        lines += b"Content-Length: %d\r\n" % head.length
    return Delivery(lines, 0, head.length)


def delivery_for(head: Head, method: bytes, request: RequestFields, now: float) -> Delivery:
    """Applies the request's conditions and range to a stored response."""
    if request.selective and viewer_has_it(head, request, now):
        kept = serialise(head.fields().only(NOT_MODIFIED_FIELDS))
        return Delivery(b"HTTP/1.1 304 Not Modified\r\n" + kept, 0, 0)
    if method == b"HEAD":
        return Delivery(whole_delivery(head).lines, 0, 0)
    wanted = request.byte_range
    if wanted is None or not takes_ranges(head, request, now):
        return whole_delivery(head)
    return part_delivery(head, wanted.within(head.length or 0))


def takes_ranges(head: Head, request: RequestFields, now: float) -> bool:
    # An empty body has no range, and one still arriving has no known end; both go whole.
    return head.status == 200 and bool(head.length) and range_applies(head, request, now)


def part_delivery(head: Head, span: Span | None) -> Delivery:
    """A 206 for the span or, with none, a 416."""
    if span is None:
        lines = b"HTTP/1.1 416 Range Not Satisfiable\r\n%bContent-Range: bytes */%d\r\n" % (
            serialise(head.fields().only(_UNSATISFIED_FIELDS)),
            head.length or 0,
        )
        return Delivery(lines + b"Content-Length: 0\r\n", 0, 0)
    lines = b"HTTP/1.1 206 Partial Content\r\n%bContent-Range: %b\r\nContent-Length: %d\r\n" % (
        _FOR_ANY_PART[head.block],
        span.content_range(),
        span.stop - span.start,
    )
    return Delivery(lines, span.start, span.stop, span)


def interim_lines(status: int, reason: bytes, fields: Fields) -> bytes:
    kept = fields.for_next_hop().without((b"content-length",))
    return b"HTTP/1.1 %d %b\r\n%b" % (status, reason, serialise(kept))


def relayed_lines(
    status: int, reason: bytes, fields: Fields, length: int | None, method: bytes
) -> bytes:
    lines = b"HTTP/1.1 %d %b\r\n" % (status, reason)
    stated = fields.by_name.get(b"content-length")
    is_stated = length and stated == b"%d" % length
    # After HEAD and in a 304, Content-Length describes a body that is left out, and stays as sent.
    if is_stated or method == b"HEAD" or status == 304:
        return lines + serialise(fields.pairs)
    lines += serialise(fields.without((b"content-length",)))
    if length is None or status == 204:
        return lines
    return b"%bContent-Length: %d\r\n" % (lines, length)


class ProxyHeaders:
    """The fields that this cell adds to every response."""

    def __init__(self, via: bytes) -> None:
        self.of = cache(lambda *facts: b"Via: %b\r\n%b" % (via, cache_status(*facts)))
        """Gives the Via and Cache-Status lines, for what `cache_status` takes."""

    def stored(self, outcome: Outcome, forwarding: Forwarding, head: Head, now: float) -> bytes:
        age = int(min(max(now - head.born, 0), MAX_SECONDS))
        lines = self.of(outcome, forwarding.reason, forwarding.origin_status)
        return b"%bAge: %d\r\n" % (lines, age)

    def relayed(self, fields: Fields, reason: ForwardReason | None, now: float) -> bytes:
        lines = self.of(Outcome.PASS, reason)
        names = fields.by_name
        if b"date" not in names:
            lines += b"Date: %b\r\n" % format_date(now)
        return lines if b"age" in names else lines + b"Age: 0\r\n"

    def own(self, status: int, fields: list[Pair], now: float) -> bytes:
        lines = b"HTTP/1.1 %d %b\r\n" % (status, HTTPStatus(status).phrase.encode())
        lines += serialise([(b"Date", format_date(now)), (b"Age", b"0"), *fields])
        return lines + self.of(Outcome.PREFLIGHT)

    def error(self, status: int, why: str, now: float) -> tuple[bytes, bytes]:
        """An error response: the head's lines, and the body."""
        phrase = HTTPStatus(status).phrase
        body = f"{status} {phrase}: {why}\n".encode()
        head = (
            f"HTTP/1.1 {status} {phrase}\r\nDate: {format_date(now).decode()}\r\n"
            "Content-Type: text/plain; charset=utf-8\r\nX-Content-Type-Options: nosniff\r\n"
            f"Cache-Control: no-store\r\nAge: 0\r\nContent-Length: {len(body)}\r\n"
        ).encode()
        return head + self.of(Outcome.ERROR), body
