"""Byte ranges (RFC 9110 section 14)."""

import re

from msgspec import Struct

from edgeproxy.rules.fields import Fields
from edgeproxy.rules.keys import SLICE_BYTES

MAX_OBJECT_BYTES = SLICE_BYTES << 31
MAX_RANGES = 16
BYTE_BOUND_FIELDS = (b"content-range", b"content-md5", b"content-digest")
"""Fields that describe the very bytes of one message, and are wrong for any other part."""

_RANGE = re.compile(rb"bytes=[ \t]*(\d{0,30})-(\d{0,30})", re.IGNORECASE)
_CONTENT_RANGE = re.compile(rb"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.IGNORECASE)
_LOOSE_CONTENT_RANGE = re.compile(
    rb"(?:^|bytes)[ =:]*(?:(\d+) *- *(\d*)|\*) *(?:/ *(\d+|\*)|$)", re.IGNORECASE
)


class Span(Struct, frozen=True):
    """Bytes `start` up to but not including `stop`, of a body of `length`."""

    start: int
    stop: int
    length: int

    def content_range(self) -> bytes:
        return b"bytes %d-%d/%d" % (self.start, self.stop - 1, self.length)

    def covers(self, other: "Span") -> bool:
        return self.start <= other.start and other.stop <= self.stop


class ByteRange(Struct, frozen=True):
    """A requested range: `first-last`, `first-`, or `-last` for that many final bytes."""

    first: int | None
    last: int | None

    def within(self, length: int) -> Span | None:
        """The bytes that it selects from a body of this length, or None if it is unsatisfiable."""
        if self.first is None:
            start, stop = max(length - (self.last or 0), 0), length
        else:
            start, stop = self.first, length if self.last is None else min(self.last + 1, length)
        return Span(start, stop, length) if start < stop else None


def parse_range(value: bytes | None) -> ByteRange | None:
    """Parse a Range field. None for anything but one well-formed byte range."""
    match = _RANGE.fullmatch(value or b"")
    if match is None:
        return None
    start, end = match.groups()
    last = int(end) if end else None
    if not start:
        return None if last is None else ByteRange(None, last)
    first = int(start)
    if first >= MAX_OBJECT_BYTES or (last is not None and last < first):
        return None
    return ByteRange(first, last)


def content_span(fields: Fields) -> Span | None:
    """The bytes that a 206 says it holds, or None unless it says so consistently."""
    match = _CONTENT_RANGE.fullmatch(fields.get(b"content-range") or b"")
    if match is None:
        return None
    span = Span(int(match[1]), int(match[2]) + 1, int(match[3]))
    size = span.stop - span.start
    stated = fields.get(b"content-length")
    consistent = stated is None or stated.lstrip(b"0") == b"%d" % size
    return span if size > 0 and span.stop <= span.length and consistent else None


def says_it_is_a_part(fields: Fields, length: int | None) -> bool:
    """Whether a response's fields say that its body is only a part, whatever its status."""
    if (fields.get(b"content-type") or b"").lower().startswith(b"multipart/byteranges"):
        return True
    stated = fields.get(b"content-range")
    if stated is None:
        return False
    # `length` is the body's, and without it nothing shows that all came.
    last = length and b"%d" % (length - 1)
    of_all = (b"0", last, b"%d" % (length or 0)), (b"", b"", b"%d" % (length or 0))
    ranges = _LOOSE_CONTENT_RANGE.findall(stated)
    return any(length is None or each not in of_all for each in ranges)


def slice_range(slice_index: int) -> bytes:
    return b"bytes=%d-%d" % (slice_index * SLICE_BYTES, (slice_index + 1) * SLICE_BYTES - 1)


def is_slice(span: Span, slice_index: int) -> bool:
    start = slice_index * SLICE_BYTES
    return span.start == start and span.stop == min(start + SLICE_BYTES, span.length)
