"""Byte ranges (RFC 9110 section 14)."""

import re
from collections.abc import Sequence
from itertools import pairwise

from msgspec import Struct

from edgeproxy.rules.fields import Fields, members_of
from edgeproxy.rules.keys import SLICE_BYTES

MAX_OBJECT_BYTES = SLICE_BYTES << 31
MAX_RANGES, MAX_OVERLAPPING_RANGES = 256, 16
SHORT_RUN_SLICES, STEADY_SLICES, MAX_RUN_SLICES = 3, 8, 64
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

    @property
    def first_slice(self) -> int:
        """The slice of its first byte, or 0 where only the length can tell, or no object has it."""
        first = self.first or 0
        return first // SLICE_BYTES if first < MAX_OBJECT_BYTES else 0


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
    return None if last is not None and last < first else ByteRange(first, last)


def parse_ranges(value: bytes) -> tuple[ByteRange, ...]:
    """Parse a list of byte ranges. Empty if one is malformed, or there are too many."""
    unit, _, listed = value.partition(b"=")
    members = members_of(listed) if unit.lower() == b"bytes" else []
    parsed = [parse_range(b"bytes=" + each) for each in members[: MAX_RANGES + 1]]
    ranges = tuple(filter(None, parsed))
    return ranges if len(ranges) == len(parsed) <= MAX_RANGES else ()


def overlap(spans: Sequence[Span]) -> bool:
    in_order = sorted(spans, key=lambda each: each.start)
    return any(later.start < earlier.stop for earlier, later in pairwise(in_order))


def spans_within(ranges: Sequence[ByteRange], length: int) -> list[Span]:
    """The satisfiable ranges, in the order asked for (RFC 9110 section 15.3.7.2)."""
    return [span for each in ranges if (span := each.within(length))]


def coalesced(spans: list[Span]) -> list[Span]:
    """The spans as they are or, if any overlap, merged so that no byte is sent twice."""
    if not overlap(spans):
        return spans
    merged: list[Span] = []
    for span in sorted(spans, key=lambda each: each.start):
        if merged and span.start <= merged[-1].stop:
            merged[-1] = Span(merged[-1].start, max(merged[-1].stop, span.stop), span.length)
        else:
            merged.append(span)
    return merged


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


def span_sent(status: int, fields: Fields, length: int | None) -> Span | None:
    """The bytes of the file that a 200 or 206 holds, if that is known."""
    if status == 206:
        return content_span(fields)
    is_whole = status == 200 and b"content-range" not in fields
    return Span(0, length, length) if is_whole and length else None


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


def run_length(slices_read: int, slices_left: int, shortest: int | None = None) -> int:
    """How many slices to ask the origin for at once: few after a seek, then ever more."""
    steady = slices_read if slices_read >= STEADY_SLICES else 0
    if shortest is not None:  # On a slow link, a range that is left costs only what is in flight.
        steady = 3 * slices_read
    run = min(max(steady, shortest or SHORT_RUN_SLICES), MAX_RUN_SLICES)
    return max(min(run, slices_left), 1)


def first_run(wanted: ByteRange, shortest: int | None) -> int:
    """The run for a range of an object whose length is not known yet."""
    if wanted.first is None:
        return 1
    if wanted.last is None:
        return shortest or SHORT_RUN_SLICES
    # A player that says where it will stop means to read that far.
    slices = wanted.last // SLICE_BYTES - wanted.first_slice + 1
    return run_length(0, slices, max(shortest or 0, SHORT_RUN_SLICES))


def range_of(start: int, stop: int) -> bytes:
    return b"bytes=%d-%d" % (start, stop - 1)


def slices_ending_in(span: Span, slice_index: int) -> int:
    """How many slices from this one on the span has the end of. Servers may send less."""
    size = span.stop - slice_index * SLICE_BYTES
    return -(-size // SLICE_BYTES) if span.stop == span.length else size // SLICE_BYTES
